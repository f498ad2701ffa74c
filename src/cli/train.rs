//! `evictd train`.

use std::{fmt::Write, path::PathBuf};

use anyhow::Context;
use clap::ValueEnum;

use super::{
    destination::{Destination, Kind},
    files::Files,
    output::{Cell, Output, Row, say},
    progress,
    units::Span,
};
use crate::{
    base::show_count,
    policy::{
        classifier::{self, Classifier, FeatureSet, Features, KINDS, Model},
        parts::Random,
    },
    trace::{Confusion, labelled_rows},
};

const MODEL: Kind = Kind { name: "a model", opening: Model::MAGIC };
const ARFF: Kind = Kind { name: "rows for WEKA", opening: b"@relation" };

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Split {
    /// As in the papers. Rows of one object fall on both sides, which flatters a classifier
    Random,
    /// Train on the past and test on what follows, as a deployment would
    Time,
}

#[derive(Clone, Copy, ValueEnum)]
enum Inputs {
    /// Recency, frequency, fetch time, size and type
    Five,
    /// Those, and the frequency within the window
    Six,
}

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    files: Files,
    /// nb, c45, svm, logistic or mlp
    #[arg(long)]
    classifier: Classifier,
    /// Write the model here, for `simulate --model` and `cache put-model`
    #[arg(long, value_name = "FILE")]
    model: Option<PathBuf>,
    /// How soon a request must follow to count as a revisit
    #[arg(long, default_value = "1800s", value_name = "DURATION")]
    window: Span,
    /// How to pick the 70% to train on
    #[arg(long, default_value = "random")]
    split: Split,
    /// The inputs [default: five for nb and c45, else six]
    #[arg(long)]
    features: Option<Inputs>,
    /// Keep URLs with a query string or cgi-bin, which the papers drop
    #[arg(long)]
    keep_dynamic: bool,
    /// Write the rows for WEKA, as PREFIX-train.arff and PREFIX-test.arff
    #[arg(long, value_name = "PREFIX")]
    arff: Option<PathBuf>,
    /// Seeds the split and the training
    #[arg(long, default_value_t = 1)]
    seed: u64,
    #[command(flatten)]
    output: Output,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let model_file = args.model.as_deref().map(|path| Destination::new(path, MODEL)).transpose()?;
    let mut arff_files = Vec::new();
    if let Some(prefix) = &args.arff {
        for part in ["train", "test"] {
            let path =
                format!("{}-{part}.arff", prefix.to_string_lossy().trim_end_matches(".arff"));
            arff_files.push(Destination::new(path.as_ref(), ARFF)?);
        }
    }
    let window_ms = args.window.0.as_millis() as u64;
    let set = match (args.features, args.classifier) {
        (Some(Inputs::Five), _) | (None, Classifier::Bayes | Classifier::C45) => FeatureSet::Five,
        _ => FeatureSet::Six,
    };
    let mut rows = labelled_rows(&mut args.files.reader(), window_ms, args.keep_dynamic)?;
    anyhow::ensure!(
        !rows.is_empty(),
        "every URL has a query string or cgi-bin; pass --keep-dynamic"
    );
    if rows.iter().all(|row| row.features.fetch_ms == 0.0) {
        progress::note("there are no fetch times, so that input is 0 throughout");
    }
    if args.split == Split::Random {
        Random::new(args.seed).shuffle(&mut rows);
    }
    let (training, test) = rows.split_at(rows.len() * 7 / 10);
    for (file, rows) in arff_files.iter().zip([training, test]) {
        file.write(arff(rows, set)?)?;
    }
    let spinner = progress::bar("training", 0);
    spinner.enable_steady_tick(std::time::Duration::from_millis(100));
    let model = Model::fit(args.classifier, set, window_ms, training, args.seed)
        .context("no model fits: the rows must hold both revisits and others; try a longer log or another --window")?;
    let scores = [
        score(args.classifier, Confusion::of(&model, test), training.len()),
        score("majority", Confusion::of_majority(training, test), training.len()),
    ];
    drop(spinner);
    if let Some(file) = model_file {
        file.write(model.to_bytes()?)?;
    }
    args.output.list(&scores)?;
    if args.output.is_table() {
        let rows = show_count(test.len() as u64);
        say(format_args!(
            "\nOn {rows} test rows. A positive is a revisit; \"majority\" always guesses the commoner class."
        ))?;
    }
    Ok(())
}

fn score(name: impl ToString, confusion: Confusion, training_rows: usize) -> Row {
    let ([ccr, tpr, tnr], [[tn, fp], [fn_, tp]]) = (confusion.rates(), confusion.0);
    Row(vec![
        ("classifier", Cell::text(name)),
        ("training_rows", Cell::Count(training_rows as u64)),
        ("ccr", Cell::Ratio(ccr)),
        ("tpr", Cell::Ratio(tpr)),
        ("tnr", Cell::Ratio(tnr)),
        ("true_positives", Cell::Count(tp)),
        ("false_negatives", Cell::Count(fn_)),
        ("false_positives", Cell::Count(fp)),
        ("true_negatives", Cell::Count(tn)),
    ])
}

fn arff(rows: &[classifier::Row], set: FeatureSet) -> Result<String, std::fmt::Error> {
    let mut text = String::from("@relation revisits\n\n");
    for &column in set.numeric() {
        writeln!(text, "@attribute {} numeric", Features::NAMES[column])?;
    }
    writeln!(
        text,
        "@attribute type {{{}}}\n@attribute revisited {{0,1}}\n\n@data",
        KINDS.join(",")
    )?;
    for row in rows {
        set.numeric()
            .iter()
            .try_for_each(|&column| write!(text, "{},", row.features.numbers()[column]))?;
        writeln!(text, "{},{}", KINDS[row.features.kind()], u8::from(row.revisited))?;
    }
    Ok(text)
}

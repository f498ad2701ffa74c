//! The capacity curve and the comparison of policies, as a table, a plot and a sentence.

use std::io;

use crate::{
    base::{show_bytes, show_count, show_ratio},
    cli::{
        output::{Cell, Output, Row, say},
        plot,
        progress::note,
    },
    proto::*,
};

fn facts(evidence: &Evidence, more: impl IntoIterator<Item = (&'static str, Cell)>) -> Row {
    let own = [
        ("requests", Cell::Count(evidence.requests)),
        ("sampling_rate", Cell::Ratio(evidence.sampling_rate)),
        ("reliable", Cell::Flag(evidence.reliable)),
    ];
    Row(own.into_iter().chain(more).collect())
}

/// `bars` are labels with HR and BHR. Beside JSON or CSV, the sentences go to stderr.
fn conclude(
    output: Output,
    bars: &[(String, f64, f64)],
    sentence: &str,
    evidence: &Evidence,
) -> io::Result<()> {
    if output.is_table() {
        let (hits, bytes): (Vec<_>, Vec<_>) = bars
            .iter()
            .map(|(label, hits, bytes)| ((label.clone(), *hits), (label.clone(), *bytes)))
            .unzip();
        say(format_args!(
            "{}\n{}\n\n{sentence}",
            plot::bars("HR", &hits),
            plot::bars("BHR", &bytes)
        ))?;
        let (requests, rate) = (show_count(evidence.requests), show_ratio(evidence.sampling_rate));
        say(format_args!("From {requests} requests, with {rate} of the keys simulated."))?;
    } else {
        note(sentence);
    }
    if !evidence.reliable {
        note(format_args!("warning: there is too little data to trust this: {}", evidence.caveat));
    }
    Ok(())
}

pub fn curve(curve: GetCapacityCurveResponse, output: Output) -> io::Result<()> {
    let (evidence, ceiling) =
        (curve.evidence.unwrap_or_default(), curve.ceiling.unwrap_or_default());
    let rows = curve.points.iter().map(|point| {
        Row(vec![
            ("capacity_bytes", Cell::Bytes(point.capacity_bytes)),
            ("hit_ratio", Cell::Ratio(point.hit_ratio)),
            ("byte_hit_ratio", Cell::Ratio(point.byte_hit_ratio)),
        ])
    });
    let target = curve.target_capacity_bytes;
    let more = [
        ("ceiling_hit_ratio", Cell::Ratio(ceiling.hit_ratio)),
        ("ceiling_byte_hit_ratio", Cell::Ratio(ceiling.byte_hit_ratio)),
        ("target_capacity_bytes", Cell::Bytes(target).when(target > 0)),
        ("target_unreachable", Cell::Flag(curve.target_unreachable)),
        ("target_extrapolated", Cell::Flag(curve.target_extrapolated)),
    ];
    output.annotated("points", &rows.collect::<Vec<_>>(), facts(&evidence, more))?;
    let finding = match (curve.target_unreachable, target, curve.target_extrapolated) {
        (true, ..) => "No size reaches the target. ".into(),
        (_, 0, _) => String::new(),
        (_, _, true) => format!(
            "The target needs very roughly {}, outside the simulated sizes. ",
            show_bytes(target)
        ),
        _ => format!("The target needs about {}. ", show_bytes(target)),
    };
    let (hits, bytes) = (show_ratio(ceiling.hit_ratio), show_ratio(ceiling.byte_hit_ratio));
    let sentence = format!(
        "{finding}The ceiling, where nothing is ever evicted, is HR {hits} and BHR {bytes}."
    );
    let bars = curve
        .points
        .iter()
        .map(|point| (show_bytes(point.capacity_bytes), point.hit_ratio, point.byte_hit_ratio));
    conclude(output, &bars.collect::<Vec<_>>(), &sentence, &evidence)
}

pub fn comparison(comparison: ComparePoliciesResponse, output: Output) -> io::Result<()> {
    let ComparePoliciesResponse { scores, recommended_policy, actual, evidence } = comparison;
    let (actual, evidence) = (actual.unwrap_or_default(), evidence.unwrap_or_default());
    let has_times = scores.iter().any(|score| score.reduced_latency > 0.0);
    let rows = scores.iter().map(|score| {
        Row(vec![
            ("policy", Cell::text(&score.policy)),
            ("hit_ratio", Cell::Ratio(score.hit_ratio)),
            ("byte_hit_ratio", Cell::Ratio(score.byte_hit_ratio)),
            ("reduced_latency", Cell::Ratio(score.reduced_latency).when(has_times)),
            ("is_current", Cell::Flag(score.is_current)),
        ])
    });
    let more = [
        ("recommended_policy", Cell::text(&recommended_policy)),
        ("actual_hit_ratio", Cell::Ratio(actual.hit_ratio)),
        ("actual_byte_hit_ratio", Cell::Ratio(actual.byte_hit_ratio)),
    ];
    output.annotated("scores", &rows.collect::<Vec<_>>(), facts(&evidence, more))?;
    let (hits, bytes) = (show_ratio(actual.hit_ratio), show_ratio(actual.byte_hit_ratio));
    let sentence =
        format!("Pick {recommended_policy}. The cache itself scored HR {hits} and BHR {bytes}.");
    let bars =
        scores.iter().map(|score| (score.policy.clone(), score.hit_ratio, score.byte_hit_ratio));
    let bars = bars.chain([("(actual)".into(), actual.hit_ratio, actual.byte_hit_ratio)]);
    conclude(output, &bars.collect::<Vec<_>>(), &sentence, &evidence)
}

//! `evictd advise`.

mod doubts;
mod findings;
mod print;
pub mod report;

use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};

use super::{
    assumptions::{Assumptions, describe_members},
    destination::{Destination, PATCH, REPORT},
    files::{Files, Parsed},
    output::Output,
    progress,
    units::Capacity,
};
use crate::{
    advice::{
        self, Inquiry,
        patch::{Accepted, Editor, Patch},
    },
    model::{Job, Model},
    policy::Choice,
    proxy,
    trace::SpoolError,
};

pub use findings::Findings;

#[derive(clap::Args)]
#[command(mut_arg("files", |files| files.required(false).help("Logs, folders or archives, compressed or not; - is standard input [default: those of --config, or of the proxy on this host]")))]
pub struct Args {
    #[command(flatten)]
    files: Files,
    /// Each cache's size, or a percentage of the bytes of distinct objects [default: that of --config, or else what the log shows]
    #[arg(long, value_name = "SIZE")]
    capacity: Option<Capacity>,
    #[command(flatten)]
    assumptions: Assumptions,
    /// Write a unified diff against --config and its includes, which makes the safe changes
    #[arg(long, value_name = "FILE")]
    patch: Option<PathBuf>,
    /// Put these changes in the patch too, though they are not safe for every site: their numbers, or all
    #[arg(long, value_delimiter = ',', requires = "patch", value_name = "N,M")]
    accept: Vec<Accepted>,
    /// Also write the advice as a self-contained HTML page
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
    #[command(flatten)]
    output: Output,
}

/// Works the advice out, with a progress bar. With `accepted`, it makes a patch too.
pub fn findings(
    mut model: Model,
    parsed: &Parsed,
    capacity: Option<&Capacity>,
    assumptions: &Assumptions,
    accepted: Option<&[Accepted]>,
) -> anyhow::Result<Findings> {
    let summary = parsed.spool.summary();
    if let Some(capacity) = capacity {
        model.setup.capacity_bytes = Some(capacity.bytes(summary.distinct_bytes));
    }
    let config = assumptions.config(model.setup.capacity_bytes.unwrap_or(1), Choice::default());
    config.check().context("cannot simulate a cache with these flags")?;
    let job =
        Job { warm_up_requests: assumptions.warm_up_requests(&parsed.spool)?, ..Job::new(config) };
    let bar = progress::bar("simulating", summary.lines * advice::USUAL_SIMULATIONS);
    let progress = |count| bar.inc(count);
    let inquiry = Inquiry::new(model, job, &parsed.reading, &progress).map_err(SpoolError::Io)?;
    let advice = advice::advise(&inquiry).map_err(SpoolError::Io)?;
    let is_proxy_given = assumptions.proxy.is_some() || assumptions.config_file.is_some();
    let editor =
        assumptions.config_file.as_deref().map(|file| Editor::new(file, &inquiry)).transpose()?;
    let patch = editor
        .as_ref()
        .zip(accepted)
        .map(|(editor, accepted)| editor.patch(&inquiry, &advice, accepted));
    let mut findings = Findings::new(advice, inquiry, editor.as_ref(), is_proxy_given);
    findings.patch = patch.transpose()?;
    Ok(findings)
}

impl Args {
    /// With no log named, takes the configuration and the logs from this host.
    fn find_files(&mut self) -> anyhow::Result<()> {
        if !self.files.files.is_empty() {
            return Ok(());
        }
        let config_file = match self.assumptions.config_file.take() {
            Some(file) => file,
            None => proxy::find_configuration()?,
        };
        progress::note(format_args!("using {}", config_file.display()));
        self.files.files = proxy::find_logs(&config_file)?;
        self.assumptions.config_file = Some(config_file);
        Ok(())
    }
}

fn write_patch(
    destination: &Destination,
    path: &Path,
    Patch { diff, .. }: &Patch,
) -> anyhow::Result<()> {
    destination.write(diff)?;
    if diff.is_empty() {
        progress::note(format_args!(
            "the patch is empty, since no chosen change can be made in this configuration"
        ));
        return Ok(());
    }
    let from_root = if diff.starts_with(b"--- /") { " -d /" } else { "" };
    let keeping_line_ends = if diff.contains(&b'\r') { " --binary" } else { "" };
    progress::note(format_args!(
        "read it, apply it with `patch -p0{from_root}{keeping_line_ends} < {}`, and have the proxy test its configuration before you reload it",
        path.display()
    ));
    Ok(())
}

pub fn run(mut args: Args) -> anyhow::Result<()> {
    let destination = |path: &Option<PathBuf>, kind| {
        path.as_deref().map(|path| Destination::new(path, kind)).transpose()
    };
    let report_file = destination(&args.report, REPORT)?;
    let patch_file = destination(&args.patch, PATCH)?;
    args.find_files()?;
    ensure!(
        args.patch.is_none() || args.assumptions.config_file.is_some(),
        "--patch needs --config, the file to patch"
    );
    let setup = args.assumptions.given_setup()?;
    let parsed = args.files.reader().parse()?;
    let model = parsed.fit(setup)?;
    describe_members(&model);
    let accepted = args.patch.is_some().then_some(&args.accept[..]);
    let findings = findings(model, &parsed, args.capacity.as_ref(), &args.assumptions, accepted)?;
    // The advice is printed even if a file cannot be written, and the other way round.
    let printed = print::print(&findings, args.output);
    if let (Some(file), Some(path), Some(patch)) = (patch_file, &args.patch, &findings.patch) {
        write_patch(&file, path, patch)?;
    }
    if let Some(file) = report_file {
        file.write(report::page(&args.files.files, &parsed.reading, &findings, maud::html! {}))?;
    }
    Ok(printed?)
}

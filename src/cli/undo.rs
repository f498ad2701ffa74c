//! `evictd undo`.

use std::path::PathBuf;

use super::{
    output::{say, tell},
    state_dir,
};
use crate::{
    host::{self, Journal, Steps},
    proxy::find_configuration,
};

#[derive(clap::Args)]
pub struct Args {
    /// The proxy's configuration [default: the one that `evictd run` last followed]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The data directory that `evictd run` was given
    #[arg(long, env = "EVICTD_DATA_DIR", value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// Changes nothing, since this never asks
    #[arg(long, short)]
    yes: bool,
}

pub fn run(Args { config, data_dir, .. }: Args) -> anyhow::Result<()> {
    let is_named = data_dir.is_some();
    let followed = data_dir
        .or_else(|| state_dir::usual().ok())
        .and_then(|directory| state_dir::last_followed(&directory));
    // The proxy that is found on the host may be another run's, so a named directory has the last word.
    let is_meant = |file: &PathBuf| {
        is_named || Journal::path_for(file).exists() || find_configuration().is_err()
    };
    let file = config.or(followed.filter(is_meant)).map_or_else(find_configuration, Ok)?;
    let proxy = host::with_configuration(&file)?;
    let journal = Journal::of(proxy.file())?;
    if journal.is_empty() {
        return Ok(say(format_args!("evictd has made no change to {}.", file.display()))?);
    }
    Steps { proxy: &*proxy, journal, tell: &tell }.undo()?;
    Ok(say(format_args!(
        "{} is as it was. If evictd-run.service is enabled, disable it too.",
        proxy.name()
    ))?)
}

//! The flags of a cache that is a plain directory, and the question that `--claim` asks.

use std::{num::NonZeroUsize, path::Path, time::Duration};

use anyhow::ensure;

use super::{
    ask,
    output::tell,
    units::{Size, Span},
};
use crate::{
    adapter::{
        Directory, Mode,
        store::{Options, Spare, Store, Survey, tag},
    },
    base::{show_bytes, show_count, show_key},
};

const EXAMPLES: usize = 10;

#[derive(clap::Args)]
#[group(id = "directory")]
pub struct Args {
    /// Leave this much of the disk free, in place of a capacity or beside one
    #[arg(long, value_name = "SIZE")]
    pub min_free: Option<Size>,
    /// Make each folder at this depth one object, which goes whole or not at all
    #[arg(long, value_name = "N")]
    unit_depth: Option<NonZeroUsize>,
    /// Neither count nor delete what matches, at any depth unless it begins with a slash; repeat it for more
    #[arg(long, value_name = "GLOB")]
    exclude: Vec<String>,
    /// Spare a new file for this long, so that whoever fetched it can use it [default: until it has been read, or 2s]
    #[arg(long, value_parser = age, value_name = "TIME")]
    min_age: Option<Duration>,
    /// Show what would be deleted, ask, and write the CACHEDIR.TAG that allows deleting
    #[arg(long)]
    claim: bool,
}

fn age(text: &str) -> Result<Duration, String> {
    match text.trim_end_matches(char::is_alphabetic) {
        "0" => Ok(Duration::ZERO),
        _ => text.parse().map(|Span(age)| age),
    }
}

impl Args {
    pub fn store(
        &self,
        directory: &Path,
        mode: Mode,
        capacity_bytes: Option<u64>,
    ) -> anyhow::Result<Store> {
        let options = Options {
            directory: directory.into(),
            mode,
            spare: self.min_age.map_or(Spare::UntilUsed, Spare::For),
            min_free_bytes: self.min_free.map(|Size(bytes)| bytes),
            max_bytes: capacity_bytes,
        };
        Store::new(
            options,
            Directory::new(self.unit_depth, &self.exclude, &std::path::absolute(directory)?)?,
        )
    }

    /// With `--claim`, tags the directory if the operator agrees.
    pub fn claim(&self, store: &Store, is_agreed: bool) -> anyhow::Result<()> {
        if !self.claim || store.is_claimed()? {
            return Ok(());
        }
        let directory = store.directory();
        tag::check_claim(directory)?;
        let Survey { objects, bytes, oldest } = store.survey(EXAMPLES)?;
        let now = match bytes.saturating_sub(store.limit_bytes(bytes)?) {
            0 => "Nothing would be deleted now".into(),
            excess_bytes => format!("{} of that would be deleted now", show_bytes(excess_bytes)),
        };
        tell(&format!(
            "{} holds {} in {} objects. {now}, and any of it may be later.",
            directory.display(),
            show_bytes(bytes),
            show_count(objects as u64)
        ));
        if !oldest.is_empty() {
            tell("These were used longest ago, and are the likeliest to go first:");
        }
        for key in oldest {
            tell(&format!("  {}", show_key(&key[1..])));
        }
        ensure!(
            is_agreed || ask::agrees("Can all of it be fetched or made again?")?,
            "nothing was changed; answer yes, or pass --yes"
        );
        tag::write(directory)?;
        tell(&format!(
            "Wrote {}. Remove it to stop evictd from deleting.",
            directory.join(tag::NAME).display()
        ));
        Ok(())
    }
}

//! Arguments that several commands share.

use std::{
    path::{Path, PathBuf},
    sync::atomic::Ordering,
};

use anyhow::Context;
use serde::Deserialize;

use super::{
    progress,
    units::{Size, percent},
};
use crate::{
    cache::{Event, Eviction},
    client::Client,
    policy::{Choice, Objective},
    proto::{self, CacheConfig},
    trace::{Format, Logs, ReadOptions, Source, TraceError},
};

pub fn read_file(path: &Path) -> anyhow::Result<Vec<u8>> {
    std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))
}

pub fn write_file(path: &Path, contents: impl AsRef<[u8]>) -> anyhow::Result<()> {
    std::fs::write(path, contents).with_context(|| format!("cannot write {}", path.display()))
}

#[derive(clap::Args)]
#[command(next_help_heading = "Connection")]
pub struct Connection {
    /// The service's URL; https turns TLS on
    #[arg(
        long,
        env = "EVICTD_SERVER",
        default_value = "http://127.0.0.1:7070",
        value_name = "URL",
        global = true
    )]
    pub server: String,
    /// A bearer token; prefer the variable or --token-file, which other users cannot see
    #[arg(long, env = "EVICTD_TOKEN", hide_env_values = true, global = true)]
    token: Option<String>,
    /// A file that holds the bearer token
    #[arg(long, env = "EVICTD_TOKEN_FILE", value_name = "FILE", global = true)]
    token_file: Option<PathBuf>,
    /// The authority to trust, in PEM [default: the system's]
    #[arg(long, env = "EVICTD_CA_CERT", value_name = "FILE", global = true)]
    ca_cert: Option<PathBuf>,
    /// A certificate for mutual TLS, in PEM
    #[arg(
        long,
        env = "EVICTD_CLIENT_CERT",
        value_name = "FILE",
        requires = "client_key",
        global = true
    )]
    client_cert: Option<PathBuf>,
    /// Its key, in PEM
    #[arg(
        long,
        env = "EVICTD_CLIENT_KEY",
        value_name = "FILE",
        requires = "client_cert",
        global = true
    )]
    client_key: Option<PathBuf>,
}

impl Connection {
    pub fn client(&self) -> anyhow::Result<Client> {
        let mut builder = Client::builder(&self.server);
        if let Some(path) = &self.token_file {
            builder = builder.token(String::from_utf8_lossy(&read_file(path)?));
        } else if let Some(token) = &self.token {
            builder = builder.token(token);
        }
        if let Some(path) = &self.ca_cert {
            builder = builder.ca_certificate(read_file(path)?);
        }
        if let (Some(certificate), Some(key)) = (&self.client_cert, &self.client_key) {
            builder = builder.identity(read_file(certificate)?, read_file(key)?);
        }
        Ok(builder.build()?)
    }
}

#[derive(Clone, clap::Args)]
pub struct Names {
    /// The cache's owner
    #[arg(long, env = "EVICTD_TENANT", default_value = "default")]
    pub tenant: String,
    /// The cache's name
    #[arg(long, env = "EVICTD_CACHE", default_value = "default")]
    pub cache: String,
}

/// A cache's settings beside its capacity, as flags or as a `[[caches]]` table.
#[derive(Default, clap::Args, Deserialize)]
#[command(next_help_heading = "Cache settings")]
#[serde(deny_unknown_fields)]
pub struct Settings {
    /// A policy with any parameters, such as gdsf:cost=packets [default: learned]
    #[arg(long, env = "EVICTD_POLICY")]
    policy: Option<Choice>,
    /// What to optimize: hits, bytes or latency [default: hits]
    #[arg(long, env = "EVICTD_OBJECTIVE")]
    objective: Option<Objective>,
    /// When to evict: inline or on-request [default: inline]
    #[arg(long)]
    eviction: Option<Eviction>,
    /// Start evicting above this share of the capacity [default: 100%]
    #[arg(long, value_parser = percent, value_name = "PERCENT")]
    high_watermark: Option<f64>,
    /// Go on evicting down to this share [default: the high watermark]
    #[arg(long, value_parser = percent, value_name = "PERCENT")]
    low_watermark: Option<f64>,
    /// The most objects to hold; 0 is no limit
    #[arg(long, value_name = "COUNT")]
    max_objects: Option<u64>,
    /// Round each object's space up to a multiple of this
    #[arg(long, value_name = "SIZE")]
    block_size: Option<Size>,
    /// Add this to each object's size
    #[arg(long, value_name = "SIZE")]
    object_overhead: Option<Size>,
    /// Whether to run shadow caches [default: true]
    #[arg(long, value_name = "BOOL")]
    shadows: Option<bool>,
    /// The policies to compare with [default: lru,gdsf,lfuda,learned]
    #[arg(long, value_name = "LIST")]
    shadow_policies: Option<String>,
    /// The memory for shadow caches [default: 24MiB]
    #[arg(long, value_name = "SIZE")]
    shadow_memory: Option<Size>,
    /// Seeds the policies that sample or learn [default: 0]
    #[arg(long)]
    seed: Option<u64>,
}

impl Settings {
    /// Changes the fields that were given, and leaves the rest.
    pub fn apply(&self, config: &mut CacheConfig) -> anyhow::Result<()> {
        fn set<T>(field: &mut T, value: Option<T>) {
            value.into_iter().for_each(|value| *field = value);
        }
        let bytes = |size: Option<Size>| size.map(|Size(bytes)| bytes);
        set(&mut config.policy, self.policy.as_ref().map(Choice::to_string));
        set(&mut config.objective, self.objective.map(|o| proto::Objective::from(o).into()));
        set(&mut config.eviction, self.eviction.map(|e| proto::Eviction::from(e).into()));
        if self.high_watermark.is_some()
            && config.low_watermark_percent == config.high_watermark_percent
        {
            config.low_watermark_percent = 0.0;
        }
        set(&mut config.high_watermark_percent, self.high_watermark);
        set(&mut config.low_watermark_percent, self.low_watermark);
        set(&mut config.max_objects, self.max_objects);
        set(&mut config.block_size_bytes, bytes(self.block_size));
        set(&mut config.object_overhead_bytes, bytes(self.object_overhead));
        set(&mut config.seed, self.seed);
        let shadows = config.shadows.get_or_insert_default();
        set(&mut shadows.disabled, self.shadows.map(|enabled| !enabled));
        set(&mut shadows.max_memory_bytes, bytes(self.shadow_memory));
        if let Some(list) = &self.shadow_policies {
            shadows.policies = Choice::parse_list(list)?.iter().map(Choice::to_string).collect();
        }
        Ok(())
    }
}

#[derive(clap::Args)]
pub struct Files {
    /// Logs or traces: plain, gzip or zstd, in any order; - is standard input
    #[arg(required = true, value_name = "FILE")]
    pub files: Vec<PathBuf>,
    /// squid, clf, combined, squid-feed, nginx-feed, varnish-feed, csv, tsv, plain or oracle [default: detected]
    #[arg(long)]
    format: Option<Format>,
}

/// Reads with a progress bar, and then says what was skipped.
impl Source for Files {
    fn read(&mut self, each: &mut dyn FnMut(Event) -> bool) -> Result<(), TraceError> {
        let options = ReadOptions { format: self.format, ..ReadOptions::default() };
        let (read, mut count) = (options.progress.clone(), 0u32);
        let bar = progress::bar(
            "reading",
            self.files.iter().filter_map(|f| Some(f.metadata().ok()?.len())).sum(),
        );
        let mut logs = Logs::new(self.files.clone(), options);
        logs.read(&mut |event| {
            count = count.wrapping_add(1);
            if count.is_multiple_of(4096) {
                bar.set_position(read.load(Ordering::Relaxed));
            }
            each(event)
        })?;
        drop(bar);
        logs.report().notes().iter().for_each(progress::note);
        Ok(())
    }
}

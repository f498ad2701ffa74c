//! The logs that a command is given.

use std::{path::PathBuf, sync::atomic::Ordering};

use super::progress;
use crate::{
    cache::Event,
    trace::{
        Caching, FieldChoice, Filter, Format, Layout, Logs, ReadOptions, Report, Source,
        TraceError, UnixMs,
    },
};

#[derive(clap::Args)]
pub struct Files {
    /// Logs, traces, folders or archives, compressed or not, in any order; - is standard input
    #[arg(required = true, value_name = "FILE")]
    pub files: Vec<PathBuf>,
    /// squid, clf, combined, json, w3c, csv, tsv, plain, keys, oracle, squid-feed, nginx-feed or varnish-feed [default: detected]
    #[arg(long)]
    format: Option<Format>,
    /// The format string that wrote the log: nginx's log_format, Squid's logformat, or Apache's or varnishncsa's
    #[arg(long, conflicts_with = "format", value_name = "FORMAT", allow_hyphen_values = true)]
    layout: Option<Layout>,
    /// Where a field is: by header, JSON path or number from 1, or - for nowhere. The names are key, size, time, date,
    /// host, query, method, status, cache_status, cache_control, range, object_size, fetch_time, content_type, ttl_ms, hops,
    /// content_encoding, vary, set_cookie, user, termination and from_client
    #[arg(long, value_name = "NAME=COLUMN")]
    field: Vec<FieldChoice>,
    /// Take every reply as fit to keep for ever, whatever the log says
    #[arg(long)]
    assume_cacheable: bool,
    /// Leave out the lines before this time, which is in UTC unless it says otherwise
    #[arg(long, value_name = "TIME")]
    from: Option<UnixMs>,
    /// Leave out the lines from this time on
    #[arg(long, value_name = "TIME")]
    until: Option<UnixMs>,
    /// Read only this host's lines, or those of *.example.com; repeat it for more
    #[arg(long, value_delimiter = ',', value_name = "HOST")]
    host: Vec<String>,
}

/// Reads with a progress bar, and then says how it read and what it skipped.
pub struct Reader {
    pub logs: Logs,
    options: ReadOptions,
    disk_bytes: u64,
}

impl Files {
    pub fn reader(&self) -> Reader {
        let (format, layout, fields) = (self.format, self.layout.clone(), self.field.clone());
        let options = ReadOptions {
            format,
            layout,
            fields,
            assume_cacheable: self.assume_cacheable,
            filter: Filter { from: self.from, until: self.until, hosts: self.host.clone() },
            ..ReadOptions::default()
        };
        let disk_bytes =
            self.files.iter().filter_map(|file| Some(file.metadata().ok()?.len())).sum();
        Reader { logs: Logs::new(self.files.clone(), options.clone()), options, disk_bytes }
    }
}

impl Reader {
    pub fn report(&self) -> &Report {
        self.logs.report()
    }

    /// Frees all that reading took.
    pub fn into_report(self) -> Report {
        self.report().clone()
    }
}

impl Source for Reader {
    fn read(&mut self, each: &mut dyn FnMut(Event) -> bool) -> Result<(), TraceError> {
        self.read_with_caching(&mut |event, _| each(event))
    }

    fn read_with_caching(
        &mut self,
        each: &mut dyn FnMut(Event, Caching) -> bool,
    ) -> Result<(), TraceError> {
        let (bar, mut count) = (progress::bar("reading", self.disk_bytes), 0u32);
        self.logs.read_with_caching(&mut |event, caching| {
            count = count.wrapping_add(1);
            if count.is_multiple_of(4096) {
                bar.set_position(self.options.progress.load(Ordering::Relaxed));
            }
            each(event, caching)
        })?;
        drop(bar);
        self.report().readings().iter().chain(&self.report().notes()).for_each(progress::note);
        Ok(())
    }

    fn assumes_cacheable(&self) -> bool {
        self.options.assume_cacheable
    }
}

//! The logs that a command is given.

use std::{io, path::PathBuf, sync::atomic::Ordering};

use super::progress;
use crate::{
    cache::Event,
    model::Model,
    proxy::Setup,
    trace::{
        Each, FieldChoice, Filter, Format, Layout, Logs, Members, ReadOptions, Report, Role,
        Source, Spool, SpoolError, TraceError, UnixMs,
    },
};

#[derive(clap::Args)]
pub struct Files {
    /// Logs, traces, folders or archives, compressed or not, in any order; - is standard input
    #[arg(required = true, value_name = "FILE")]
    pub files: Vec<PathBuf>,
    /// squid, clf, combined, json, w3c, csv, tsv, plain, keys, oracle, squid-feed or nginx-feed [default: detected]
    #[arg(long)]
    format: Option<Format>,
    /// The format string that wrote the log: nginx's log_format, Squid's logformat, or Apache's or varnishncsa's
    #[arg(long, conflicts_with = "format", value_name = "FORMAT", allow_hyphen_values = true)]
    layout: Option<Layout>,
    /// Where a field is: by header, JSON path or number from 1, or - for nowhere. The names are key, size, time, date,
    /// host, query, method, status, cache_status, cache_control, range, object_size, fetch_time, content_type, ttl_ms, hops,
    /// content_encoding, vary, set_cookie, user, termination, from_client, server, client, user_agent,
    /// accept_encoding, accept_language, cookie and etag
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

/// A log that has been read whole.
pub struct Parsed {
    pub spool: Spool,
    pub reading: Report,
    assumes_cacheable: bool,
}

impl Reader {
    pub fn parse(mut self) -> Result<Parsed, SpoolError> {
        let spool = Spool::new(&mut self)?;
        let reading = self.logs.report().clone();
        Ok(Parsed { spool, reading, assumes_cacheable: self.options.assume_cacheable })
    }
}

impl Parsed {
    /// Without a set-up, the proxy is the stock one that the log seems to be from.
    pub fn fit(&self, setup: Option<Setup>) -> Result<Model<'_>, SpoolError> {
        Ok(match self.assumes_cacheable {
            true => {
                Model::assuming_cacheable(&self.spool, setup.unwrap_or_else(|| Setup::stock(None)))?
            }
            false => {
                Model::fit(&self.spool, setup.unwrap_or_else(|| Setup::stock(self.reading.proxy)))?
            }
        })
    }
}

impl Source for Parsed {
    fn read(&mut self, each: &mut dyn FnMut(Event) -> bool) -> Result<(), TraceError> {
        let failed = |error: SpoolError| TraceError::Io {
            path: std::env::temp_dir(),
            cause: io::Error::other(error),
        };
        self.fit(None).map_err(failed)?.read(each)
    }
}

impl Source for Reader {
    fn read(&mut self, each: &mut dyn FnMut(Event) -> bool) -> Result<(), TraceError> {
        self.read_exchanges(&mut |event, exchange| exchange.role != Role::Access || each(event))
    }

    fn read_exchanges(&mut self, each: Each) -> Result<(), TraceError> {
        let bar = progress::bar("reading", self.disk_bytes);
        let mut count = 0u32;
        self.logs.read_exchanges(&mut |event, exchange| {
            count = count.wrapping_add(1);
            if count.is_multiple_of(4096) {
                bar.set_position(self.options.progress.load(Ordering::Relaxed));
            }
            each(event, exchange)
        })?;
        drop(bar);
        let report = self.logs.report();
        report.readings().iter().chain(&report.notes()).for_each(progress::note);
        Ok(())
    }

    fn members(&self) -> Members {
        self.logs.members()
    }
}

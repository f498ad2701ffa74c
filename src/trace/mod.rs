//! Sources of requests: access logs, trace files and generated workloads.
//!
//! A log goes through these steps: `input` unpacks it into lines, `syntax` splits a line into cells,
//! `fields` finds which cell is what, `file` does all that for one file, `reader` merges the files,
//! and `web` turns what was logged into accesses.

mod batch;
mod cache_status;
mod detect;
pub mod feeds;
mod fields;
mod file;
mod filter;
mod format;
mod generate;
pub mod headers;
mod input;
mod oracle;
mod parser;
mod reader;
mod report;
pub mod squid;
mod syntax;
mod text;
mod web;

use std::path::PathBuf;

pub use cache_status::{CacheStatus, Caching, ProxyKind};
pub use fields::FieldChoice;
pub use filter::{Filter, UnixMs};
pub use format::{Format, ReadOptions};
pub use generate::{Pattern, Workload};
pub use reader::Logs;
pub use report::{Amount, Report, Skip};
pub use syntax::{Cells, Column, Layout};
pub use text::{Fields, content_type, number, thousandths};

use crate::cache::Event;

/// Something that yields access events in time order.
pub trait Source {
    /// Calls `each` for every event, until it returns false.
    fn read(&mut self, each: &mut dyn FnMut(Event) -> bool) -> Result<(), TraceError>;

    /// The same, with what a proxy noted of each.
    fn read_with_caching(
        &mut self,
        each: &mut dyn FnMut(Event, Caching) -> bool,
    ) -> Result<(), TraceError> {
        self.read(&mut |event| each(event, Caching::default()))
    }

    /// Whether every reply counts as fit to keep for ever, whatever was noted.
    fn assumes_cacheable(&self) -> bool {
        false
    }
}

#[derive(Debug, thiserror::Error)]
pub enum TraceError {
    #[error("cannot read {path}: {cause}")]
    Io { path: PathBuf, cause: std::io::Error },
    #[error("{path}: {problem}")]
    Content { path: PathBuf, problem: String },
    #[error("no requests were found; {0}")]
    Empty(String),
}

//! Sources of requests: access logs, trace files and generated workloads.

mod cells;
mod clf;
mod delimited;
pub mod feeds;
mod format;
mod generate;
pub mod headers;
mod input;
mod lines;
mod oracle;
mod reader;
mod report;
pub mod squid;
mod text;
mod web;

use std::path::PathBuf;

pub use format::Format;
pub use generate::{Pattern, Workload};
pub use reader::{Logs, ReadOptions};
pub use report::{Report, Skip};
pub use text::{Fields, content_type, number, thousandths};

use crate::cache::Event;

/// Something that yields access events in time order.
pub trait Source {
    /// Calls `each` for every event, until it returns false.
    fn read(&mut self, each: &mut dyn FnMut(Event) -> bool) -> Result<(), TraceError>;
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

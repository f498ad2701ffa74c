//! What every source of requests offers.

use std::path::PathBuf;

use super::{Exchange, Members};
use crate::cache::Event;

/// Takes a request, and returns whether it wants more.
pub type Each<'a> = &'a mut dyn FnMut(Event, &Exchange) -> bool;

/// Something that yields requests in time order.
pub trait Source {
    /// Calls `each` for every access, until it returns false.
    fn read(&mut self, each: &mut dyn FnMut(Event) -> bool) -> Result<(), TraceError>;

    /// The same with what a proxy noted of each, and with the requests that are no accesses.
    fn read_exchanges(&mut self, each: Each) -> Result<(), TraceError> {
        self.read(&mut |event| each(event, &Exchange::NOTHING))
    }

    /// The caches that wrote what has been read.
    fn members(&self) -> Members {
        Members::default()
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

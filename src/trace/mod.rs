//! Sources of requests: access logs, trace files and generated workloads.
//!
//! A log goes through these steps: `input` unpacks it into lines, `syntax` splits a line into cells,
//! `fields` finds which cell is what, `file` does all that for one file, `reader` merges the files,
//! and `spool` keeps the result for any number of simulations.

mod batch;
mod cache_status;
mod cdn;
mod chunk;
mod detect;
mod exchange;
pub mod feeds;
mod fields;
mod file;
mod filter;
mod format;
mod generate;
pub mod headers;
mod input;
mod line;
mod objects;
mod oracle;
mod parser;
mod reader;
mod report;
mod rows;
mod sizes;
mod source;
mod spool;
pub mod squid;
mod syntax;
mod text;
mod timing;
mod writers;

pub use cache_status::{CacheStatus, ProxyKind};
pub use cdn::Cdn;
pub use chunk::{NO_OBJECT, Request};
pub use exchange::{Body, Exchange, Role, Seconds, Vary};
pub use fields::FieldChoice;
pub use filter::{Filter, UnixMs};
pub use format::{Format, ReadOptions};
pub use generate::{Pattern, Workload};
pub use line::Line;
pub use objects::Object;
pub use reader::Logs;
pub use report::{Report, Skip, is_robot};
pub use rows::{Confusion, labelled_rows};
pub use source::{Each, Source, TraceError};
pub use spool::{Spool, SpoolError, Summary};
pub use syntax::{Cells, Column, Layout};
pub use text::{Fields, content_type, number, thousandths};
pub use writers::Members;

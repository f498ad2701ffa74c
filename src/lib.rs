//! evictd decides what caches keep.
//!
//! The library's public face is a [`client`] for the service and the [`proto`] messages that it
//! speaks. The engine is reached through the service or the command line.

mod base;

mod scrape;

mod net;

mod page;

mod policy;

mod cache;

mod trace;

mod planner;

mod advice;

mod tenants;

pub mod proto;

mod server;

pub mod client;

mod adapter;

mod cli;

pub use cli::run;

/// The engine, for this repository's own tests, benchmarks and fuzz targets. It changes at will.
#[cfg(feature = "unstable-internals")]
#[doc(hidden)]
pub mod internals {
    pub use crate::{
        adapter::squid::cache_file::parse as parse_cache_file,
        cache::*,
        planner::{Balancer, Fleet, Job, Saving, ShadowConfig, Shadows, Spool, Window, simulate},
        policy::{Choice, Demand, Family, Objective, POLICIES, classifier},
        tenants::decode_snapshot,
        trace::{Layout, Logs, Pattern, ReadOptions, Source, TraceError, Workload},
    };
}

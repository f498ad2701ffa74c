//! evictd decides what caches keep.
//!
//! The library's public face is a [`client`] for the service and the [`proto`] messages that it
//! speaks. The engine is reached through the service or the command line.
//!
//! With `default-features = false` and the feature `client`, nothing else is built.

#![cfg_attr(
    not(feature = "command"),
    allow(dead_code, reason = "the command shares the client's parts")
)]

pub mod client;
pub mod proto;

#[cfg(feature = "command")]
mod adapter;
#[cfg(feature = "command")]
mod advice;
#[cfg(feature = "command")]
mod api;
#[cfg(feature = "command")]
mod base;
#[cfg(feature = "command")]
mod cache;
#[cfg(feature = "command")]
mod cli;
#[cfg(feature = "command")]
mod cluster;
#[cfg(feature = "command")]
mod host;
#[cfg(feature = "command")]
mod misses;
#[cfg(feature = "command")]
mod model;
#[cfg(feature = "command")]
mod net;
#[cfg(feature = "command")]
mod policy;
#[cfg(feature = "command")]
mod proxy;
#[cfg(feature = "command")]
mod server;
#[cfg(feature = "command")]
mod shadows;
#[cfg(feature = "command")]
mod tenants;
#[cfg(feature = "command")]
mod trace;
#[cfg(feature = "command")]
mod web;

#[cfg(feature = "command")]
pub use cli::run;

/// The engine, for this repository's own tests, benchmarks and fuzz targets. It changes at will.
#[cfg(feature = "unstable-internals")]
#[doc(hidden)]
pub mod internals {
    pub use crate::{
        adapter::squid::cache_file::parse as parse_cache_file,
        cache::*,
        misses::Misses,
        model::{Balancer, Fleet, Job, Model, Score},
        policy::{Choice, Demand, Family, Objective, POLICIES, classifier},
        proxy::{Edit, Setup, diff, log_format, read_setup, squid::ReplacementPolicy},
        shadows::{Saving, ShadowConfig, Shadows, Window},
        tenants::decode_snapshot,
        trace::{
            Layout, Logs, Pattern, ProxyKind, ReadOptions, Source, Spool, TraceError, Workload,
        },
    };
}

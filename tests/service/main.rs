//! The real binary, over real sockets.

mod adapters;
mod api;
mod cli;
mod deploy;
mod envoy;
mod fairness;
mod fixtures;
mod fleets;
mod gain;
mod groups;
mod large;
mod limits;
mod memory;
mod misses;
mod mistakes;
mod outside;
mod owners;
mod page;
mod replicas;
mod security;
mod session;
mod soak;
mod state;
mod stepping_back;
#[path = "../support/mod.rs"]
mod support;
mod surprises;

use evictd::{internals::Workload, proto::Event};
use tonic::{Code, Status};

fn workload(requests: u64) -> Vec<Event> {
    support::service::events(Workload {
        requests,
        objects: 2000,
        requests_per_second: 0.5,
        ..Workload::default()
    })
}

#[track_caller]
fn refused<T: std::fmt::Debug>(result: Result<T, Status>, code: Code, naming: &str) {
    let status = result.unwrap_err();
    assert!(status.code() == code && status.message().contains(naming), "{status}");
}

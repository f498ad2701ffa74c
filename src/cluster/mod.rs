//! The pods of one StatefulSet, among which tenants move with their state.
//!
//! Kubernetes says which replicas there are, and Envoy picks one for each tenant. A replica keeps a
//! tenant until a call for it is routed to another, which then fetches it.

mod answers;
mod claim;
mod discovery;
mod kubernetes;
mod peers;
mod replica;
mod search;
mod transfer;
mod upkeep;
pub mod stubs {
    include!(concat!(env!("OUT_DIR"), "/replica/evictd.replica.v1.rs"));
}

pub use kubernetes::Pod;
pub use replica::{Host, Replica};

//! evictd decides what caches keep.

mod policy;

mod cache;

mod trace;

mod planner;

mod tenants;

mod proto;

mod server;

mod client;

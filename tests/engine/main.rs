//! The synchronous core: policies, the cache, log readers and shadows.

mod conformance;
mod logs;
mod peer;
mod shadows;
#[path = "../support/mod.rs"]
mod support;
mod worked;

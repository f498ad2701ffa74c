//! The synchronous core: policies, the cache, log readers and shadows.

mod conformance;
mod fleets;
mod gain;
mod keeping;
mod logs;
mod peer;
mod shadows;
mod shapes;
#[path = "../support/mod.rs"]
mod support;
mod worked;

//! The synchronous core: policies, the cache, log readers and shadows.

mod advice;
mod causes;
mod conformance;
mod defaults;
mod fleets;
mod gain;
mod keeping;
mod layout;
mod logs;
mod model;
mod peer;
mod shadows;
mod shapes;
mod statuses;
#[path = "../support/mod.rs"]
mod support;
mod what_ifs;
mod worked;

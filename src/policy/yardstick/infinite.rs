//! A cache that keeps everything, so that only first requests miss.
//!
//! The simulator lifts the capacity for it. The order is FIFO's and is never asked for.

use crate::policy::{classic::fifo, prelude::*};

pub const SPEC: Spec = Spec {
    name: "infinite",
    family: Family::Yardstick,
    summary: "Never evicts: the ceiling for any policy and size",
    ..fifo::SPEC
};

//! What every policy's file needs.

pub(super) use serde::{Deserialize, Serialize};

pub(super) use super::{
    Objective, Order, Policy, Recall, Request, Room, Slot, fingerprint,
    parts::*,
    spec::{Accepts, Family, Footprint, Param, Settings, Spec},
};

/// Shared by the policies that score a sample of the residents at each eviction.
pub(super) const SAMPLES: Param = Param {
    name: "samples",
    default: "32",
    accepts: Accepts::Integer(1, 4096),
    help: "Residents scored for each eviction; a cache with no more than this is scored whole",
};

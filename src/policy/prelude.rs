//! What every policy's file needs.

pub(super) use serde::{Deserialize, Serialize};

pub(super) use super::{
    Objective, Order, Policy, Recall, Request, Room, Slot, fingerprint,
    parts::*,
    spec::{Accepts, Family, Footprint, Param, SAMPLES, Settings, Spec},
};

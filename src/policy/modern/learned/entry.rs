//! What is kept for one key, and what it is worth.

use serde::{Deserialize, Serialize};

use super::{features::Context, horizon::Curve, past::Past};

/// One key as of its last request: all that a request or a scoring reads, in one cache line.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[repr(align(64))]
pub struct Entry {
    pub past: Past,
    pub context: Context,
    /// The logarithm of a hit's value per byte.
    pub value: f32,
    pub curve: Curve,
    /// The edition of the model that gave the curve, or 0 if there is no curve yet.
    pub edition: u16,
    pub role: Role,
    /// The size class that it is listed under.
    pub class: u8,
}

const _: () = assert!(size_of::<Entry>() == 64);

#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    #[default]
    Absent,
    Resident,
    /// A resident that is being weighed for eviction.
    Candidate,
}

/// The last miss, which is usually stored next.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Newcomer {
    /// Zero for no key at all.
    pub(super) tag: u32,
    pub(super) entry: Entry,
}

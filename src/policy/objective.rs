//! What a cache aims at.

use serde::{Deserialize, Serialize};

/// What a hit is worth.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Objective {
    /// One, whatever the object.
    Hits,
    /// The object's size.
    Bytes,
    /// The time that a fetch takes.
    Latency,
    /// One, plus the object's size over the break-even size.
    Balanced,
}

impl Objective {
    pub fn name(self) -> &'static str {
        ["hits", "bytes", "latency", "balanced"][self as usize]
    }
}

impl std::str::FromStr for Objective {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let all = [Self::Hits, Self::Bytes, Self::Latency, Self::Balanced];
        let found = all.into_iter().find(|objective| objective.name() == text);
        found.ok_or("the objectives are hits, bytes, latency, balanced")
    }
}

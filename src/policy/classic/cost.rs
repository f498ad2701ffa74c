//! The cost of a miss, as Cao and Irani's GreedyDual family and LRV count it.

use crate::policy::prelude::*;

pub const COST: Param = Param {
    name: "cost",
    default: "objective",
    accepts: Accepts::OneOf(&["objective", "1", "packets", "bytes", "latency", "hops", "balanced"]),
    help: "The cost of a miss; objective means 1, packets, latency or balanced, as the cache's objective is",
};

const PACKET_BYTES: f64 = 536.0;

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub enum Cost {
    One,
    Packets,
    Bytes,
    Latency,
    Hops,
    Balanced,
}

impl Cost {
    pub(in crate::policy) fn new(settings: &Settings) -> Self {
        match (settings.word(&COST), settings.objective) {
            ("packets", _) | ("objective", Objective::Bytes) => Self::Packets,
            ("latency", _) | ("objective", Objective::Latency) => Self::Latency,
            ("balanced", _) | ("objective", Objective::Balanced) => Self::Balanced,
            ("bytes", _) => Self::Bytes,
            ("hops", _) => Self::Hops,
            _ => Self::One,
        }
    }

    /// Cost over size. An unknown latency or hop count is 1.
    #[inline]
    pub fn per_byte(self, request: &Request) -> f64 {
        let cost = match self {
            Self::One => 1.0,
            Self::Packets => 2.0 + request.bytes as f64 / PACKET_BYTES,
            Self::Bytes => request.bytes as f64,
            Self::Latency => f64::from(request.fetch_ms.max(1)),
            Self::Hops => f64::from(request.hops.max(1)),
            Self::Balanced => request.balanced_cost().into(),
        };
        cost / request.size as f64
    }
}

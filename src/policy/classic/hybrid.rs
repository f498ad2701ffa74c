//! Hybrid (Wooster and Abrams, 1997): keep what is small, popular and slow to fetch.
//!
//! Evict the lowest (clat + WB/cbw) * nref^WN / size, where clat and cbw are the origin's
//! connection time and bandwidth. O(log n).
//!
//! Departures: the paper's estimators were not available, so these are our variant. Events carry one
//! total time, so a fetch under `small` bytes is a sample of clat and a larger one of cbw. A value is
//! set when its object is requested, not whenever its origin's estimate moves. About 4,096 origins
//! are remembered.

use crate::policy::prelude::*;

pub const SPEC: Spec = Spec {
    name: "hybrid",
    family: Family::Classic,
    summary: "Keeps small, popular objects from slow origins",
    params: &[WB, WN, SMOOTHING, SMALL],
    footprint: Footprint::per_resident(20).plus_kib(64),
    build: |settings| Box::new(Ranked::new(Hybrid::new(settings))),
};

pub const WB: Param = Param {
    name: "wb",
    default: "8192",
    accepts: Accepts::Number(0.0, 1e12),
    help: "Weight of bandwidth against connection time, in bytes",
};
pub const WN: Param = Param {
    name: "wn",
    default: "0.9",
    accepts: Accepts::Number(0.0, 8.0),
    help: "Exponent of the request count",
};
pub const SMOOTHING: Param = Param {
    name: "smoothing",
    default: "0.125",
    accepts: Accepts::Number(0.001, 1.0),
    help: "Weight of a new sample in an origin's estimates",
};
pub const SMALL: Param = Param {
    name: "small",
    default: "2048",
    accepts: Accepts::Integer(1, 1 << 30),
    help: "Fetches under this many bytes measure connection time",
};

const ORIGINS: usize = 4096;
/// Stands in for the times of an origin that has none, so that count and size still decide.
const MIN_MS: f64 = 1.0;

/// Zero means that there is no sample yet.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Origin {
    connect_ms: f32,
    bytes_per_ms: f32,
}

#[derive(Serialize, Deserialize)]
pub struct Hybrid {
    origins: Memo<Origin>,
    wb: f64,
    wn: f64,
    smoothing: f32,
    small: u64,
}

impl Hybrid {
    pub(in crate::policy) fn new(settings: &Settings) -> Self {
        Self {
            origins: Memo::default(),
            wb: settings.number(&WB),
            wn: settings.number(&WN),
            smoothing: settings.number(&SMOOTHING),
            small: settings.number(&SMALL),
        }
    }

    fn origin(&self, request: &Request) -> (u32, Origin) {
        let tag = tag(fingerprint(request.url().host));
        (tag, self.origins.get(tag).unwrap_or_default())
    }

    fn smooth(&self, estimate: f32, sample: f32) -> f32 {
        if estimate == 0.0 { sample } else { estimate + self.smoothing * (sample - estimate) }
    }
}

impl Rank for Hybrid {
    fn priority(&self, _: Slot, request: &Request) -> f64 {
        let (_, Origin { connect_ms, bytes_per_ms }) = self.origin(request);
        let transfer_ms = if bytes_per_ms > 0.0 { self.wb / f64::from(bytes_per_ms) } else { 0.0 };
        let delay_ms = (f64::from(connect_ms) + transfer_ms).max(MIN_MS);
        delay_ms * libm::pow(f64::from(request.count), self.wn) / request.size as f64
    }

    fn requested(&mut self, slot: Option<Slot>, request: &Request) {
        if slot.is_some() || request.fetch_ms == 0 {
            return;
        }
        let (tag, mut origin) = self.origin(request);
        let elapsed_ms = request.fetch_ms as f32;
        if request.bytes < self.small {
            origin.connect_ms = self.smooth(origin.connect_ms, elapsed_ms);
        } else if elapsed_ms > origin.connect_ms {
            let sample = request.bytes as f32 / (elapsed_ms - origin.connect_ms).max(1.0);
            origin.bytes_per_ms = self.smooth(origin.bytes_per_ms, sample);
        }
        self.origins.put(tag, origin, ORIGINS);
    }
}

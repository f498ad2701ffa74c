//! The steps in which lifetimes, sizes and the traffic between two requests are counted.

/// A step on the scale of lifetimes.
pub type LifetimeStep = u8;

/// The step of a reply that is never stored.
pub const NEVER_STORED: LifetimeStep = 0;
/// The step of a reply that is stored, but that no later request can use.
pub const ALWAYS_STALE: LifetimeStep = 1;
pub const ENDLESS: LifetimeStep = (ENDS_MS.len() + 2) as LifetimeStep;
pub const LIFETIME_STEPS: usize = ENDLESS as usize + 1;

/// The lifetimes that people configure, and enough between them.
const ENDS_MS: [u32; 40] = {
    let seconds = [
        1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 20, 25, 30, 40, 50, 60, 75, 90, 120, 150, 180, 240, 300,
        420, 600, 900, 1200, 1800, 2700, 3600, 5400, 7200, 10_800, 14_400, 21_600, 43_200, 86_400,
        172_800, 345_600, 604_800,
    ];
    let (mut ends, mut at) = ([0; 40], 0);
    while at < ends.len() {
        ends[at] = seconds[at] * 1000;
        at += 1;
    }
    ends
};

/// The shortest lifetime in which an object reaches this age.
pub fn lifetime(age_ms: u64) -> LifetimeStep {
    2 + ENDS_MS.partition_point(|&end| u64::from(end) < age_ms) as LifetimeStep
}

pub fn lifetime_ms(lifetime: LifetimeStep) -> u32 {
    ENDS_MS.get(usize::from(lifetime).wrapping_sub(2)).map_or(0, |&end| end)
}

pub const SIZES: usize = 24;
const RUNS: usize = 8;
pub const GAPS: usize = 128;

pub fn size(bytes: u64) -> u8 {
    (bytes >> 9).checked_ilog2().map_or(0, |log| log + 1).min(SIZES as u32 - 1) as u8
}

pub const GAPS_PER_DOUBLING: u8 = 4;

/// The step of the bytes that a proxy has stored between two requests.
pub fn gap(bytes: u64) -> u8 {
    let units = (bytes >> 10) + 4;
    let log = units.ilog2() as usize;
    (4 * (log - 2) + (units >> (log - 2)) as usize % 4).min(GAPS - 1) as u8
}

/// The fewest bytes that have this step.
pub fn gap_bytes(gap: u8) -> u64 {
    (((4 + u64::from(gap % 4)) << (gap / 4)) - 4) << 10
}

/// What a proxy's choice to evict depends on: how much it has fetched since an object's last request,
/// the object's size, and its run of hits since it was fetched.
#[derive(Clone, Copy)]
pub struct EvictionBucket(u16);

impl EvictionBucket {
    pub const COUNT: usize = RUNS * GAPS * SIZES;

    /// The run has one step to each doubling.
    pub fn new(gap_bytes: u64, size: u8, run: u8) -> Self {
        let run = (2 * usize::from(run) + 1).ilog2().min(RUNS as u32 - 1) as usize;
        Self(((run * GAPS + usize::from(gap(gap_bytes))) * SIZES + usize::from(size)) as u16)
    }

    pub fn index(self) -> usize {
        self.0.into()
    }
}

//! W-TinyLFU (Einziger, Friedman and Manes, 2017).
//!
//! Newcomers enter a small LRU window. What leaves the window enters a segmented LRU only if a sketch
//! of recent frequencies rates it above that cache's victim. O(1) amortized.
//!
//! Departures: segments are measured in bytes, and a large candidate must beat each victim in turn.
//! The window does not adapt, and there is no doorkeeper.

use crate::policy::prelude::*;

pub const SPEC: Spec = Spec {
    name: "wtinylfu",
    family: Family::Modern,
    summary: "Admits an object only if it is more frequent than the one it displaces",
    params: &[WINDOW_SHARE],
    footprint: Footprint::per_resident(56).plus_kib(4),
    build: |settings| {
        Box::new(WTinyLfu {
            lists: Segments::new(3),
            fingerprints: Column::default(),
            sketch: Sketch { counters: vec![0; 1024], additions: 0 },
            window_share: settings.number(&WINDOW_SHARE),
            window_bytes: 0,
            main_bytes: 0,
            incoming: 0,
        })
    },
};

const WINDOW_SHARE: Param = Param {
    name: "window",
    default: "0.01",
    accepts: Accepts::Number(0.0, 1.0),
    help: "The window's share of the capacity",
};

const WINDOW: usize = 0;
const PROBATION: usize = 1;
const PROTECTED: usize = 2;

/// A count-min sketch whose counters stop at 15, and halve after ten requests per resident.
#[derive(Serialize, Deserialize)]
struct Sketch {
    counters: Vec<u8>,
    additions: usize,
}

impl Sketch {
    const COUNTERS_PER_RESIDENT: usize = 16;

    fn cells(&self, fingerprint: u64) -> [usize; 4] {
        let (start, stride) = (fingerprint as u32, (fingerprint >> 32) as u32 | 1);
        let cell = |row: u32| start.wrapping_add(row.wrapping_mul(stride)) as usize;
        [0, 1, 2, 3].map(|row| cell(row) & (self.counters.len() - 1))
    }

    fn frequency(&self, fingerprint: u64) -> u8 {
        self.cells(fingerprint).into_iter().fold(u8::MAX, |min, at| min.min(self.counters[at]))
    }

    fn add(&mut self, fingerprint: u64, residents: usize) {
        if self.counters.len() < residents * Self::COUNTERS_PER_RESIDENT {
            // With one more bit of each hash in use, both halves inherit the old counts.
            self.counters.extend_from_within(..);
        }
        let raised = (self.frequency(fingerprint) + 1).min(15);
        for at in self.cells(fingerprint) {
            self.counters[at] = self.counters[at].max(raised);
        }
        self.additions += 1;
        if self.additions >= 10 * self.counters.len() / Self::COUNTERS_PER_RESIDENT {
            self.additions /= 2;
            self.counters.iter_mut().for_each(|counter| *counter /= 2);
        }
    }
}

#[derive(Serialize, Deserialize)]
struct WTinyLfu {
    lists: Segments,
    fingerprints: Column<u64>,
    sketch: Sketch,
    window_share: f64,
    window_bytes: u64,
    main_bytes: u64,
    /// The space of the newcomer that room is being made for.
    incoming: u64,
}

impl WTinyLfu {
    /// Moves the window's overflow into free space, and returns the first object left to compete.
    fn spill(&mut self) -> Option<Slot> {
        while self.lists.weight(WINDOW).saturating_add(self.incoming) > self.window_bytes {
            let candidate = self.lists.oldest(WINDOW)?;
            let main = self.lists.weight(PROBATION).saturating_add(self.lists.weight(PROTECTED));
            if main.saturating_add(self.lists.weight_of(candidate)) > self.main_bytes {
                return Some(candidate);
            }
            self.lists.move_to(PROBATION, candidate);
        }
        None
    }

    fn frequency(&self, slot: Slot) -> u8 {
        self.sketch.frequency(self.fingerprints[slot])
    }
}

impl Policy for WTinyLfu {
    fn hit(&mut self, slot: Slot, _: &Request) {
        self.sketch.add(self.fingerprints[slot], self.lists.len());
        let list = if self.lists.segment_of(slot) == WINDOW { WINDOW } else { PROTECTED };
        self.lists.move_to(list, slot);
        while self.lists.weight(PROTECTED) > self.main_bytes / 5 * 4
            && let Some(oldest) = self.lists.oldest(PROTECTED)
        {
            self.lists.move_to(PROBATION, oldest);
        }
    }

    fn miss(&mut self, request: &Request) {
        self.sketch.add(request.fingerprint(), self.lists.len());
    }

    fn admit(&mut self, request: &Request, _: &Room) -> bool {
        self.incoming = request.space;
        true
    }

    fn insert(&mut self, slot: Slot, request: &Request) {
        self.incoming = 0;
        self.fingerprints.set(slot, request.fingerprint());
        self.lists.push(WINDOW, slot, request.space);
        self.spill();
    }

    fn resize(&mut self, slot: Slot, request: &Request) {
        self.lists.reweigh(slot, request.space);
    }

    fn remove(&mut self, slot: Slot) {
        self.lists.remove(slot);
    }

    fn evict(&mut self, _now_ms: u64) -> Option<Slot> {
        let candidate = self.spill();
        let victim = self.lists.oldest(PROBATION).or(self.lists.oldest(PROTECTED));
        let loser = match (candidate, victim) {
            (Some(new), Some(old)) if self.frequency(new) <= self.frequency(old) => new,
            _ => victim.or(self.lists.oldest(WINDOW))?,
        };
        self.remove(loser);
        Some(loser)
    }

    fn order(&self, _now_ms: u64) -> Order<'_> {
        Box::new([WINDOW, PROBATION, PROTECTED].into_iter().flat_map(|list| self.lists.iter(list)))
    }

    fn set_capacity(&mut self, bytes: u64) {
        self.window_bytes = (bytes as f64 * self.window_share) as u64;
        self.main_bytes = bytes.saturating_sub(self.window_bytes);
    }
}

//! LHD, least hit density (Beckmann, Chen and Cidon, NSDI 2018).
//!
//! Histograms of the ages at which objects are hit or evicted give, for each class and age, the hits
//! to expect per unit of time still to be spent in the cache. The lowest density per byte in a sample
//! goes. O(samples).
//!
//! Departures: ages fall in logarithmic buckets, so no coarsening needs tuning. The class is the
//! object's last gap in powers of four. Densities are recomputed every 2,048 requests, and the
//! histograms decay over about twenty cache-fuls. One object in 128 is an explorer, kept for longer.

use crate::policy::prelude::*;

pub const SPEC: Spec = Spec {
    name: "lhd",
    family: Family::Modern,
    summary: "Evicts the fewest expected hits per byte and unit of time",
    params: &[SAMPLES],
    footprint: Footprint::per_resident(24).plus_kib(32),
    build: |settings| {
        // Until there is evidence, density falls with age.
        let ages =
            (0..AGES).map(|age| Cell { density: 1.0 / start_of(age + 1), ..Cell::default() });
        let cells = ages.collect::<Vec<_>>().repeat(CLASSES);
        Box::new(Lhd { pool: Pool::new(settings.number(&SAMPLES), settings.seed), cells, clock: 0 })
    },
};

const CLASSES: usize = 16;
/// Four to an octave.
const AGES: usize = 128;
const RECOMPUTE_EVERY: u64 = 2048;
const EXPLORER_ONE_IN: u64 = 128;
/// An explorer is safe until its age is this many times the number of residents.
const EXPLORER_LIFE: u64 = 32;

fn bucket_of(age: u64) -> usize {
    // A float's exponent and top two mantissa bits are a logarithm in quarter octaves.
    let quarters = (((age + 1) as f32).to_bits() >> 21) - (1f32.to_bits() >> 21);
    (quarters as usize).min(AGES - 1)
}

fn start_of(bucket: usize) -> f32 {
    f32::from_bits(1f32.to_bits() + ((bucket as u32) << 21))
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Cell {
    hits: f32,
    evictions: f32,
    density: f32,
}

#[derive(Serialize, Deserialize)]
struct State {
    last: u64,
    size: f32,
    class: u8,
    is_explorer: bool,
}

impl State {
    fn cell(&self, clock: u64) -> usize {
        usize::from(self.class) * AGES + bucket_of(clock - self.last)
    }

    fn density(&self, cells: &[Cell], clock: u64, residents: usize) -> f64 {
        let is_safe = self.is_explorer && clock - self.last < EXPLORER_LIFE * residents as u64;
        f64::from(cells[self.cell(clock)].density / self.size) + f64::from(u8::from(is_safe))
    }
}

#[derive(Serialize, Deserialize)]
struct Lhd {
    pool: Pool<State>,
    cells: Vec<Cell>,
    clock: u64,
}

impl Lhd {
    fn tick(&mut self) {
        self.clock += 1;
        if !self.clock.is_multiple_of(RECOMPUTE_EVERY) {
            return;
        }
        let memory = (20 * self.pool.len()).max(100_000) as f32;
        let decay = 1.0 - RECOMPUTE_EVERY as f32 / memory;
        for class in self.cells.chunks_mut(AGES) {
            let (mut hits, mut events, mut lifetime) = (0.0, 0.0, 0.0);
            for (age, cell) in class.iter_mut().enumerate().rev() {
                hits += cell.hits;
                events += cell.hits + cell.evictions;
                lifetime += events * (start_of(age + 1) - start_of(age));
                // A small prior keeps unseen ages in order, oldest last.
                cell.density = (hits + 0.01) / (lifetime + start_of(age + 1));
                cell.hits *= decay;
                cell.evictions *= decay;
            }
        }
    }
}

impl Policy for Lhd {
    fn hit(&mut self, slot: Slot, _: &Request) {
        self.tick();
        let state = &mut self.pool[slot];
        self.cells[state.cell(self.clock)].hits += 1.0;
        state.class = (1 + bucket_of(self.clock - state.last) / 8).min(CLASSES - 1) as u8;
        state.last = self.clock;
    }

    fn miss(&mut self, _: &Request) {
        self.tick();
    }

    fn insert(&mut self, slot: Slot, request: &Request) {
        let is_explorer = request.fingerprint().is_multiple_of(EXPLORER_ONE_IN);
        let size = request.size as f32;
        self.pool.insert(slot, State { last: self.clock, size, class: 0, is_explorer });
    }

    fn resize(&mut self, slot: Slot, request: &Request) {
        self.pool[slot].size = request.size as f32;
    }

    fn remove(&mut self, slot: Slot) {
        self.cells[self.pool.remove(slot).cell(self.clock)].evictions += 1.0;
    }

    fn evict(&mut self, _now_ms: u64) -> Option<Slot> {
        let residents = self.pool.len();
        let victim = self.pool.lowest(|state| state.density(&self.cells, self.clock, residents));
        victim.inspect(|&slot| self.remove(slot))
    }

    fn order(&self, _now_ms: u64) -> Order<'_> {
        self.pool.order(|state| state.density(&self.cells, self.clock, self.pool.len()))
    }
}

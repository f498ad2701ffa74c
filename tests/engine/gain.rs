//! The gain that shadows estimate, against twins that were warm before evictd saw them.

use evictd::internals::*;

const CAPACITY: u64 = 24 << 20;
const WARM_UP: usize = 15_000;

/// A proxy's store, which evicts by `config`'s policy, and counts its misses.
struct Store {
    cache: Cache,
    missed: [f64; 2],
}

impl Store {
    fn new(policy: &str) -> Self {
        Self { cache: Cache::new(Config::new(CAPACITY, policy.parse().unwrap())), missed: [0.0; 2] }
    }

    fn serve(&mut self, event: &Event) -> bool {
        let is_hit = self.cache.record(event, &mut Victims::discarded()).decision == Decision::Hit;
        if !is_hit {
            self.missed = [self.missed[0] + 1.0, self.missed[1] + event.size_bytes as f64];
        }
        is_hit
    }
}

/// Runs LRU alone beside `policy`, both warmed by LRU. The service hears of one of them, which is the
/// second if it `steers`. `each` is given the gain and the truth, every so often once that is known.
fn twins(
    policy: &str,
    steers: bool,
    seed: u64,
    memory_bytes: u64,
    mut each: impl FnMut(Saving, [f64; 2]),
) {
    let eviction = if steers { Eviction::Inline } else { Eviction::OnRequest };
    let config = Config { eviction, ..Config::new(CAPACITY, policy.parse().unwrap()) };
    let settings = ShadowConfig {
        policies: Vec::new(),
        max_memory_bytes: memory_bytes,
        ..ShadowConfig::default()
    };
    let (mut shadows, mut alone, mut steered) =
        (Shadows::new(&config, &settings), Store::new("lru"), Store::new("lru"));
    let (mut count, mut has_begun) = (0, false);
    let mut serve = |event: Event| {
        let hits = [alone.serve(&event), steered.serve(&event)];
        count += 1;
        if count == WARM_UP {
            steered.cache.reconfigure(Config { eviction: Eviction::Inline, ..config.clone() });
        } else if count > WARM_UP {
            let (heard, is_hit) = if steers { (&steered, hits[1]) } else { (&alone, hits[0]) };
            let (outcome, decision) = if is_hit {
                (Outcome::Hit, Decision::Hit)
            } else {
                (Outcome::Miss, Decision::Store)
            };
            let served = Served {
                decision,
                size_bytes: event.size_bytes,
                fetch_ms: 0,
                was_resident: is_hit,
            };
            shadows.observe(
                &Event { kind: Kind::Reported(outcome), ..event },
                served,
                event.time_ms,
            );
            let gain = (!has_begun || count % 500 == 0).then(|| shadows.gain(&heard.cache));
            match gain.map(|gain| (gain.is_steering == steers, gain.saving)) {
                Some((true, Ok(saving))) => {
                    each(saving, [0, 1].map(|unit| 1.0 - steered.missed[unit] / alone.missed[unit]))
                }
                Some((true, Err(awaited))) if awaited.contains("fill") => {
                    (alone.missed, steered.missed) = Default::default()
                }
                Some((true, Err(_))) => has_begun = true,
                Some((false, _)) => panic!("the mode is wrong"),
                None => {}
            }
        }
        true
    };
    Workload { requests: 90_000, seed, ..Workload::default() }.read(&mut serve).unwrap();
}

#[test]
fn the_baseline_gains_nothing_on_itself_from_the_moment_that_the_gain_is_known() {
    for steers in [false, true] {
        let mut looks = 0;
        twins("lru", steers, 1, 24 << 20, |saving, _| {
            assert!(
                saving.fetches.value.abs() < 0.01 && saving.bytes.value.abs() < 0.01,
                "{saving:?}"
            );
            looks += 1;
        });
        assert!(looks > 50);
    }
}

#[test]
fn the_bounds_hold_the_truth_in_nine_of_ten_runs_on_a_sample_of_the_keys() {
    for steers in [false, true] {
        let holds = |seed| {
            let mut last = None;
            twins("gdsf", steers, seed, 1 << 20, |saving, truth| last = Some((saving, truth)));
            let (saving, truth) = last.unwrap();
            assert!(
                truth[0] > 0.05 && saving.fetches.high - saving.fetches.low < 0.15,
                "{saving:?} {truth:?}"
            );
            [saving.fetches, saving.bytes]
                .iter()
                .zip(truth)
                .all(|(share, truth)| (share.low..=share.high).contains(&truth))
        };
        assert!((0..10).filter(|&seed| holds(seed)).count() >= 9);
    }
}

#[test]
fn a_forecast_leaves_out_the_first_requests_and_a_reported_gain_does_not() {
    for steers in [false, true] {
        let mut starts = Vec::new();
        twins("gdsf", steers, 1, 24 << 20, |saving, _| starts.push(saving.since_ms));
        assert_eq!(starts.first() == starts.last(), steers);
    }
}

use super::*;

fn request(key: &[u8]) -> Request<'_> {
    Request { key, size: 1, space: 1, bytes: 1, count: 1, ..Request::default() }
}

/// A cache of 200 equal objects.
struct Harness {
    policy: Learned,
    keys: Vec<u64>,
    random: Random,
}

impl Harness {
    fn new() -> Self {
        let mut saved = Vec::new();
        crate::policy::Choice::default().build(Some(Objective::Hits), 1).save(&mut saved).unwrap();
        Self {
            policy: postcard::from_bytes(&saved).unwrap(),
            keys: Vec::new(),
            random: Random::new(1),
        }
    }

    /// Half of the requests are for 150 hot keys and half for one-timers, so 0.5 is the ceiling and
    /// LRU gets about 0.27.
    fn hit_ratio(&mut self, requests: u32) -> f32 {
        let mut hits = 0.0;
        for _ in 0..requests {
            let is_hot = self.random.unit() < 0.5;
            let key = if is_hot { self.random.below(150) as u64 } else { self.random.bits() };
            let bytes = key.to_le_bytes();
            if let Some(slot) = self.keys.iter().position(|&other| other == key) {
                self.policy.hit(slot as Slot, &request(&bytes));
                hits += 1.0;
                continue;
            }
            self.policy.miss(&request(&bytes));
            let slot = if self.keys.len() < 200 {
                self.keys.push(key);
                self.keys.len() as Slot - 1
            } else {
                self.policy.evict(0).unwrap()
            };
            self.keys[slot as usize] = key;
            self.policy.insert(slot, &request(&bytes));
        }
        hits / requests as f32
    }
}

#[test]
fn a_model_that_goes_wrong_falls_back_and_recovers() {
    for poison in [f32::NAN, f32::INFINITY, 1e6] {
        let mut cache = Harness::new();
        assert!(cache.hit_ratio(20_000) > 0.48);
        cache.policy.observer.model.poison(poison);
        let noticed = (0..2000).any(|_| {
            cache.hit_ratio(1) >= 0.0 && cache.policy.observer.model.health().falling_back
        });
        assert!(noticed, "{poison}");
        assert!(cache.hit_ratio(3000) > 0.44, "{poison}");
        assert_eq!(cache.policy.health(), Some(Health { falling_back: false, resets: 1 }));
    }
}

#[test]
fn it_tells_a_hot_key_from_a_one_timer() {
    let mut cache = Harness::new();
    cache.hit_ratio(30_000);
    let chance = |is_hot: bool| {
        let slot = cache.keys.iter().position(|&key| (key < 150) == is_hot).unwrap();
        let recall = cache.policy.recall(&cache.keys[slot].to_le_bytes(), Some(slot as Slot));
        recall.return_chance.unwrap()
    };
    assert!(chance(true) > 0.9 && chance(false) < 0.2, "{} {}", chance(true), chance(false));
}

#[test]
fn it_keeps_working_while_the_low_bits_of_the_clock_wrap() {
    let mut cache = Harness::new();
    cache.policy.observer.model.set_clock(u64::from(u32::MAX) - 10_000);
    cache.hit_ratio(9000);
    assert!(cache.hit_ratio(5000) > 0.48);
}

#[test]
fn a_sampled_request_ages_the_others_as_much_as_those_that_it_stands_for() {
    let mut cache = Harness::new();
    cache.hit_ratio(5000);
    cache.policy.set_stride(512);
    cache.hit_ratio(20_000);
    assert_eq!(cache.policy.observer.model.now(), 5000 + 512 * 20_000);
    assert!(cache.hit_ratio(5000) > 0.48);
    // At the lowest rate the clock wraps every few hundred requests.
    cache.policy.set_stride(1 << 24);
    assert!(cache.hit_ratio(5000) > 0.2);
}

#[test]
fn the_buckets_follow_a_cache_that_holds_objects_for_a_billion_requests() {
    let mut horizon = horizon::Horizon::new(0);
    assert!(horizon.position(1_000_000_000) > horizon::BUCKETS as f32);
    while let Some(next) = horizon.refit(1e9) {
        horizon = next;
    }
    assert!(horizon.position(1_000_000_000) < horizon::BUCKETS as f32 - 1.0);
}

#[test]
fn every_instruction_set_computes_the_same_state() {
    let states = [fearless_simd::Level::new(), fearless_simd::Level::baseline()].map(|level| {
        let mut cache = Harness::new();
        cache.policy.observer.model.level = level;
        (cache.hit_ratio(10_000), cache.keys)
    });
    assert_eq!(states[0], states[1]);
}

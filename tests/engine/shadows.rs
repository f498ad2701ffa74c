//! Shadow caches against full simulations.

use evictd::internals::*;

use crate::support::simulate;

const CAPACITY: u64 = 64 << 20;

fn workload(requests: u64) -> Workload {
    Workload { requests, ..Workload::default() }
}

fn shadowed(policy: &str, requests: u64, max_memory_bytes: u64) -> Shadows {
    let config = Config::new(CAPACITY, policy.parse().unwrap());
    let policies = Choice::parse_list("lru,gdsf").unwrap();
    let mut shadows = Shadows::new(
        &config,
        &ShadowConfig { policies, max_memory_bytes, ..ShadowConfig::default() },
    );
    let mut cache = Cache::new(config);
    let mut observe = |event: Event| {
        shadows.observe(&event, cache.record(&event, &mut Victims::discarded()), event.time_ms);
        true
    };
    workload(requests).read(&mut observe).unwrap();
    shadows
}

/// The errors in HR and BHR at each point of the curve.
fn errors(shadows: &Shadows, requests: u64) -> Vec<(f64, f64)> {
    let spool = Spool::new(&mut workload(requests)).unwrap();
    let points = shadows.curve(Window::Lifetime).points;
    let errors = points.iter().map(|point| {
        let job = Job::new(Config::new(point.capacity_bytes, "lru".parse().unwrap()));
        let full = simulate(&spool, &job).counters;
        (
            (point.estimate.hit_ratio - full.hit_ratio()).abs(),
            (point.estimate.byte_hit_ratio - full.byte_hit_ratio()).abs(),
        )
    });
    errors.collect()
}

#[test]
fn a_small_cache_is_simulated_whole() {
    let shadows = shadowed("lru", 20_000, 24 << 20);
    assert_eq!(shadows.curve(Window::Lifetime).evidence.sampling_rate, 1.0);
    assert!(errors(&shadows, 20_000).iter().all(|&(hits, bytes)| hits < 1e-9 && bytes < 1e-9));
}

#[test]
fn a_sample_stays_in_its_memory_and_close_to_the_truth() {
    let shadows = shadowed("lru", 400_000, 1 << 20);
    assert!(shadows.curve(Window::Lifetime).evidence.sampling_rate <= 0.125);
    assert!(shadows.memory_bytes() < 2 << 20);
    let errors = errors(&shadows, 400_000);
    let mean =
        |of: fn(&(f64, f64)) -> f64| errors.iter().map(of).sum::<f64>() / errors.len() as f64;
    assert!(mean(|error| error.0) < 0.01 && mean(|error| error.1) < 0.02, "{errors:?}");
}

#[test]
fn a_target_gets_the_size_that_reaches_it_or_none() {
    let curve = shadowed("lru", 40_000, 24 << 20).curve(Window::Lifetime);
    let [.., below, above, _, _, _] = curve.points[..] else { panic!() };
    let between = (below.estimate.hit_ratio + above.estimate.hit_ratio) / 2.0;
    let target = curve.size_for(between, 0.0).unwrap();
    assert!(
        (below.capacity_bytes..above.capacity_bytes).contains(&target.capacity_bytes)
            && !target.is_extrapolated
    );
    assert_eq!(curve.size_for(curve.ceiling.estimate.hit_ratio + 0.01, 0.0), None);

    let summary = Spool::new(&mut workload(40_000)).unwrap().summary().clone();
    let unlimited = 1.0 - summary.objects as f64 / 40_000.0;
    assert!((curve.ceiling.estimate.hit_ratio - unlimited).abs() < 0.02);
}

#[test]
fn a_better_policy_is_recommended_once_there_is_enough_data() {
    let early = shadowed("lru", 5000, 24 << 20).compare(Window::Lifetime);
    assert!(early.evidence.caveat.is_some() && early.recommended.to_string() == "lru");
    let shadows = shadowed("lru", 40_000, 24 << 20);
    assert_eq!(shadows.compare(Window::Lifetime).recommended.to_string(), "gdsf");
    // At 20 requests a second, five to six minutes.
    assert!((6000..=7200).contains(&shadows.compare(Window::Recent).evidence.requests));
}

#[test]
fn shadows_of_a_small_busy_cache_rest_and_stay_right() {
    let config = Config::new(200, "lru".parse().unwrap());
    let settings = ShadowConfig { policies: Vec::new(), ..ShadowConfig::default() };
    let (mut shadows, mut cache) = (Shadows::new(&config, &settings), Cache::new(config));
    for n in 0..3_000_000u64 {
        let (key, time_ms) =
            ((xxhash_rust::xxh3::xxh3_64(&n.to_le_bytes()) % 800).to_le_bytes(), n / 30);
        let event = Event { time_ms, ..Event::access(&key, 1) };
        shadows.observe(&event, cache.record(&event, &mut Victims::discarded()), time_ms);
    }
    let curve = shadows.curve(Window::Lifetime);
    assert!(
        curve.evidence.sampled_requests < 750_000 && curve.evidence.sampling_rate < 0.25,
        "{:?}",
        curve.evidence
    );
    assert!((curve.points[4].estimate.hit_ratio - 0.5).abs() < 0.01);
}

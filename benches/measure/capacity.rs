//! How right the shadows are, and what they cost.

use rayon::prelude::*;

use super::{support::process::resident_bytes, *};

const LARGE_CAPACITY: u64 = 4 << 30;

fn large() -> Spool {
    Spool::new(&mut Workload {
        requests: 20_000_000,
        objects: 4_000_000,
        drift: 0.01,
        ..Workload::default()
    })
    .unwrap()
}

/// Feeds a cache and its default shadows. Also returns the seconds spent in each.
fn shadowed(
    spool: &Spool,
    config: Config,
    mut after_chunk: impl FnMut(&Shadows),
) -> (Shadows, [f64; 2]) {
    let (mut shadows, mut cache, mut spent) =
        (Shadows::new(&config, &ShadowConfig::default()), Cache::new(config), [0.0; 2]);
    let mut served = Vec::new();
    let mut step = |events: &[Event]| {
        spent[0] += seconds(|| {
            cache.record_all(events, &mut Victims::discarded(), |_, answer, _| served.push(answer))
        });
        spent[1] += seconds(|| {
            events
                .iter()
                .zip(served.drain(..))
                .for_each(|(event, served)| shadows.observe(event, served, event.time_ms))
        });
        after_chunk(&shadows);
    };
    spool
        .replay(|requests| step(&requests.iter().map(|request| request.event).collect::<Vec<_>>()))
        .unwrap();
    (shadows, spent)
}

pub fn errors(folder: &str) {
    heading("Trace | Final sampling rate | Mean HR error | Worst | Mean BHR error | Worst");
    let row = |name: &str, spool: &Spool, capacity| {
        let full =
            |eighths: u64| score(spool, config("learned", capacity * eighths / 8, Objective::Hits));
        let (curve, truths) = rayon::join(
            || {
                shadowed(spool, config("learned", capacity, Objective::Hits), |_| ())
                    .0
                    .curve(Window::Lifetime)
            },
            || {
                [1, 2, 4, 8, 16, 32, 64]
                    .into_par_iter()
                    .with_max_len(1)
                    .map(full)
                    .collect::<Vec<_>>()
            },
        );
        let columns = [false, true].map(|is_bytes| {
            let errors = curve.points.iter().zip(&truths).map(|(point, truth)| match is_bytes {
                true => 100.0 * (point.estimate.byte_hit_ratio - truth.byte_hit_ratio()).abs(),
                false => 100.0 * (point.estimate.hit_ratio - truth.hit_ratio()).abs(),
            });
            format!(
                "{:.2} | {:.2}",
                errors.clone().sum::<f64>() / truths.len() as f64,
                errors.fold(0.0, f64::max)
            )
        });
        println!("| {name} | 1/{} | {} |", 1.0 / curve.evidence.sampling_rate, columns.join(" | "));
    };
    traces(folder)
        .iter()
        .for_each(|(name, spool)| row(name, spool, spool.summary().distinct_bytes / 10));
    row("generated, 20 million", &large(), LARGE_CAPACITY);
}

pub fn cost(_: &str) {
    let spool = large();
    heading(
        "Policy | Engine, ns/event | Shadows, ns/event | Share of the engine's throughput lost | Peak tracked, MiB | Process memory at the end, MiB",
    );
    for policy in ["learned", "lru"] {
        let mut peak = 0;
        let (shadows, [engine, own]) =
            shadowed(&spool, config(policy, LARGE_CAPACITY, Objective::Hits), |shadows| {
                peak = shadows.memory_bytes().max(peak)
            });
        let (per_event, mib) = (1e9 / spool.summary().requests as f64, f64::from(1 << 20));
        // Copies are loaded and kept, since freeing the original need not shrink the process.
        let saved = postcard::to_stdvec(&shadows).unwrap();
        let before = super::engine::settled_resident_bytes();
        let copies: Vec<Shadows> = (0..8).map(|_| postcard::from_bytes(&saved).unwrap()).collect();
        let each = resident_bytes("self").saturating_sub(before) as f64 / copies.len() as f64;
        println!(
            "| {policy} | {:.0} | {:.0} | {:.1}% | {:.1} | {:.1} |",
            engine * per_event,
            own * per_event,
            100.0 * own / (engine + own),
            peak as f64 / mib,
            each / mib
        );
    }
}

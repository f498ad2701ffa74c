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
    is_of_member: bool,
    mut after_chunk: impl FnMut(&Shadows),
) -> (Shadows, [f64; 2]) {
    let (mut shadows, mut cache, mut spent) =
        (Shadows::new(&config, &ShadowConfig::default()), Cache::new(config), [0.0; 2]);
    shadows.is_of_member = is_of_member;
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
    heading(
        "Trace | Cache | Final sampling rate | Mean HR error | Worst | Mean BHR error | Worst | Gain in fetches, with its bounds",
    );
    let rows = |name: &str, spool: &Spool, capacity| {
        let sized = |eighths: u64| config("learned", capacity * eighths / 8, Objective::Hits);
        let sizes = [1, 2, 4, 8, 16, 32, 64].into_par_iter().with_max_len(1);
        let truths: Vec<_> = sizes.map(|eighths| score(spool, sized(eighths))).collect();
        let row = |(kind, is_of_member)| {
            let (shadows, _) = shadowed(spool, sized(8), is_of_member, |_| ());
            let curve = shadows.curve(Window::Lifetime);
            let columns = [false, true].map(|is_bytes| {
                let errors =
                    curve.points.iter().zip(&truths).map(|(point, truth)| match is_bytes {
                        true => {
                            100.0 * (point.estimate.byte_hit_ratio - truth.byte_hit_ratio()).abs()
                        }
                        false => 100.0 * (point.estimate.hit_ratio - truth.hit_ratio()).abs(),
                    });
                format!("{:.2} | {:.2}", mean(errors.clone()), errors.fold(0.0, f64::max))
            });
            let gain =
                shadows.gain(&Cache::new(sized(8))).saving.map_or("not known".into(), |saving| {
                    let [value, low] =
                        [saving.fetches.value, saving.fetches.low].map(|share| 100.0 * share);
                    format!("{value:.1} ± {:.1}", value - low)
                });
            let rate = 1.0 / curve.evidence.sampling_rate;
            format!("| {name} | {kind} | 1/{rate} | {} | {gain} |", columns.join(" | "))
        };
        let (alone, member) = rayon::join(|| row(("Alone", false)), || row(("Member", true)));
        println!("{alone}\n{member}");
    };
    for (name, spool) in traces(folder) {
        rows(&name, &spool, spool.summary().distinct_bytes / 10);
    }
    if is_wanted("generated") {
        rows("generated, 20 million", &large(), LARGE_CAPACITY);
    }
}

pub fn cost(_: &str) {
    let spool = large();
    heading(
        "Policy | Engine, ns/event | Shadows, ns/event | Share of the engine's throughput lost | Peak tracked, MiB | Process memory at the end, MiB",
    );
    for policy in ["learned", "lru"] {
        let mut peak = 0;
        let (shadows, [engine, own]) =
            shadowed(&spool, config(policy, LARGE_CAPACITY, Objective::Hits), false, |shadows| {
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

//! Holds a model against its log, before anything is predicted with it.

use std::io;

use foldhash::HashMap;

use super::{
    load::Load,
    overview::Overview,
    proxy::Model,
    run::{Job, Loads},
};
use crate::{
    base::fingerprint,
    cache::{Cause, Config, MAX_SIZE_BYTES, ratio},
    policy::Url,
    proxy::KeyParts,
};

/// A section is large if it has this share of the fetches, in the log or in the simulation.
const LARGE_SECTION: f64 = 0.05;
/// The search for a capacity ends once the fetches are this near, or after so many simulations.
const NEAR_ENOUGH: f64 = 0.002;
const SEARCH_STEPS: usize = 12;

/// A host and its top directory.
pub struct Section {
    pub name: String,
    pub logged_fetches: u64,
    pub simulated_fetches: u64,
}

pub struct Reproduction {
    pub origin: Loads,
    /// The fetches of objects that the simulated store had evicted.
    pub evictions: u64,
    /// What it stored.
    pub written_bytes: u128,
    /// They add up to what the proxy took. The most frequent comes first.
    pub causes: Vec<(Cause, Load)>,
    /// The large ones, with the most fetches first.
    pub sections: Vec<Section>,
    pub overview: Overview,
}

impl Section {
    /// By what share of the log's fetches the simulation has more.
    pub fn error(&self) -> f64 {
        ratio(self.simulated_fetches as f64, self.logged_fetches.max(1) as f64) - 1.0
    }
}

pub fn section_of(key: &[u8]) -> [&[u8]; 2] {
    let url = Url::new(KeyParts::of(key).path);
    let second_slash = memchr::memchr_iter(b'/', url.path).nth(1);
    [url.host, &url.path[..second_slash.map_or(url.path.len().min(1), |at| at + 1)]]
}

/// Moves the misses that only eviction could explain, and that the simulated store did not evict, to
/// the unexplained.
fn limit_evictions(causes: &mut [Load; Cause::COUNT], simulated: u64) {
    let logged = causes[Cause::Evicted as usize];
    // Two stores of one size differ by a few objects.
    let excess = logged.fetches.saturating_sub(simulated + simulated / 20);
    let bytes = logged.bytes * u128::from(excess) / u128::from(logged.fetches.max(1));
    let unexplained = Load { fetches: excess, not_modified: 0, bytes };
    causes[Cause::Evicted as usize] = logged.saturating_sub(unexplained);
    causes[Cause::Unexplained as usize] += unexplained;
}

impl Model<'_> {
    /// `job` is the proxy as it is.
    pub fn reproduce(&self, job: &Job, progress: &dyn Fn(u64)) -> io::Result<Reproduction> {
        let mut causes = [Load::default(); Cause::COUNT];
        let mut by_object = vec![[0_u32; 2]; self.spool.objects().len()];
        let mut overview = Overview::new();
        let score = self.run_observed(
            job,
            progress,
            Some(&mut |request, note, loads| {
                causes[note.cause.unwrap_or(Cause::Unexplained) as usize] += loads.logged;
                overview.count(self.spool.summary(), request.event.time_ms, loads.logged);
                if let Some([logged, simulated]) = by_object.get_mut(request.object as usize) {
                    *logged = logged.saturating_add(loads.logged.fetches as u32);
                    *simulated = simulated.saturating_add(loads.visible.fetches as u32);
                }
            }),
        )?;
        causes[Cause::Unlogged as usize] =
            score.origin.simulated.saturating_sub(score.origin.visible);
        // The simulated store does not evict as a steered one does, so it only shows whether any had to go.
        if !self.setup.is_steered || score.evictions == 0 {
            limit_evictions(&mut causes, score.evictions);
        }
        let mut causes: Vec<_> =
            Cause::all().zip(causes).filter(|(_, load)| *load != Load::default()).collect();
        causes.sort_by_key(|(_, load)| std::cmp::Reverse(load.fetches));
        let sections = self.large_sections(&by_object, score.origin.logged.fetches)?;
        overview.find_paths(self.spool, |object| by_object[object][0].into())?;
        Ok(Reproduction {
            origin: score.origin,
            evictions: score.evictions,
            written_bytes: score.counters.written_bytes,
            causes,
            sections,
            overview,
        })
    }

    fn large_sections(&self, by_object: &[[u32; 2]], all_fetches: u64) -> io::Result<Vec<Section>> {
        let hash = |[host, top]: [&[u8]; 2]| fingerprint(host).rotate_left(1) ^ fingerprint(top);
        let mut totals: HashMap<u64, [u64; 2]> = HashMap::default();
        self.spool.for_each_key(|object, key| {
            let [logged, simulated] = totals.entry(hash(section_of(key))).or_default();
            *logged += u64::from(by_object[object][0]);
            *simulated += u64::from(by_object[object][1]);
        })?;
        let least = (LARGE_SECTION * all_fetches as f64).max(1.0) as u64;
        totals.retain(|_, [logged, simulated]| *logged >= least || *simulated >= least);
        let mut sections = Vec::new();
        self.spool.for_each_key(|_, key| {
            if !totals.is_empty()
                && let Some([logged_fetches, simulated_fetches]) =
                    totals.remove(&hash(section_of(key)))
            {
                let name =
                    String::from_utf8_lossy(&section_of(key).concat()).chars().take(200).collect();
                sections.push(Section { name, logged_fetches, simulated_fetches });
            }
        })?;
        sections.sort_by_key(|section| std::cmp::Reverse(section.logged_fetches));
        Ok(sections)
    }

    /// The size at which the model fetches what the proxy did. The log must show evictions.
    pub fn fit_capacity(&self, job: &Job, progress: &dyn Fn(u64)) -> io::Result<u64> {
        let most = self.spool.summary().distinct_bytes.clamp(1, MAX_SIZE_BYTES / 64) as f64 * 16.0;
        // Each bound is the logarithm of a size, and that of its fetches over the proxy's.
        let mut too_small: Option<(f64, f64)> = None;
        let mut too_large: Option<(f64, f64)> = None;
        let mut size = self.shown_capacity_bytes.unwrap_or(1) as f64;
        let mut best = (f64::INFINITY, size);
        for _ in 0..SEARCH_STEPS {
            size = size.clamp(1.0, most);
            let config = Config { capacity_bytes: size as u64, ..job.config.clone() };
            let Loads { visible, logged, .. } =
                self.run(&Job { config, ..job.clone() }, progress)?.origin;
            let error = (visible.fetches.max(1) as f64 / logged.fetches.max(1) as f64).ln();
            if error.abs() < best.0 {
                best = (error.abs(), size);
            }
            if error.abs() < NEAR_ENOUGH {
                break;
            }
            *(if error > 0.0 { &mut too_small } else { &mut too_large }) = Some((size.ln(), error));
            size = match (too_small, too_large) {
                (Some((low, above)), Some((high, below))) => {
                    (low + (high - low) * (above / (above - below)).clamp(0.1, 0.9)).exp()
                }
                // Misses commonly fall by a tenth or more each time that the size doubles.
                _ => size * (8.0 * error).clamp(-1.5, 1.5).exp(),
            };
        }
        Ok(best.1 as u64)
    }
}

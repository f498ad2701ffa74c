//! Reads a capacity curve and a comparison of policies off the shadows.

use super::{
    Shadows,
    amount::Amount,
    sample::{EIGHTHS, SAME_SIZE, Tallies},
};
use crate::{
    cache::ratio,
    policy::{Choice, Objective},
};

/// Sampled requests below which an estimate is mostly noise and cold start.
const TRUSTED_REQUESTS: u64 = 10_000;
/// Residents below which a sampled shadow no longer behaves like the real thing.
pub(super) const TRUSTED_RESIDENTS: usize = 100;
/// The gain that makes a switch of policy worth recommending.
const CLEAR_GAIN: f64 = 0.002;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Window {
    Lifetime,
    Recent,
}

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Estimate {
    pub hit_ratio: f64,
    pub byte_hit_ratio: f64,
    pub reduced_latency: f64,
}

impl Estimate {
    fn combine(self, other: Self, pick: fn(f64, f64) -> f64) -> Self {
        Self {
            hit_ratio: pick(self.hit_ratio, other.hit_ratio),
            byte_hit_ratio: pick(self.byte_hit_ratio, other.byte_hit_ratio),
            reduced_latency: pick(self.reduced_latency, other.reduced_latency),
        }
    }

    /// `byte_share` is the part of the origin's cost that bytes make up.
    fn of(&self, objective: Objective, byte_share: f64) -> f64 {
        match objective {
            Objective::Hits => self.hit_ratio,
            Objective::Bytes => self.byte_hit_ratio,
            Objective::Latency => self.reduced_latency,
            Objective::Balanced => {
                self.hit_ratio + (self.byte_hit_ratio - self.hit_ratio) * byte_share
            }
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Point {
    pub capacity_bytes: u64,
    pub estimate: Estimate,
}

#[derive(Debug, Clone)]
pub struct Evidence {
    pub requests: u64,
    pub sampled_requests: u64,
    pub sampling_rate: f64,
    /// Why there is too little data to trust, if there is.
    pub caveat: Option<String>,
}

#[derive(Debug, Clone)]
pub struct Curve {
    pub points: Vec<Point>,
    /// A cache that holds all that was seen.
    pub ceiling: Point,
    pub evidence: Evidence,
}

/// The size that reaches a ratio.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Target {
    pub capacity_bytes: u64,
    pub is_extrapolated: bool,
}

#[derive(Debug, Clone)]
pub struct Comparison {
    /// Best first.
    pub scores: Vec<(Choice, Estimate)>,
    pub recommended: Choice,
    pub actual: Estimate,
    pub evidence: Evidence,
}

fn minus(a: Amount, b: Amount) -> Amount {
    std::array::from_fn(|at| a[at] - b[at])
}

impl Tallies {
    fn since(&self, earlier: &Self) -> Self {
        Self {
            all: minus(self.all, earlier.all),
            uncacheable: minus(self.uncacheable, earlier.uncacheable),
            missed: minus(self.missed, earlier.missed),
            missed_in_sample: minus(self.missed_in_sample, earlier.missed_in_sample),
            shadows: self
                .shadows
                .iter()
                .zip(&earlier.shadows)
                .map(|(a, b)| minus(*a, *b))
                .collect(),
            first: minus(self.first, earlier.first),
            sampled_requests: self.sampled_requests - earlier.sampled_requests,
        }
    }

    /// Uncacheable requests miss at every size, so that estimates compare with the real ratios.
    fn estimate(&self, missed: Amount) -> Estimate {
        let [hit_ratio, byte_hit_ratio, reduced_latency] = std::array::from_fn(|at| {
            ratio(self.all[at] - self.uncacheable[at] - missed[at], self.all[at]).clamp(0.0, 1.0)
        });
        Estimate { hit_ratio, byte_hit_ratio, reduced_latency }
    }

    fn shadow(&self, which: usize) -> Estimate {
        self.estimate(std::array::from_fn(|at| {
            let (shadow, control) = (self.shadows[which][at], self.missed_in_sample[at]);
            if control > 0.0 { shadow * (self.missed[at] / control) } else { shadow }
        }))
    }
}

impl Shadows {
    fn tallies(&self, window: Window) -> Tallies {
        match self.checkpoints.opening() {
            Some(opening) if window == Window::Recent => self.tallies.since(opening),
            _ => self.tallies.clone(),
        }
    }

    fn evidence(&self, tallies: &Tallies) -> Evidence {
        let sampled_requests = tallies.sampled_requests;
        let residents = self.caches.get(SAME_SIZE).map_or(0, crate::cache::Cache::objects);
        let caveat = if sampled_requests < TRUSTED_REQUESTS {
            Some(format!(
                "only {sampled_requests} requests were simulated; wait for {TRUSTED_REQUESTS}"
            ))
        } else {
            (self.scale.halvings > 0 && residents < TRUSTED_RESIDENTS).then(|| {
                format!("the sample holds only {residents} objects; raise shadows.max_memory_bytes")
            })
        };
        let (requests, sampling_rate) =
            (tallies.all[0] as u64, self.scale.rate() * self.allowance.counted_share());
        Evidence { requests, sampled_requests, sampling_rate, caveat }
    }

    /// Whether there is enough data to trust a lifetime estimate.
    pub fn is_reliable(&self) -> bool {
        self.evidence(&self.tallies).caveat.is_none()
    }

    pub fn curve(&self, window: Window) -> Curve {
        let tallies = self.tallies(window);
        let point = |(at, eighths): (usize, &u64)| Point {
            capacity_bytes: (self.real.capacity_bytes * eighths / 8).max(1),
            estimate: tallies.shadow(at),
        };
        let mut points: Vec<Point> = EIGHTHS.iter().enumerate().map(point).collect();
        // Where more space seems to score less, that is noise. The present size is known best.
        for at in SAME_SIZE + 1..points.len() {
            points[at].estimate = points[at].estimate.combine(points[at - 1].estimate, f64::max);
        }
        for at in (0..SAME_SIZE).rev() {
            points[at].estimate = points[at].estimate.combine(points[at + 1].estimate, f64::min);
        }
        // The ceiling is estimated from another sample, so it is raised to at least the curve and
        // the real score.
        let others =
            points.iter().map(|point| point.estimate).chain([tallies.estimate(tallies.missed)]);
        let estimate =
            others.fold(tallies.estimate(tallies.first), |top, other| top.combine(other, f64::max));
        let totals = self.distinct.totals();
        let padding = self.real.overhead_bytes + self.real.block_bytes / 2;
        let capacity_bytes = totals.bytes.saturating_add(totals.objects.saturating_mul(padding));
        Curve {
            points,
            ceiling: Point { capacity_bytes, estimate },
            evidence: self.evidence(&tallies),
        }
    }

    pub fn compare(&self, window: Window) -> Comparison {
        let (tallies, objective) = (self.tallies(window), self.real.objective());
        let (own, evidence) =
            ((self.real.policy.clone(), tallies.shadow(SAME_SIZE)), self.evidence(&tallies));
        let rivals = (EIGHTHS.len()..).zip(&self.rivals);
        let rivals = rivals.map(|(at, policy)| (policy.clone(), tallies.shadow(at)));
        let mut scores: Vec<_> = [own.clone()].into_iter().chain(rivals).collect();
        let [requests, bytes, _] = tallies.all;
        let byte_share = self
            .real
            .costs
            .break_even_bytes()
            .map_or(0.5, |even| ratio(bytes, bytes + even * requests));
        let worth = |(_, estimate): &(Choice, Estimate)| estimate.of(objective, byte_share);
        scores.sort_by(|a, b| worth(b).total_cmp(&worth(a)));
        let costs_bytes =
            self.real.limits_bytes() && scores[0].1.byte_hit_ratio < own.1.byte_hit_ratio;
        let is_clear = worth(&scores[0]) - worth(&own) > CLEAR_GAIN && !costs_bytes;
        let recommended =
            if is_clear && evidence.caveat.is_none() { scores[0].0.clone() } else { own.0 };
        Comparison { scores, recommended, actual: tallies.estimate(tallies.missed), evidence }
    }
}

impl Curve {
    /// The least size that reaches both ratios, or `None` if either is above the ceiling.
    pub fn size_for(&self, hit_ratio: f64, byte_hit_ratio: f64) -> Option<Target> {
        let hits = self.size_for_one(|at| at.hit_ratio, hit_ratio)?;
        let bytes = self.size_for_one(|at| at.byte_hit_ratio, byte_hit_ratio)?;
        Some(if hits.capacity_bytes > bytes.capacity_bytes { hits } else { bytes })
    }

    /// Interpolates in the logarithm of the size, in which these curves are nearly straight.
    fn size_for_one(&self, of: fn(&Estimate) -> f64, wanted: f64) -> Option<Target> {
        let points: Vec<_> = self.points.iter().chain([&self.ceiling]).collect();
        let at = points.iter().position(|point| of(&point.estimate) >= wanted)?;
        let (size, reached) = (points[at].capacity_bytes as f64, of(&points[at].estimate));
        let size = match at.checked_sub(1).map(|below| points[below]) {
            Some(below) => {
                let (from, start) = (below.capacity_bytes as f64, of(&below.estimate));
                from * (size.max(from) / from).powf((wanted - start) / (reached - start))
            }
            None => size * ratio(wanted, reached),
        };
        Some(Target {
            capacity_bytes: size.ceil() as u64,
            is_extrapolated: at == 0 || at == self.points.len(),
        })
    }
}

//! Runs the sampled requests through the shadows, and shrinks the sample to keep within their budgets.

use super::{
    Shadows,
    amount::{Amount, add, amount},
    backlog::{MAX_WAITING_REQUESTS, Sampled},
    gain::GainMeter,
    sample::{EIGHTHS, SAME_SIZE, shadow_config},
};
use crate::{
    base::fingerprint,
    cache::{Cache, Config, Decision, Event, Kind, Scale, Victims},
    policy::Choice,
};

/// Memory is checked after this many sampled requests, and after any key longer than this.
const CHECK_EVERY: u64 = 256;
const LONG_KEY_BYTES: usize = 512;
/// After this many sampled requests the rate halves, to spare the processor...
const ENOUGH_REQUESTS: u64 = 50_000;
/// ...provided that the full-size shadow has this many residents.
const ENOUGH_RESIDENTS: usize = 1500;
/// With fewer residents than this, shadows that are over their budget rest instead.
const FEWEST_TO_HALVE: usize = 800;
/// The fixed memory of a policy in a member's small shadows.
const SMALL_MODEL_KIB: u32 = 256;

fn count(missed: &mut Amount, request: &Sampled, weight: f64) {
    add(missed, amount(request.access.size_bytes, request.access.fetch_ms), weight);
}

/// Shows a shadow one event, and returns whether that counts as its miss.
fn misses(shadow: &mut Cache, request: &Sampled) -> bool {
    if request.access.kind == Kind::Stored {
        shadow.renew(&request.access);
        return false;
    }
    let served = shadow.record(&request.access, &mut Victims::discarded());
    // A shadow that is still filling stands for one that began with what the real cache held.
    let is_inherited = !request.is_miss
        && served.decision == Decision::Store
        && !served.was_resident
        && !shadow.has_filled();
    served.decision != Decision::Hit && !is_inherited
}

impl Shadows {
    pub(super) fn simulate(&mut self, requests: &[Sampled]) {
        if self.caches.is_empty() {
            self.caches = self.build();
        }
        let mut steered_misses = [false; MAX_WAITING_REQUESTS];
        for (request, is_miss) in requests.iter().zip(&mut steered_misses) {
            *is_miss = misses(&mut self.caches[SAME_SIZE], request);
        }
        for which in 0..self.caches.len() {
            self.count_misses(which, requests, &steered_misses);
        }
        if let Some(meter) = &mut self.meter {
            let steered = &mut self.caches[SAME_SIZE];
            meter.simulate(requests, steered, &steered_misses);
            // A shadow's room and bytes are those of the sample.
            let score = std::mem::take(&mut meter.steered_score).scaled(self.scale.rate());
            steered.add_byte_score(meter.keeps_score_for(steered).then_some(score));
        }
        for request in requests {
            count(
                &mut self.tallies.missed_in_sample,
                request,
                request.weight * f64::from(request.is_miss),
            );
        }
        self.tallies.sampled_requests +=
            requests.iter().filter(|request| request.weight > 0.0).count() as u64;
        let is_check_due = self.caches[SAME_SIZE].stats().lifetime.requests % CHECK_EVERY
            < requests.len() as u64
            || requests.iter().any(|request| request.access.key.len() > LONG_KEY_BYTES);
        if is_check_due {
            self.keep_within_budgets();
        }
    }

    /// Runs one shadow, unless it is the one that has given `steered_misses`, and counts its misses.
    ///
    /// A shadow with a smaller sample of its own is counted by how it differs from that one.
    fn count_misses(&mut self, which: usize, requests: &[Sampled], steered_misses: &[bool]) {
        let cache = &mut self.caches[which];
        let scale = cache.scale();
        for (request, &is_steered_miss) in requests.iter().zip(steered_misses) {
            let Event { key, size_bytes, .. } = request.access;
            let own_weight = match scale.halvings > self.scale.halvings {
                true => scale.weight(fingerprint(key), self.real.charge(size_bytes)),
                false => Some(request.weight),
            };
            let mut weight = request.weight * f64::from(is_steered_miss);
            if let Some(own_weight) = own_weight.filter(|_| which != SAME_SIZE) {
                let more_misses = f64::from(misses(cache, request)) - f64::from(is_steered_miss);
                weight += if request.weight > 0.0 { own_weight * more_misses } else { 0.0 };
            }
            count(&mut self.tallies.shadows[which], request, weight);
        }
    }

    fn keep_within_budgets(&mut self) {
        if self.should_halve() {
            self.halve();
            self.allowance.grant_credit();
        } else if self.allowance.is_spent() {
            self.allowance.rest();
        }
        if self.is_of_member {
            self.halve_each_large_one();
        }
    }

    fn halve_each_large_one(&mut self) {
        for which in (0..self.caches.len()).filter(|&which| which != SAME_SIZE) {
            if self.caches[which].objects() > ENOUGH_RESIDENTS
                && let Some(scale) = self.halved(self.caches[which].scale().halvings)
            {
                self.scale.typical_bytes = scale.typical_bytes;
                self.caches[which].rescale(scale);
            }
        }
    }

    fn should_halve(&self) -> bool {
        let residents = self.caches[SAME_SIZE].objects();
        let has_seen_enough =
            self.tallies.sampled_requests - self.sampled_at_halving > ENOUGH_REQUESTS;
        has_seen_enough && residents >= ENOUGH_RESIDENTS
            || self.allowance.is_spent() && residents >= FEWEST_TO_HALVE
            || self.resident_memory_bytes() > self.resident_budget_bytes()
    }

    fn build(&self) -> Vec<Cache> {
        let real = shadow_config(&self.real);
        let sized = EIGHTHS.iter().map(|&eighths| (&real.policy, eighths));
        let all = sized.chain(self.rivals.iter().map(|policy| (policy, 8)));
        let shadow = |(which, (policy, eighths)): (usize, (&Choice, u64))| {
            let policy = match self.is_of_member && which != SAME_SIZE {
                true => policy.within_kib(SMALL_MODEL_KIB),
                false => policy.in_miniature(),
            };
            Cache::new(Config { policy, ..real.scaled(eighths, 8) })
        };
        all.enumerate().map(shadow).collect()
    }

    /// The scale after one more halving than this. All of a cache's scales agree on what is typical.
    fn halved(&self, halvings: u32) -> Option<Scale> {
        Scale { halvings, ..self.scale }.halved(|| {
            let totals = self.distinct.totals();
            let largest = &self.caches[EIGHTHS.len() - 1];
            let mean_bytes = totals.bytes.checked_div(totals.objects);
            self.real.charge(mean_bytes.unwrap_or(largest.used_bytes()))
        })
    }

    #[cold]
    fn halve(&mut self) {
        let Some(scale) = self.halved(self.scale.halvings) else { return };
        self.scale = scale;
        self.sampled_at_halving = self.tallies.sampled_requests;
        for cache in self.caches.iter_mut().filter(|cache| cache.scale().halvings < scale.halvings)
        {
            cache.rescale(scale);
        }
        if let Some(meter) = &mut self.meter {
            meter.rescale(scale);
        }
    }

    /// The part of the memory that halving shrinks.
    fn resident_memory_bytes(&self) -> u64 {
        let caches: u64 = self.caches.iter().map(Cache::resident_memory_bytes).sum();
        caches + self.meter.as_ref().map_or(0, GainMeter::memory_bytes)
    }

    /// What is left once models and histories are paid for, but at least a quarter.
    fn resident_budget_bytes(&self) -> u64 {
        let fixed: u64 = self.caches.iter().map(|cache| cache.config().policy.fixed_bytes()).sum();
        let budget_bytes = self.max_memory_bytes / if self.is_of_member { 2 } else { 1 };
        budget_bytes.saturating_sub(fixed).max(budget_bytes / 4)
    }
}

//! Reads the gain off a cache's shadows, and says whether steering loses.

use super::{Shadows, gain::Gain, sample::SAME_SIZE};
use crate::{
    cache::{Cache, ratio},
    trace::ProxyKind,
};

impl Shadows {
    /// `real` is the cache that these are the shadows of.
    pub fn gain(&self, real: &Cache) -> Gain {
        let fill = ratio(real.used_bytes() as f64, self.real.capacity_bytes as f64);
        let saving = match &self.meter {
            Some(meter) => {
                self.sample_caveat().map_or_else(|| meter.saving(fill, self.real.costs), Err)
            }
            None => Err("requests".into()),
        };
        let is_steering =
            self.meter.as_ref().map_or(!self.is_on_request, |meter| meter.is_steering);
        let has_stepped_back = real.has_stepped_back();
        Gain { is_steering, baseline: self.baseline_policy(), has_stepped_back, saving }
    }

    /// Passes on to the real cache what the baseline has shown: its lead in bytes, and whether to step back.
    /// `proxy` is the one that the baseline stands for, if that is known.
    pub fn steer(&mut self, real: &mut Cache, proxy: Option<ProxyKind>) {
        let is_guarded = self.is_guarded();
        let Some(meter) = &mut self.meter else { return real.resume_steering() };
        for baseline in meter.caches() {
            baseline.keep_expired(proxy.is_some_and(ProxyKind::keeps_expired));
        }
        let score = std::mem::take(&mut meter.real_score);
        real.add_byte_score(meter.keeps_score_for(real).then_some(score));
        match (is_guarded && meter.trial.has_stepped_back, real.has_stepped_back()) {
            (true, false) => real.step_back(&self.baseline_policy()),
            (false, true) => real.resume_steering(),
            _ => {}
        }
    }

    /// Whoever has picked a policy and named no baseline gets that policy, whatever it scores.
    fn is_guarded(&self) -> bool {
        match &self.baseline {
            Some(baseline) => *baseline != self.real.policy,
            None => self.real.policy.is_default(),
        }
    }

    fn sample_caveat(&self) -> Option<String> {
        let residents = self.caches.get(SAME_SIZE).map_or(0, Cache::objects);
        (self.scale.halvings > 0 && residents < super::curve::TRUSTED_RESIDENTS)
            .then(|| format!("a larger sample than {residents} objects; raise --shadow-memory"))
    }
}

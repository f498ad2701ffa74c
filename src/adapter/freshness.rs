//! How long a stored reply is of any use.
//!
//! A stale reply is still of use if the proxy may revalidate it or serve it stale. A reply for
//! which it can do neither has a TTL, after which it is the first to be evicted when room is
//! needed.

use crate::base::{Memo, fingerprint, tag, tag_of};

const KEYS_REMEMBERED: usize = 1 << 16;
/// Fetches in a row that must each bring a new version, before revalidating counts as hopeless.
const CHANGES_TO_BELIEVE: u8 = 2;
/// Proxies count in whole seconds.
const SLACK_MS: u64 = 1000;
/// After this many hits on replies that were thought to have expired, the proxy is taken to ignore
/// the headers.
const SURPRISES_TO_BELIEVE: u32 = 8;

/// What a proxy knows of one reply. Times are in seconds from when it was stored.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Freshness {
    /// `None` if the proxy works it out anew for each request.
    pub fresh_s: Option<u32>,
    /// How long it may be served stale after that. `None` is without limit.
    pub grace_s: Option<u32>,
    /// Stands for its `ETag` and `Last-Modified`, if the proxy would revalidate with them.
    pub version: Option<u32>,
}

impl Freshness {
    pub fn version_of(etag: &[u8], modified: Option<u64>) -> Option<u32> {
        (!etag.is_empty() || modified.is_some())
            .then(|| tag(fingerprint(etag) ^ modified.unwrap_or(0)))
    }
}

/// How long a unit is fresh and how long it is of use, in seconds from when it was stored.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Lifetime {
    fresh_s: u32,
    useful_s: u32,
}

impl Default for Lifetime {
    fn default() -> Self {
        Self { fresh_s: Self::ENDLESS, useful_s: Self::ENDLESS }
    }
}

impl Lifetime {
    const ENDLESS: u32 = u32::MAX;
    /// The lifetime of a Vary marker, which lasts as long as any variant of its URL.
    pub const OF_MARKER: Self = Self { fresh_s: Self::ENDLESS, useful_s: Self::ENDLESS - 1 };

    /// That of a unit which has not been read. It is endless in effect.
    pub const ASSUMED: Self = Self { fresh_s: Self::ENDLESS - 1, useful_s: Self::ENDLESS };

    pub fn is_marker(self) -> bool {
        self == Self::OF_MARKER
    }

    pub fn is_stale(self, age_ms: u64) -> bool {
        age_ms > 1000 * u64::from(self.fresh_s)
    }

    /// Its whole useful life, if that has an end.
    pub fn useful_ms(self) -> Option<u64> {
        (self.useful_s < Self::OF_MARKER.useful_s).then(|| (1000 * u64::from(self.useful_s)).max(1))
    }

    /// When the last of these units, each with its time of storing, stops being of use.
    pub fn last_end_ms(units: impl Iterator<Item = (u64, Self)>) -> Option<u64> {
        let mut own = units.filter(|&(_, life)| !life.is_marker());
        own.try_fold(None, |last: Option<u64>, (time_ms, life)| {
            Some(last.max(Some(time_ms.saturating_add(life.useful_ms()?))))
        })?
    }
}

#[derive(Clone, Copy, Default)]
struct ChangeHistory {
    version: u32,
    changes: u8,
}

/// Learns which keys change on every revalidation, and whether the proxy keeps to the headers at all.
#[derive(Default)]
pub struct FreshnessEstimator {
    histories: Memo<ChangeHistory>,
    surprises: u32,
}

impl FreshnessEstimator {
    /// The life of a reply that has just been fetched.
    pub fn of_fetched(&mut self, key: &[u8], freshness: Freshness) -> Lifetime {
        if let Some(version) = freshness.version {
            let changes = match self.histories.get(tag_of(key)) {
                Some(history) if history.version != version => history.changes.saturating_add(1),
                _ => 0,
            };
            self.histories.put(tag_of(key), ChangeHistory { version, changes }, KEYS_REMEMBERED);
        }
        self.of(key, freshness)
    }

    pub fn of(&self, key: &[u8], freshness: Freshness) -> Lifetime {
        let Freshness { fresh_s: Some(fresh_s), grace_s, version } = freshness else {
            return Lifetime::default();
        };
        let may_revalidate = version.is_some()
            && self
                .histories
                .get(tag_of(key))
                .is_none_or(|history| history.changes < CHANGES_TO_BELIEVE);
        let may_outlast_grace = may_revalidate || self.surprises >= SURPRISES_TO_BELIEVE;
        Lifetime {
            fresh_s: fresh_s.min(Lifetime::ASSUMED.fresh_s - 1),
            useful_s: match grace_s {
                Some(grace_s) if !may_outlast_grace => grace_s.saturating_add(fresh_s),
                _ => Lifetime::ENDLESS,
            },
        }
    }

    /// Takes note of a hit on a stale unit. Returns a new life, if it was thought to be of no use.
    pub fn hit_stale(&mut self, key: &[u8], life: Lifetime, age_ms: u64) -> Option<Lifetime> {
        let was_revalidated = life.is_stale(age_ms.saturating_sub(SLACK_MS))
            && self.histories.take(tag_of(key)).is_some();
        let is_surprise = age_ms > life.useful_ms()? + SLACK_MS;
        self.surprises = self.surprises.saturating_add((is_surprise && !was_revalidated).into());
        is_surprise.then_some(Lifetime { useful_s: Lifetime::ENDLESS, ..life })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BRIEF: Freshness = Freshness { fresh_s: Some(10), grace_s: Some(5), version: None };

    #[test]
    fn only_a_reply_that_cannot_be_revalidated_or_served_stale_has_an_end() {
        let useful = |freshness| FreshnessEstimator::default().of(b"k", freshness).useful_ms();
        assert_eq!(useful(BRIEF), Some(15_000));
        assert_eq!(useful(Freshness { version: Some(1), ..BRIEF }), None);
        assert_eq!(useful(Freshness { grace_s: None, ..BRIEF }), None);
        assert_eq!(useful(Freshness { fresh_s: None, ..BRIEF }), None);
    }

    #[test]
    fn a_reply_that_always_changes_has_an_end_until_it_stays_the_same() {
        let mut estimator = FreshnessEstimator::default();
        let fetch =
            |v| estimator.of_fetched(b"k", Freshness { version: Some(v), ..BRIEF }).useful_ms();
        assert_eq!([1, 2, 3, 3].map(fetch), [None, None, Some(15_000), None]);
    }

    #[test]
    fn a_proxy_that_overrides_expiry_is_believed() {
        let mut estimator = FreshnessEstimator::default();
        let life = estimator.of(b"k", BRIEF);
        for _ in 0..SURPRISES_TO_BELIEVE {
            assert_eq!(estimator.hit_stale(b"k", life, 60_000).unwrap().useful_ms(), None);
        }
        assert_eq!(estimator.of(b"other", BRIEF).useful_ms(), None);
    }
}

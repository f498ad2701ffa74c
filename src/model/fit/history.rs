//! Follows each of the real proxy's copies through its log.

use std::io;

use foldhash::{HashMap, HashSet};
use prefetch_index::prefetch_index;

use super::{
    repeat::{Evidence, Repeat},
    scales::{self, EvictionBucket},
    stated::Stated,
};
use crate::{
    cache::Cause,
    model::{
        note::{Given, Note},
        proxy::Model,
        purges::Purges,
        treatment::{Storing, Treatment},
    },
    proxy::Clock,
    trace::{Body, CacheStatus, Exchange, Request, Role, Seconds},
};

/// About this many objects have their hits kept.
const SAMPLED_OBJECTS: usize = 40_000;
/// The memory for a request is fetched so many lines before it.
const PREFETCHED: usize = 16;
/// Of the slices that one line covers.
const MAX_FOLLOWED_SLICES: usize = 256;
/// A hit this long after a stated lifetime is late. Proxies count in whole seconds.
const LATE_MS: u64 = 2000;
/// A line's time may be off by this much.
const JITTER_MS: u64 = 100;
/// Logged sizes may count headers, which differ by up to this much between two replies.
const HEADER_JITTER_BYTES: u32 = 16;

#[derive(Clone, Copy, Default, PartialEq)]
enum Origin {
    #[default]
    Unseen,
    /// It was there before the log began, so its age is unknown.
    Earlier,
    Fetched,
}

#[derive(Clone, Copy, Default)]
struct Copy {
    fetched_ms: u64,
    requested_ms: u64,
    /// The bytes that its member had stored by then.
    stored_by_fetch: u64,
    stored_by_request: u64,
    purges_before: u32,
    hits_since_fetch: u8,
    /// The misses that have gone toward the proxy's `min_uses`, and have stored nothing yet.
    uses: u8,
    origin: Origin,
}

pub struct History {
    /// By object.
    pub evidence: Vec<Evidence>,
    /// The misses that are not explained yet, and a sample of the hits.
    pub repeats: Vec<Repeat>,
    /// By line.
    pub notes: Vec<Note>,
    pub stated: Stated,
    /// What all members have stored.
    pub stored_bytes: f64,
    /// The errors and redirects of which the proxy has been seen to keep some.
    pub cached_statuses: HashSet<u16>,
}

struct Follower<'a> {
    model: &'a Model<'a>,
    history: History,
    /// First each object's plain copy in the first member, and then the others.
    copies: Vec<Copy>,
    other_copies: HashMap<(u32, u32, u16), u32>,
    /// The variants that any member has fetched. It is kept only for several members.
    fetched_variants: HashSet<(u32, u32)>,
    /// By member.
    stored_bytes: Vec<u64>,
    purges: Purges,
    now_ms: u64,
    /// Of 65,536.
    sampled_share: usize,
}

impl History {
    pub fn of(model: &Model) -> io::Result<Self> {
        let objects = model.spool.objects().len();
        let summary = model.spool.summary();
        let mut follower = Follower {
            model,
            history: Self {
                evidence: vec![Evidence::NOTHING; objects],
                repeats: Vec::with_capacity(
                    (summary.logged.requests - summary.logged.hits) as usize,
                ),
                stored_bytes: 0.0,
                notes: Vec::with_capacity(summary.lines as usize),
                stated: Stated::default(),
                cached_statuses: HashSet::default(),
            },
            copies: vec![Copy::default(); objects],
            other_copies: HashMap::default(),
            fetched_variants: HashSet::default(),
            stored_bytes: vec![0; model.members()],
            purges: Purges::default(),
            now_ms: 0,
            sampled_share: (SAMPLED_OBJECTS << 16) / objects.max(1),
        };
        model.spool.replay(|requests| {
            for (at, request) in requests.iter().enumerate() {
                if let Some(later) = requests.get(at + PREFETCHED) {
                    follower.prefetch(later);
                }
                let note = follower.follow(request);
                follower.history.notes.push(note);
            }
        })?;
        follower.history.stored_bytes =
            follower.stored_bytes.iter().map(|&bytes| bytes as f64).sum();
        Ok(follower.history)
    }
}

impl Follower<'_> {
    #[inline]
    fn prefetch(&self, request: &Request) {
        self.model.catalog.prefetch(std::slice::from_ref(request));
        prefetch_index(&self.copies, request.object as usize);
        prefetch_index(&self.history.evidence, request.object as usize);
    }

    fn follow(&mut self, request: &Request) -> Note {
        let exchange = request.exchange;
        let status = exchange.cache_status;
        self.now_ms = self.now_ms.max(request.event.time_ms);
        if exchange.role == Role::Purge {
            self.purges.add(request.event.key);
        }
        self.history.stated.has_any |= exchange.lifetime != Seconds::UNSTATED
            || exchange.is_passed()
            || status == CacheStatus::Reloaded;
        let treatment = self.model.treat(request);
        let object = self.model.catalog.leader(request.object);
        let obstacle = treatment.storing.obstacle().filter(|_| status != CacheStatus::Hit);
        let is_followed = (object as usize) < self.history.evidence.len()
            && !matches!(treatment.storing, Storing::AsLogged(_) | Storing::Passed(_));
        if !is_followed {
            let cause = obstacle.or((status != CacheStatus::Hit).then_some(Cause::FirstRequest));
            return Note { cause, ..Note::default() };
        }

        let version = self.note_version(object, request);
        let leaves_nothing = match treatment.storing {
            Storing::NotCreated(_) => status == CacheStatus::Miss,
            _ => obstacle.is_some(),
        };
        let (cause, given) = match status {
            CacheStatus::Unknown => (None, Given::Nothing),
            _ if leaves_nothing => (obstacle, Given::Nothing),
            _ => self.follow_copy(object, request, &treatment),
        };
        Note { cause, given, version }
    }

    fn note_version(&mut self, object: u32, Request { exchange, .. }: &Request) -> u8 {
        let Exchange { cache_status: status, etag, .. } = **exchange;
        let revalidates = self.model.spool.summary().with_status(CacheStatus::Revalidated) > 0;
        let evidence = &mut self.history.evidence[object as usize];
        evidence.status = exchange.status;
        evidence.has_etag |= etag != 0;
        if exchange.lifetime != Seconds::UNSTATED {
            evidence.stated = exchange.lifetime;
        }
        // Another member may still serve an older version.
        let is_current = !status.is_hit() || etag != 0 && self.stored_bytes.len() == 1;
        if is_current && (etag != 0 || exchange.body == Body::Whole) {
            let fingerprint = if etag == 0 { exchange.sent_bytes as u32 } else { etag };
            let jitter = if self.model.setup.logs_header_bytes() { HEADER_JITTER_BYTES } else { 0 };
            let differs = std::mem::replace(&mut evidence.fingerprint, fingerprint)
                .abs_diff(fingerprint)
                > jitter;
            let was_refused = etag == 0 && revalidates && status == CacheStatus::Expired;
            evidence.version = evidence.version.wrapping_add((differs || was_refused).into());
        }
        evidence.version
    }

    fn place_of(&mut self, object: u32, variant: u32, member: u16) -> usize {
        if variant == 0 && member == 0 {
            return object as usize;
        }
        let next = self.copies.len() as u32;
        let place = *self.other_copies.entry((object, variant, member)).or_insert(next);
        if place == next {
            self.copies.push(Copy::default());
        }
        place as usize
    }

    fn follow_copy(
        &mut self,
        object: u32,
        request: &Request,
        treatment: &Treatment,
    ) -> (Option<Cause>, Given) {
        let exchange = request.exchange;
        let status = exchange.cache_status;
        let member = self.model.member_of(exchange);
        let slice = treatment.slice_bytes.map_or(0, |bytes| exchange.range_start / bytes);
        let variant = treatment.variant.wrapping_add(slice as u32);
        let size_bytes = treatment.size_bytes.min(treatment.slice_bytes.unwrap_or(u64::MAX));
        let place = self.place_of(object, variant, member);
        let copy = self.copies[place];
        let min_uses = self.model.setup.min_uses;

        let evidence = &mut self.history.evidence[object as usize];
        let was_requested = std::mem::replace(&mut evidence.was_requested, true);
        evidence.was_found_expired |= status.found_expired();
        evidence.was_revalidated |= status == CacheStatus::Revalidated;
        if exchange.role == Role::Error && (status.is_hit() || status.found_expired()) {
            self.history.cached_statuses.insert(exchange.status);
        }
        let is_new_to_all =
            self.stored_bytes.len() == 1 || self.fetched_variants.insert((object, variant));
        let began_ms = self.now_ms.saturating_sub(exchange.took_ms.into());
        let is_refreshed_unseen = self.is_refreshed_unseen(&copy, request, treatment);

        let explained = |cause| (Some(cause), Given::Nothing);
        let outcome = match (copy.origin, status) {
            (Origin::Unseen, CacheStatus::Hit) => {
                self.history.evidence[object as usize].longest_hit_ms.get_or_insert(0);
                (None, Given::EarlierCopy)
            }
            (Origin::Unseen, CacheStatus::Revalidated) => {
                (Some(Cause::Revalidated), Given::EarlierCopy)
            }
            (Origin::Unseen, _) if status.found_expired() => {
                (Some(Cause::Expired), Given::EarlierCopy)
            }
            (Origin::Unseen, _) if !is_new_to_all => explained(Cause::OtherMember),
            (Origin::Unseen, _) if was_requested && treatment.variant != 0 => {
                explained(Cause::Variant)
            }
            (Origin::Unseen, _) => explained(Cause::FirstRequest),
            (_, CacheStatus::Reloaded) => (Some(Cause::Reloaded), Given::Miss),
            (_, CacheStatus::Miss) if copy.uses > 0 => explained(Cause::TooFewUses),
            (_, CacheStatus::Miss)
                if self.purges.have_named(request.event.key, copy.purges_before) =>
            {
                explained(Cause::Purged)
            }
            (Origin::Fetched, _)
                if status != CacheStatus::Hit && began_ms + 2 < copy.fetched_ms =>
            {
                explained(Cause::Concurrent)
            }
            _ if is_refreshed_unseen => (None, Given::Nothing),
            _ => {
                self.add_repeat(object, &copy, request, treatment, size_bytes);
                (None, Given::Nothing)
            }
        };

        let stored_bytes = &mut self.stored_bytes[usize::from(member)];
        let copy = &mut self.copies[place];
        copy.uses = match status {
            CacheStatus::Miss => ((u32::from(copy.uses) + 1) % min_uses.min(255)) as u8,
            _ => 0,
        };
        // The fetches of a crowd replace one another.
        if status == CacheStatus::Miss && copy.uses == 0 && outcome.0 != Some(Cause::Concurrent) {
            *stored_bytes = stored_bytes.wrapping_add(size_bytes);
        }
        if status != CacheStatus::Hit || copy.origin == Origin::Unseen || is_refreshed_unseen {
            let is_earlier = status == CacheStatus::Hit && !is_refreshed_unseen;
            copy.origin = if is_earlier { Origin::Earlier } else { Origin::Fetched };
            copy.fetched_ms = self.now_ms;
            copy.stored_by_fetch = *stored_bytes;
            copy.purges_before = self.purges.count;
            copy.hits_since_fetch = 0;
        }
        copy.hits_since_fetch =
            copy.hits_since_fetch.saturating_add((status == CacheStatus::Hit).into());
        copy.requested_ms = self.now_ms;
        copy.stored_by_request = *stored_bytes;
        if let Some(slice_bytes) = treatment.slice_bytes {
            let first = *copy;
            let end_bytes = exchange.range_start.saturating_add(exchange.sent_bytes);
            for later in (slice + 1..end_bytes.div_ceil(slice_bytes)).take(MAX_FOLLOWED_SLICES) {
                let place =
                    self.place_of(object, treatment.variant.wrapping_add(later as u32), member);
                self.follow_later_slice(place, &first, member, slice_bytes);
            }
        }
        outcome
    }

    /// A line has the status of its first slice alone. A later one is taken to have been fetched too, unless
    /// it has been requested since the first was fetched.
    fn follow_later_slice(&mut self, place: usize, first: &Copy, member: u16, slice_bytes: u64) {
        let stored_bytes = &mut self.stored_bytes[usize::from(member)];
        let copy = &mut self.copies[place];
        if first.origin == Origin::Fetched && copy.requested_ms < first.fetched_ms {
            *stored_bytes = stored_bytes.wrapping_add(slice_bytes);
            *copy = Copy {
                fetched_ms: self.now_ms,
                stored_by_fetch: *stored_bytes,
                hits_since_fetch: 0,
                ..*first
            };
        }
        copy.requested_ms = self.now_ms;
        copy.stored_by_request = *stored_bytes;
    }

    /// Whether a hit was on a copy in its grace, which the proxy has then fetched again with no line for it.
    fn is_refreshed_unseen(&self, copy: &Copy, request: &Request, treatment: &Treatment) -> bool {
        let exchange = request.exchange;
        let Some(lifetime_ms) = exchange.lifetime.ms() else { return false };
        let grace_ms = treatment.rule.grace_for_ms(exchange);
        let stale_for_ms = (self.now_ms - copy.fetched_ms).checked_sub(lifetime_ms);
        exchange.cache_status == CacheStatus::Hit
            && !self.model.setup.logs_stale()
            && grace_ms > 0
            && copy.origin != Origin::Unseen
            && stale_for_ms.is_some_and(|ms| ms <= grace_ms.saturating_add(LATE_MS))
    }

    fn add_repeat(
        &mut self,
        object: u32,
        copy: &Copy,
        request: &Request,
        treatment: &Treatment,
        size_bytes: u64,
    ) {
        let exchange = request.exchange;
        let is_hit = exchange.cache_status == CacheStatus::Hit;
        let clock = self.model.setup.clock;
        let age_ms = clock.age_ms(copy.fetched_ms, self.now_ms);
        // Each is given the benefit of the doubt, so that a lifetime which explains both can be found.
        let age_ms = match (is_hit, clock) {
            (true, Clock::UntilLastSecond) => age_ms + 1000,
            (true, _) => age_ms.saturating_sub(JITTER_MS * u64::from(clock == Clock::Exact)),
            (false, Clock::ThroughLastSecond) => age_ms,
            (false, _) => age_ms + JITTER_MS,
        };
        let saturated = |ms: u64| u32::try_from(ms).unwrap_or(u32::MAX);

        let evidence = &mut self.history.evidence[object as usize];
        if is_hit {
            evidence.last_hit_line = saturated(self.history.notes.len() as u64);
            evidence.longest_hit_ms = evidence.longest_hit_ms.max(Some(saturated(age_ms)));
        }
        if let Some(stated_ms) = evidence.stated.ms()
            && age_ms
                > stated_ms
                    + LATE_MS
                    + exchange.grace.ms().unwrap_or(0).max(treatment.rule.grace_ms.min(60_000))
        {
            self.history.stated.late.entry(stated_ms).or_default().count(is_hit);
            evidence.has_late_hit |= is_hit;
        }
        let is_sampled =
            ((object as usize).wrapping_mul(0x9E37_79B9) >> 8) % 65_536 < self.sampled_share;
        if is_hit && !is_sampled {
            return;
        }
        let stored_bytes = self.stored_bytes[usize::from(self.model.member_of(exchange))];
        let size = scales::size(size_bytes);
        let is_first_reuse = copy.hits_since_fetch == 0;
        self.history.repeats.push(Repeat {
            line: self.history.notes.len() as u64,
            object,
            age_ms: saturated(age_ms),
            age: scales::lifetime(age_ms),
            is_age_known: copy.origin == Origin::Fetched,
            idle_ms: saturated(self.now_ms - copy.requested_ms),
            bucket: EvictionBucket::new(
                stored_bytes.wrapping_sub(copy.stored_by_request),
                size,
                copy.hits_since_fetch,
            ),
            gap_since_fetch: scales::gap(stored_bytes.wrapping_sub(copy.stored_by_fetch)),
            size,
            status: exchange.cache_status,
            is_sampled,
            is_first_reuse,
            // A slow fetch is logged after the hits on a quicker one. Only nginx tells that from an expiry.
            follows_fetch_at_once: (is_first_reuse
                || self.model.setup.logs_stale() && exchange.cache_status == CacheStatus::Miss)
                && exchange.took_ms == 0
                && self.now_ms / 1000 <= copy.fetched_ms / 1000 + 1,
            follows_purge: self.purges.count > copy.purges_before,
        });
    }
}

//! What the log shows of each object, added up over its requests.

use std::{io, ops::ControlFlow};

use crate::{
    cache::Cause,
    model::{Entry, Lifetime, Model, Note},
    trace::{Body, CacheStatus, Exchange, Request, Role, Vary},
};

/// Logged sizes may count headers, which differ by up to this much between a hit and a miss.
const MAX_HEADER_JITTER: f32 = 128.0;
const MIN_HEADER_JITTER: f32 = 16.0;
const LINES_FOR_JITTER: usize = 1 << 20;

#[derive(Clone, Copy, Default)]
pub struct ObjectFacts {
    pub requests: u32,
    /// Fetches of a copy that had expired, and those of them that brought another size.
    pub expiries: u32,
    pub changed_expiries: u16,
    /// Replies whose size differed from the one before.
    pub size_changes: u16,
    /// The requests that the cache passed though their replies did not forbid storing.
    pub passes: u16,
    /// The first whole reply's size, if there was one.
    pub first_bytes: Option<f32>,
    last_bytes: f32,
    version: u8,
    /// Whether a request for it had a cookie, or a reply set one.
    pub has_users: bool,
    pub has_ranges: bool,
    pub varies_by_encoding: bool,
    pub is_public: bool,
    pub was_hit: bool,
    /// Some line does not mark it as uncacheable.
    pub was_cacheable: bool,
    pub may_be_private: bool,
    /// With no hit and no expiry in the log, a copy that is never fresh cannot be told from no copy.
    pub is_never_kept: bool,
}

/// Accesses, by what their lines show.
#[derive(Default)]
pub struct Counts {
    pub with_cookie: u64,
    pub passed_with_cookie: u64,
    pub with_etag: u64,
    pub varied_by_agent: u64,
    /// Those that vary by any header but `Accept-Encoding`.
    pub varied_otherwise: u64,
    /// The misses of a variant that varies by nothing but `Accept-Encoding`.
    pub missed_for_encoding: u64,
}

pub struct Facts {
    /// Only accesses are counted.
    pub objects: Vec<ObjectFacts>,
    /// Two sizes that differ by no more than this are the same.
    pub jitter_bytes: f32,
    pub counts: Counts,
}

/// This reply's own size, if it carried the whole object.
fn whole_bytes(Request { event, exchange, .. }: &Request) -> Option<f32> {
    match exchange.body {
        Body::Whole => Some(exchange.sent_bytes as f32),
        Body::Traced => Some(event.size_bytes as f32),
        _ => None,
    }
}

/// If the sizes of one URL often differ by a little, the log counts headers.
fn jitter_bytes(model: &Model) -> io::Result<f32> {
    let spool = model.spool;
    let mut differences = Vec::new();
    spool.replay_until(|requests| {
        let difference = |request: &Request| {
            Some(spool.objects().get(request.object as usize)?.bytes as f32 - whole_bytes(request)?)
        };
        differences
            .extend(requests.iter().filter_map(difference).filter(|&own| own <= MAX_HEADER_JITTER));
        if differences.len() < LINES_FOR_JITTER {
            ControlFlow::Continue(())
        } else {
            ControlFlow::Break(())
        }
    })?;
    differences.sort_unstable_by(f32::total_cmp);
    let usual = differences.get(differences.len() * 98 / 100).copied().unwrap_or(0.0);
    let least = if model.setup.logs_header_bytes() { MIN_HEADER_JITTER } else { 0.0 };
    Ok((1.5 * usual).clamp(least, MAX_HEADER_JITTER))
}

impl Counts {
    fn add(&mut self, exchange: &Exchange, cause: Option<Cause>, entry: &Entry) {
        let is_by_agent = exchange.vary == Vary::Agent || entry.varies_by_agent;
        let is_varied = is_by_agent || exchange.vary != Vary::Nothing;
        self.with_cookie += u64::from(exchange.has_cookie);
        self.passed_with_cookie += u64::from(exchange.has_cookie && cause == Some(Cause::Bypassed));
        self.with_etag += u64::from(exchange.etag != 0);
        self.varied_by_agent += u64::from(is_by_agent);
        self.varied_otherwise += u64::from(is_varied);
        self.missed_for_encoding +=
            u64::from(exchange.varies_by_encoding && !is_varied && cause == Some(Cause::Variant));
    }
}

impl Facts {
    pub fn of(model: &Model) -> io::Result<Self> {
        let objects = vec![ObjectFacts::default(); model.spool.objects().len()];
        let mut facts =
            Self { objects, jitter_bytes: jitter_bytes(model)?, counts: Counts::default() };
        let mut lines = 0..;
        model.spool.replay(|requests| {
            model.catalog.prefetch(requests);
            for request in requests {
                prefetch_index::prefetch_index(&facts.objects, request.object as usize);
            }
            for (request, line) in requests.iter().zip(&mut lines) {
                if request.exchange.role == Role::Access {
                    let entry = model.catalog.entry(request.object);
                    facts.count(request, model.note(line), entry.lifetime);
                    facts.counts.add(request.exchange, model.note(line).cause, entry);
                }
            }
        })?;
        for (number, object) in (0..).zip(&mut facts.objects) {
            let lifetime = model.catalog.entry(number).lifetime;
            let is_useless = matches!(lifetime, Lifetime::NeverKept | Lifetime::NeverFresh);
            object.is_never_kept =
                !object.was_hit && object.expiries == 0 && (!object.was_cacheable || is_useless);
        }
        Ok(facts)
    }

    fn count(&mut self, request: &Request, Note { cause, version, .. }: Note, lifetime: Lifetime) {
        let exchange = request.exchange;
        let jitter_bytes = self.jitter_bytes;
        let Some(object) = self.objects.get_mut(request.object as usize) else { return };
        let mut has_changed = false;
        if let Some(bytes) = whole_bytes(request) {
            has_changed =
                object.first_bytes.is_some() && (bytes - object.last_bytes).abs() > jitter_bytes;
            object.last_bytes = bytes;
            object.first_bytes.get_or_insert(bytes);
        }
        let has_new_etag = exchange.etag != 0 && object.requests > 0 && object.version != version;
        object.version = version;
        let has_expired = matches!(cause, Some(Cause::Expired | Cause::Revalidated))
            && (lifetime != Lifetime::NeverFresh || exchange.cache_status.found_expired());
        object.requests = object.requests.saturating_add(1);
        object.expiries += u32::from(has_expired);
        object.changed_expiries = object
            .changed_expiries
            .saturating_add((has_expired && (has_changed || has_new_etag)).into());
        object.size_changes = object.size_changes.saturating_add(has_changed.into());
        object.was_hit |= exchange.cache_status == CacheStatus::Hit;
        object.was_cacheable |= !exchange.is_passed() && !exchange.is_aborted_miss();
        object.may_be_private |= exchange.is_private;
        object.has_users |= exchange.has_cookie || exchange.sets_cookie;
        object.is_public |= exchange.is_public;
        object.has_ranges |= exchange.is_range();
        object.varies_by_encoding |= exchange.varies_by_encoding;
        object.passes = object.passes.saturating_add((cause == Some(Cause::Bypassed)).into());
    }

    pub fn differ(&self, a: f32, b: f32) -> bool {
        (a - b).abs() > self.jitter_bytes
    }
}

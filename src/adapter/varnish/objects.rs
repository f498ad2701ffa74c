//! Varnish's objects coming and going.
//!
//! An object is named by the id of the fetch that made it. The fetch has its size, and the request that
//! began the fetch has its name. Either may end first, and both may end after the object has gone.

use foldhash::{HashMap, HashSet};

use super::{
    name::{Name, Solver, builtin_input},
    records::{Ended, Fetch, Records, Request},
    vsl::Record,
};
use crate::{
    adapter::{Access, Feed, Id, Observation, Unit, ledger::Ledger},
    base::{Memo, now_ms, tag_of},
    cache::{Cause, Outcome},
};

/// What an object takes beyond its headers and body, and what headers take where they are not known.
const OVERHEAD_BYTES: u64 = 168;
const TYPICAL_HEADER_BYTES: u64 = 160;
/// File storage allocates headers and body apart, in pages.
const PAGE_BYTES: u64 = 4096;
const MAX_HALVES: usize = 65_536;
const IDS_REMEMBERED: usize = 1 << 18;
/// Varnish's default `shortlived`. An object with less to live may be in Transient.
const SHORT_LIVED_MS: u64 = 10_000;

/// The unit's variant, and the bytes that were hashed for it.
pub fn read_handle(ledger: &Ledger, id: Id) -> (u32, Option<Vec<u8>>) {
    match ledger.handle(id).and_then(<[u8]>::split_first_chunk) {
        Some((variant, input)) => {
            (u32::from_ne_bytes(*variant), (!input.is_empty()).then(|| input.into()))
        }
        None => (0, ledger.key(id).and_then(|key| builtin_input(&key))),
    }
}

/// Whether records are being read as they are written, or from what the log remembers.
#[derive(Clone, Copy, PartialEq)]
pub enum LogPosition {
    Live,
    Backlog,
}

enum Transaction {
    Request(Request),
    Fetch(u64, Fetch),
}

/// One reader's transactions that are still open.
#[derive(Default)]
pub struct Reader {
    records: Records,
    halves: HashMap<u64, Transaction>,
}

pub struct Objects {
    /// The storage to manage. By default, all but Transient.
    storage: Option<String>,
    pub is_paged: bool,
    solver: Solver,
    /// Objects that have gone, or are in another storage. A hit on one is no discovery.
    not_held: Memo<()>,
    /// The managed objects that are in Transient.
    overflowed: HashSet<Id>,
    /// What the latest fetch has shown of the VCL, until that is taken.
    pub vcl: Option<Vcl>,
}

/// The VCL in force, as a fetch shows it.
#[derive(Clone, Copy)]
pub struct Vcl {
    pub includes_ours: bool,
    pub lease_number: Option<u64>,
}

impl Objects {
    pub fn new(storage: Option<String>, is_paged: bool) -> Self {
        let (solver, not_held, overflowed) = Default::default();
        Self { storage, is_paged, solver, not_held, overflowed, vcl: None }
    }

    pub fn overflowed_bytes(&mut self, ledger: &Ledger) -> u64 {
        self.overflowed.retain(|&id| ledger.get(id).is_some());
        self.overflowed.iter().filter_map(|&id| ledger.get(id)).map(|unit| unit.size_bytes).sum()
    }

    pub fn forget(&mut self, id: u64) {
        self.not_held.put(tag_of(&id.to_le_bytes()), (), IDS_REMEMBERED);
    }

    fn is_forgotten(&self, id: u64) -> bool {
        self.not_held.get(tag_of(&id.to_le_bytes())).is_some()
    }

    /// For when Varnish has restarted, and numbers its objects anew.
    pub fn start_over(&mut self) {
        (self.not_held, self.overflowed) = Default::default();
    }

    #[inline]
    pub fn read(
        &mut self,
        reader: &mut Reader,
        record: Record,
        position: LogPosition,
        feed: &mut Feed,
    ) {
        let (first, half) = match reader.records.read(record) {
            None => return,
            // From 7.5 an object's removal may be logged before its cause, so it may be forgotten by now.
            Some(Ended::Nuked(id))
                if position == LogPosition::Live
                    && (self.storage.is_none() || !self.is_forgotten(id)) =>
            {
                self.forget(id);
                return feed.observe(Observation::Evicted(id.into(), Cause::Evicted));
            }
            Some(Ended::Gone(id) | Ended::Nuked(id)) => {
                self.forget(id);
                // The log does not tell a purge from an expiry. One that was found by a hit has no known age.
                let has_age = feed.ledger().get(id.into()).is_some_and(|unit| unit.time_ms > 0);
                let cause = if has_age { Cause::Purged } else { Cause::Expired };
                return feed.observe(Observation::Dropped(id.into(), cause));
            }
            Some(Ended::Fetch(id, fetch)) => {
                if position == LogPosition::Live {
                    self.vcl = Some(Vcl {
                        includes_ours: fetch.digest.is_some(),
                        lease_number: fetch.lease_number,
                    });
                }
                (fetch.first, Transaction::Fetch(id, fetch))
            }
            Some(Ended::Request(request)) => {
                if request.outcome != Some(Outcome::Miss) || request.fetch.is_none() {
                    self.served(&request, position, feed);
                }
                let Some(first) = request.fetch else { return };
                (first, Transaction::Request(request))
            }
        };
        match (half, reader.halves.remove(&first)) {
            (Transaction::Request(request), Some(Transaction::Fetch(id, fetch)))
            | (Transaction::Fetch(id, fetch), Some(Transaction::Request(request))) => {
                self.fetched(id, &fetch, &request, position, feed)
            }
            (half, _) => {
                if reader.halves.len() >= MAX_HALVES {
                    // The matching requests or fetches were lost when the log overran.
                    reader.halves.clear();
                }
                reader.halves.insert(first, half);
            }
        }
    }

    fn space(&self, header_bytes: u64, body_bytes: u64) -> u64 {
        let page = if self.is_paged { PAGE_BYTES } else { 1 };
        let parts = [OVERHEAD_BYTES.saturating_add(header_bytes), body_bytes];
        parts.into_iter().map(|bytes| bytes.min(1 << 48).next_multiple_of(page)).sum()
    }

    fn unit(&mut self, name: &Name, digest: Option<&[u8; 32]>, variant: u32) -> Unit {
        let (key, input) = (name.key(), self.solver.input(name, digest));
        let is_usual = variant == 0 && input == builtin_input(&key);
        let handle = (!is_usual)
            .then(|| [&variant.to_ne_bytes()[..], &input.unwrap_or_default()].concat().into());
        Unit { key: key.into(), varies: variant != 0, handle, ..Unit::default() }
    }

    /// A request that stored nothing itself.
    fn served(&mut self, request: &Request, position: LogPosition, feed: &mut Feed) {
        let Request { outcome: Some(outcome), is_own: false, .. } = *request else { return };
        let is_held = request.hit.is_some_and(|(id, _)| !self.is_forgotten(id));
        if let Some((id, SHORT_LIVED_MS..)) = request.hit
            && is_held
            && request.is_whole()
            && feed.ledger().get(id.into()).is_none()
        {
            let size_bytes = self.space(TYPICAL_HEADER_BYTES, request.body_bytes);
            let unit = Unit { size_bytes, ..self.unit(&request.name, None, 0) };
            feed.observe(Observation::Found(id.into(), unit));
        }
        if position == LogPosition::Live {
            let (key, size_bytes) =
                (request.name.key(), if request.is_whole() { request.body_bytes } else { 0 });
            let access = Access {
                sent_bytes: request.body_bytes,
                content_type: &request.content_type,
                ..Access::new(&key, outcome, size_bytes, now_ms())
            };
            let is_known =
                request.hit.is_some_and(|(id, _)| feed.ledger().get(id.into()).is_some());
            feed.observe(match outcome {
                Outcome::Hit if is_known => Observation::Request(access),
                Outcome::Hit => Observation::LooseHit(access),
                _ => Observation::Request(Access {
                    outcome: Outcome::Uncacheable,
                    size_bytes: request.body_bytes,
                    fetch_ms: request.fetch_ms,
                    cause: request.why_unstored(),
                    ..access
                }),
            });
        }
    }

    fn fetched(
        &mut self,
        id: u64,
        fetch: &Fetch,
        request: &Request,
        position: LogPosition,
        feed: &mut Feed,
    ) {
        if request.is_own {
            return;
        }
        let is_managed =
            |name: &String| self.storage.as_ref().map_or(name != "Transient", |only| name == only);
        let has_overflowed = fetch.has_overflowed
            && fetch.storage.as_ref().is_some_and(|(_, name)| name == "Transient");
        let is_kept = !fetch.is_uncacheable
            && (has_overflowed || fetch.storage.as_ref().is_some_and(|(_, name)| is_managed(name)));
        self.overflowed.extend((has_overflowed && is_kept).then_some(Id::from(id)));
        let mut unit = self.unit(&request.name, fetch.digest.as_ref(), fetch.variant());
        unit.size_bytes = self.space(fetch.header_bytes, fetch.body_bytes);
        unit.freshness = fetch.freshness();
        unit.time_ms = if position == LogPosition::Live {
            now_ms()
        } else {
            fetch.time_ms.saturating_sub(1000)
        };
        if position == LogPosition::Live && request.outcome == Some(Outcome::Miss) {
            let outcome = if is_kept { Outcome::Miss } else { Outcome::Uncacheable };
            let access = Access::new(&unit.key, outcome, fetch.body_bytes, unit.time_ms);
            feed.observe(Observation::Request(Access {
                sent_bytes: request.body_bytes,
                fetch_ms: request.fetch_ms,
                content_type: &request.content_type,
                cause: request.why_unstored().filter(|_| !is_kept),
                ..access
            }));
        }
        // A new copy replaces a stale one, and the log does not say so.
        let is_stale = |other: &Id| {
            read_handle(feed.ledger(), *other).0 == fetch.variant() && *other != id.into()
        };
        let older = feed.ledger().units_of(&unit.key).filter(|other| {
            position == LogPosition::Live || (1..=unit.time_ms).contains(&other.time_ms)
        });
        let hit = request.hit.map(|(id, _)| id.into());
        let replaced: Vec<Id> = older.map(|other| other.id).filter(is_stale).chain(hit).collect();
        if position == LogPosition::Backlog && self.is_forgotten(id) {
            return;
        } else if !is_kept || self.is_forgotten(id) {
            self.forget(id);
            feed.observe(Observation::Released(id.into()));
        } else if position == LogPosition::Backlog {
            feed.observe(Observation::Found(id.into(), unit));
        } else if request.outcome == Some(Outcome::Miss) {
            feed.observe(Observation::Stored(id.into(), unit));
        } else {
            feed.observe(Observation::Refreshed(id.into(), unit));
        }
        if fetch.storage.is_none() {
            return;
        }
        for old in replaced {
            self.forget(old as u64);
            feed.observe(Observation::Released(old));
        }
    }
}

//! The events that the service has not been sent yet.
//!
//! A change to the store is queued as its key alone. What is sent is the key's state at the time of
//! sending, so no delay can put a store and a removal out of order.

use std::collections::VecDeque;

use bytes::Bytes;
use foldhash::HashSet;

use crate::{
    adapter::{ledger::Ledger, observation::Key},
    cache::{self, Cause},
    client,
    proto::{Event, Kind, Object},
};

/// Past this many, the oldest events are dropped or reading pauses.
const MAX_EVENTS: usize = 100_000;

pub fn is_sendable(key: &[u8], size_bytes: u64, time_ms: u64) -> bool {
    cache::Event { time_ms, ..cache::Event::access(key, size_bytes) }.check().is_ok()
}

enum Item {
    Access(Event),
    /// `cause` is why the key has left, if it has by the time of sending.
    Change {
        key: Key,
        fetch_ms: u32,
        cause: Cause,
        time_ms: u64,
    },
}

/// What becomes of changes to the store. Accesses are always queued.
#[derive(Default)]
enum Changes {
    /// They are left to the next `Sync`.
    #[default]
    Withheld,
    /// A `Sync` is under way, and may have listed these keys before they changed.
    Noted(HashSet<Key>),
    Announced,
}

#[derive(Default)]
pub struct Outbox {
    queue: VecDeque<Item>,
    changes: Changes,
    /// How many items at the front remove keys that the last `Sync` listed.
    corrections: usize,
    /// The time of the latest access, on the proxy's clock.
    pub time_ms: u64,
    pub dropped_events: u64,
}

impl Outbox {
    pub fn len(&self) -> usize {
        self.queue.len()
    }

    pub fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    pub fn has_backlog(&self) -> bool {
        self.queue.len() > MAX_EVENTS / 25
    }

    pub fn is_full(&self) -> bool {
        self.queue.len() >= MAX_EVENTS
    }

    /// Whether the batches taken so far have told the service of every removal.
    pub fn is_caught_up(&self) -> bool {
        matches!(self.changes, Changes::Announced) && self.corrections == 0
    }

    pub fn access(&mut self, event: Event) {
        if self.is_full() && !matches!(self.changes, Changes::Announced) {
            self.queue.pop_front();
            self.dropped_events += 1;
        }
        self.time_ms = self.time_ms.max(event.time_unix_ms);
        self.queue.push_back(Item::Access(event));
    }

    pub fn change(&mut self, key: Key, fetch_ms: u32) {
        self.push_change(key, fetch_ms, Cause::Evicted);
    }

    /// A change that may leave the key with no unit.
    pub fn removal(&mut self, key: Key, cause: Cause) {
        self.push_change(key, 0, cause);
    }

    fn push_change(&mut self, key: Key, fetch_ms: u32, cause: Cause) {
        match &mut self.changes {
            _ if !is_sendable(&key, 0, 0) => {}
            Changes::Withheld => {}
            Changes::Noted(keys) => _ = keys.insert(key),
            Changes::Announced => {
                self.queue.push_back(Item::Change { key, fetch_ms, cause, time_ms: self.time_ms });
            }
        }
    }

    pub fn withhold_changes(&mut self) {
        self.queue.retain(|item| matches!(item, Item::Access(_)));
        (self.changes, self.corrections) = (Changes::Withheld, 0);
    }

    pub fn note_changes(&mut self) {
        self.changes = Changes::Noted(HashSet::default());
    }

    /// Queues the changes that were noted. Removals go first, so that nothing is evicted in their place.
    pub fn announce_changes(&mut self, ledger: &Ledger) {
        let Changes::Noted(keys) = std::mem::replace(&mut self.changes, Changes::Announced) else {
            return;
        };
        let mut keys = Vec::from_iter(keys);
        keys.sort_unstable();
        for key in keys {
            if ledger.units_of(&key).next().is_some() {
                self.change(key, 0);
            } else {
                // The clock stays where it is, since older accesses may follow.
                let time_ms = self.queue.front().map_or(self.time_ms, Item::time_ms);
                self.queue.push_front(Item::Change {
                    key,
                    fetch_ms: 0,
                    cause: Cause::Evicted,
                    time_ms,
                });
                self.corrections += 1;
            }
        }
    }

    pub fn take_batch(&mut self, ledger: &Ledger, now_ms: u64) -> Vec<Event> {
        let items = std::iter::from_fn(|| self.queue.pop_front());
        let batch = client::take_batch(&mut items.map(|item| item.into_event(ledger, now_ms)));
        self.corrections = self.corrections.saturating_sub(batch.len());
        batch
    }
}

impl Item {
    fn time_ms(&self) -> u64 {
        match self {
            Self::Access(event) => event.time_unix_ms,
            Self::Change { time_ms, .. } => *time_ms,
        }
    }

    fn into_event(self, ledger: &Ledger, now_ms: u64) -> Event {
        let (key, fetch_time_ms, cause, time_unix_ms) = match self {
            Self::Access(event) => return event,
            Self::Change { key, fetch_ms, cause, time_ms } => (key, fetch_ms, cause, time_ms),
        };
        let event = Event { time_unix_ms, fetch_time_ms, ..Event::default() };
        match ledger.object(&key, now_ms) {
            Some(Object { key, size_bytes, ttl_ms, .. }) => {
                Event { kind: Kind::Stored.into(), key, size_bytes, ttl_ms, ..event }
            }
            None => Event {
                kind: Kind::Removed.into(),
                key: Bytes::copy_from_slice(&key),
                cause: cause.number(),
                ..event
            },
        }
    }
}

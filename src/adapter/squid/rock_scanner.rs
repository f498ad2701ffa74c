//! Goes round the tables of rock stores, a chunk in each turn, to find what Squid does not log.

use super::{
    directory::{Directory, unit_id},
    rock::Anchor,
};
use crate::{
    adapter::{Id, Ledger, Unit},
    base::{Memo, tag},
};

/// Requests to free one entry, after which it is left for Squid to overwrite.
const MAX_ATTEMPTS: u8 = 3;
const ENTRIES_REMEMBERED: usize = 1 << 14;

#[derive(Default)]
pub struct RockScanner {
    directory: usize,
    chunk: u32,
    /// Entries that have been evicted, and whose slots may not be free yet.
    marked: Vec<Id>,
    attempts: Memo<u8>,
    /// The space of the marked entries in the round under way, and in the last.
    round_bytes: u64,
    pub marked_bytes: u64,
}

pub fn anchor_of(directories: &[Directory], id: Id) -> Option<Anchor> {
    directories.get((id >> 32) as usize)?.rock()?.anchor(id as u32)
}

impl RockScanner {
    /// The units in the next chunk that are not as the ledger has them.
    pub fn differences(&mut self, directories: &[Directory], ledger: &Ledger) -> Vec<Id> {
        let rock = directories.get(self.directory).and_then(Directory::rock);
        let Some((rock, numbers)) = rock.and_then(|rock| Some((rock, rock.chunk(self.chunk)?)))
        else {
            (self.directory, self.chunk) = ((self.directory + 1) % directories.len().max(1), 0);
            if self.directory == 0 {
                self.marked_bytes = std::mem::take(&mut self.round_bytes);
            }
            return Vec::new();
        };
        self.chunk += 1;
        let mut differing = Vec::new();
        for (anchor, number) in
            rock.anchors(numbers.clone()).unwrap_or_default().into_iter().zip(numbers)
        {
            let id = unit_id(self.directory, number);
            let (marked, live) = anchor.map_or((None, None), |anchor| {
                if anchor.is_marked {
                    (Some(anchor.size_bytes), None)
                } else {
                    (None, Some(anchor.size_bytes))
                }
            });
            if ledger.get(id).map(|unit| unit.size_bytes) != live {
                differing.push(id);
            }
            if let Some(size_bytes) = marked {
                self.marked.push(id);
                self.round_bytes = self.round_bytes.saturating_add(ledger.space(size_bytes));
            }
        }
        differing
    }

    pub fn note_marked(&mut self, id: Id) {
        self.marked.push(id);
    }

    /// Squid only marks an entry that is in use, and frees its slots when asked again. These are due.
    pub fn take_freeable(&mut self, directories: &[Directory]) -> Vec<Unit> {
        let freeable = |id: Id| {
            let anchor = anchor_of(directories, id)
                .filter(|anchor| anchor.is_marked && !anchor.has_readers)?;
            let name = tag(anchor.store_key as u64 ^ u64::from(anchor.first_slot).rotate_right(24));
            let attempts = self.attempts.get_or_default(name, ENTRIES_REMEMBERED);
            *attempts = attempts.saturating_add(1);
            if *attempts > MAX_ATTEMPTS {
                return None;
            }
            let rock = directories[(id >> 32) as usize].rock()?;
            Some(rock.read(&anchor).ok()??.unit)
        };
        std::mem::take(&mut self.marked).into_iter().filter_map(freeable).collect()
    }
}

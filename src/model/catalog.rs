//! What is known of each object of a log: its cache key, its rule, and how long it is kept.

use std::{io, ops::Range};

use foldhash::HashMap;

use crate::{
    base::fingerprint,
    trace::{Request, Role, Spool},
};

const NO_GROUP: u32 = u32::MAX;

/// How long an object is fresh once it has been fetched.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Lifetime {
    Endless,
    Ms(u32),
    NeverKept,
    /// It is stored, but each request must ask the origin.
    NeverFresh,
}

#[derive(Debug, Clone, Copy)]
pub struct Entry {
    group: u32,
    /// Its place in the set-up's rules.
    pub rule: u16,
    pub lifetime: Lifetime,
    /// Whether its replies state that lifetime. One that is inferred from hits includes any grace.
    pub has_stated_lifetime: bool,
    pub has_validator: bool,
    /// The log shows this of it, although no `Vary` is logged.
    pub varies_by_agent: bool,
    /// Every purge removes it, whatever URL that names.
    pub is_purged_with_all: bool,
    /// It has been given another lifetime, so the expiries in the log do not apply.
    pub has_new_lifetime: bool,
    /// It is to be kept, whatever its replies say.
    pub is_forced: bool,
    /// A crawler has been told to stay away from it.
    pub is_disallowed: bool,
}

/// Objects that have one cache key.
#[derive(Clone)]
struct Group {
    key: Range<usize>,
    /// The one with the most requests.
    leader: u32,
    /// The smallest of their sizes.
    least_bytes: u64,
}

#[derive(Clone, Default)]
pub struct Catalog {
    /// Empty until anything is known.
    entries: Vec<Entry>,
    groups: Vec<Group>,
    group_keys: Vec<u8>,
}

impl Entry {
    const UNKNOWN: Self = Self {
        group: NO_GROUP,
        rule: 0,
        lifetime: Lifetime::Endless,
        has_stated_lifetime: false,
        has_validator: false,
        varies_by_agent: false,
        is_purged_with_all: false,
        has_new_lifetime: false,
        is_forced: false,
        is_disallowed: false,
    };
}

impl Catalog {
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    #[inline]
    pub fn entry(&self, object: u32) -> &Entry {
        self.entries.get(object as usize).unwrap_or(&Entry::UNKNOWN)
    }

    pub fn entries(&self) -> &[Entry] {
        &self.entries
    }

    pub fn entries_mut(&mut self, spool: &Spool) -> &mut [Entry] {
        self.entries.resize(spool.objects().len(), Entry::UNKNOWN);
        &mut self.entries
    }

    #[inline]
    pub fn prefetch(&self, requests: &[Request]) {
        for request in requests {
            prefetch_index::prefetch_index(&self.entries, request.object as usize);
        }
    }

    #[inline]
    fn group(&self, object: u32) -> Option<&Group> {
        self.groups.get(self.entry(object).group as usize)
    }

    /// The object that stands for all those with this one's cache key.
    #[inline]
    pub fn leader(&self, object: u32) -> u32 {
        self.group(object).map_or(object, |group| group.leader)
    }

    #[inline]
    pub fn key<'a>(&'a self, object: u32, logged_key: &'a [u8]) -> &'a [u8] {
        self.group(object).map_or(logged_key, |group| &self.group_keys[group.key.clone()])
    }

    /// The size of the smallest object with this one's cache key, if there are several.
    #[inline]
    pub fn least_bytes(&self, object: u32) -> Option<u64> {
        self.group(object).map(|group| group.least_bytes).filter(|&bytes| bytes < u64::MAX)
    }

    /// The objects that have accesses, less those that are stored as another.
    pub fn distinct_keys(&self, spool: &Spool) -> u64 {
        let objects = (0..).zip(spool.objects());
        let merged = objects
            .filter(|&(number, own)| own.role == Role::Access && self.leader(number) != number);
        spool.summary().objects - merged.count() as u64
    }

    /// Changes each cache key. `rewrite` is given an object's number and its key, and appends the new one.
    pub fn rekey(
        &mut self,
        spool: &Spool,
        mut rewrite: impl FnMut(usize, &[u8], &mut Vec<u8>),
    ) -> io::Result<()> {
        let objects = spool.objects();
        let mut first_by_key: HashMap<u64, u32> = HashMap::default();
        let mut group_of = vec![NO_GROUP; objects.len()];
        let mut groups: Vec<Group> = Vec::new();
        let mut group_keys = Vec::new();
        let mut key = Vec::new();
        spool.for_each_key(|object, logged_key| {
            key.clear();
            rewrite(object, self.key(object as u32, logged_key), &mut key);
            let first = *first_by_key.entry(fingerprint(&key)).or_insert(object as u32) as usize;
            if first == object || key.is_empty() {
                return;
            }
            if group_of[first] == NO_GROUP {
                group_of[first] = groups.len() as u32;
                let start = group_keys.len();
                group_keys.extend(key.iter().take(crate::cache::MAX_KEY_BYTES));
                groups.push(Group {
                    key: start..group_keys.len(),
                    leader: first as u32,
                    least_bytes: u64::MAX,
                });
            }
            group_of[object] = group_of[first];
        })?;
        for (number, (object, &group)) in objects.iter().zip(&group_of).enumerate() {
            let Some(group) = groups.get_mut(group as usize) else { continue };
            if object.requests > objects[group.leader as usize].requests {
                group.leader = number as u32;
            }
            if object.bytes > 0 {
                group.least_bytes = group.least_bytes.min(object.bytes);
            }
        }
        for (entry, group) in self.entries_mut(spool).iter_mut().zip(group_of) {
            entry.group = group;
        }
        self.groups = groups;
        self.group_keys = group_keys;
        Ok(())
    }

    /// Whether an object that never repeats can be kept is only drawn by chance. Where a group has no
    /// others, its majority decides, so that one draw does not speak for a popular object.
    pub fn vote_on_keeping(&mut self, spool: &Spool) {
        let mut votes = vec![0_i64; self.groups.len()];
        for entry in &self.entries {
            if let Some(votes) = votes.get_mut(entry.group as usize) {
                *votes += if entry.lifetime == Lifetime::NeverKept { -1 } else { 1 };
            }
        }
        for (group, votes) in self.groups.iter().zip(votes) {
            let leader = group.leader as usize;
            let lifetime = &mut self.entries[leader].lifetime;
            match *lifetime {
                _ if spool.objects()[leader].requests > 1 => {}
                _ if votes < 0 => *lifetime = Lifetime::NeverKept,
                Lifetime::NeverKept => *lifetime = Lifetime::Endless,
                _ => {}
            }
        }
    }

    /// Gives each object what is known of its group's leader.
    pub fn follow_leaders(&mut self) {
        for object in 0..self.entries.len() {
            let leader = self.entries[self.leader(object as u32) as usize];
            self.entries[object] = Entry { rule: self.entries[object].rule, ..leader };
        }
    }
}

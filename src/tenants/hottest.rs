//! The keys that some caches would keep longest, for warming another.

use std::sync::Arc;

use bytes::Bytes;
use foldhash::HashSet;

use super::{Error, Handle};
use crate::{base::fingerprint, policy::Slot};

/// The places that are read from a cache while it is locked once.
const PLACES_AT_ONCE: usize = 1024;

/// Keys and sizes, best first. A key's rank is the best that any of the caches gives it.
///
/// Ranks, unlike scores, can be compared between policies. Each cache is ranked once, and its keys are
/// read as they are wanted. So one that has come since may stand in the place of one that has left.
pub struct Hottest {
    /// Each cache's residents, with the best last.
    ranked: Vec<(Arc<Handle>, Vec<Slot>)>,
    /// What has been read and not yet given, with the best last.
    ready: Vec<(Bytes, u64)>,
    given: HashSet<u64>,
    /// What the sizes may still add up to. An object that is too large for it is passed over.
    bytes_left: u64,
}

impl Hottest {
    pub fn new(caches: &[Arc<Handle>], max_bytes: u64, wall_ms: u64) -> Result<Self, Error> {
        // A cache whose adapter is silent only knows what used to be popular.
        let is_heard =
            |handle: &&Arc<Handle>| handle.presence().is_none_or(|own| !own.is_silent(wall_ms));
        let has_heard = caches.iter().any(|handle| is_heard(&handle));
        let mut ranked = Vec::new();
        for handle in caches.iter().filter(|handle| is_heard(handle) || !has_heard) {
            let slots = handle.lock().read(|managed| {
                let now_ms = managed.cache().time_at(managed.clock().wall(wall_ms));
                Ok(managed.cache().fit_to_serve(now_ms))
            });
            // A member may leave meanwhile.
            if caches.len() == 1 || !matches!(slots, Err(Error::NotFound(_))) {
                ranked.push((handle.clone(), slots?));
            }
        }
        Ok(Self { ranked, ready: Vec::new(), given: HashSet::default(), bytes_left: max_bytes })
    }

    fn read_on(&mut self) {
        let mut placed = Vec::new();
        for (handle, slots) in &mut self.ranked {
            let best = slots.split_off(slots.len().saturating_sub(PLACES_AT_ONCE));
            // A cache that has been deleted has no more keys.
            let _ = handle.lock().read(|managed| {
                for (place, &slot) in best.iter().rev().enumerate() {
                    if let Some((key, object)) = managed.cache().resident_in(slot) {
                        placed.push((place, Bytes::copy_from_slice(&key), object.size_bytes));
                    }
                }
                Ok(())
            });
        }
        self.ranked.retain(|(_, slots)| !slots.is_empty());
        placed.sort_unstable();
        self.ready = placed.into_iter().rev().map(|(_, key, size)| (key, size)).collect();
    }
}

impl Iterator for Hottest {
    type Item = (Bytes, u64);

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            match self.ready.pop() {
                Some((key, size))
                    if size <= self.bytes_left && self.given.insert(fingerprint(&key)) =>
                {
                    self.bytes_left -= size;
                    return Some((key, size));
                }
                Some(_) => {}
                None if self.ranked.is_empty() => return None,
                None => self.read_on(),
            }
        }
    }
}

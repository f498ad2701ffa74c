//! The keys that some caches would keep longest, for warming another.

use std::{collections::HashMap, sync::Arc};

use bytes::Bytes;

use super::{Error, Handle};

/// The most keys, and the most that their objects' sizes may add up to.
#[derive(Clone, Copy)]
pub struct Limits {
    pub keys: usize,
    pub bytes: u64,
}

impl Limits {
    /// The leading objects within the limits. One that is too large for what is left is passed over.
    fn apply<K>(self, objects: impl Iterator<Item = (K, u64)>) -> impl Iterator<Item = (K, u64)> {
        let mut left = self.bytes;
        let fits =
            move |(_, size): &(K, u64)| left.checked_sub(*size).map(|rest| left = rest).is_some();
        objects.filter(fits).take(self.keys)
    }
}

/// Keys and sizes, best first. A key's rank is the best that any of the caches gives it.
///
/// Ranks, unlike scores, can be compared between policies. One cache is locked at a time.
pub fn hottest(
    caches: &[Arc<Handle>],
    limits: Limits,
    wall_ms: u64,
) -> Result<Vec<(Bytes, u64)>, Error> {
    // A cache whose adapter is silent only knows what used to be popular.
    let is_heard =
        |handle: &&Arc<Handle>| handle.presence().is_none_or(|own| !own.is_silent(wall_ms));
    let has_heard = caches.iter().any(|handle| is_heard(&handle));
    let mut best: HashMap<Bytes, (usize, u64)> = HashMap::new();
    for handle in caches.iter().filter(|handle| is_heard(handle) || !has_heard) {
        let listed = handle.lock().read(|managed| {
            let objects =
                managed.cache().hottest(managed.cache().time_at(managed.clock().wall(wall_ms)));
            for (place, (key, size_bytes)) in limits.apply(objects).enumerate() {
                match best.get_mut(&*key) {
                    Some(known) => *known = (*known).min((place, size_bytes)),
                    None => _ = best.insert(Bytes::copy_from_slice(&key), (place, size_bytes)),
                }
            }
            Ok(())
        });
        // A member may leave meanwhile.
        if caches.len() == 1 || !matches!(listed, Err(Error::NotFound(_))) {
            listed?;
        }
    }
    let mut merged: Vec<_> =
        best.into_iter().map(|(key, (place, size))| (place, key, size)).collect();
    merged.sort_unstable();
    Ok(limits.apply(merged.into_iter().map(|(_, key, size)| (key, size))).collect())
}

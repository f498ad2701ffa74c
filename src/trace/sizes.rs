//! The size of each object, from the replies so far. Logged bytes are not an object's size.

use foldhash::HashMap;

use crate::base::fingerprint;

/// Keys whose sizes are remembered, in each of two generations: about 250 MiB in all.
const GENERATION: usize = 3_500_000;

/// What a line shows of its object's size.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Sizing {
    /// The size is as logged, and needs no memory of earlier lines.
    AsLogged,
    Whole,
    /// Only a range's. This many bytes at the end of the key name that range.
    Range(u32),
    Unknown,
}

#[derive(Clone, Copy, Default)]
pub struct Known {
    pub size_bytes: u64,
    pub fetch_ms: u32,
}

/// The largest size and the last fetch time of each recent key.
#[derive(Default)]
pub struct Sizes {
    young: HashMap<u64, Known>,
    old: HashMap<u64, Known>,
}

impl Sizes {
    /// Looks up lines that are coming, in a loop so short that its waits for memory overlap.
    #[inline]
    pub fn prefetch(&self, keys: impl Iterator<Item = u64>) {
        for key in keys {
            std::hint::black_box(self.young.get(&key).copied());
        }
    }

    /// The key and what is known of its object. `hash` is that of the key without any range.
    #[inline]
    pub fn object<'a>(
        &mut self,
        key: &'a [u8],
        hash: u64,
        sizing: Sizing,
        logged: Known,
    ) -> Option<(&'a [u8], Known)> {
        match sizing {
            Sizing::AsLogged => Some((key, logged)),
            Sizing::Whole => Some((key, self.learn(hash, logged))),
            Sizing::Unknown => Some((key, self.recall(hash)?)),
            Sizing::Range(len) => Some(match self.recall(hash) {
                Some(whole) => (&key[..key.len() - len as usize], whole),
                None => (key, self.learn(fingerprint(key), logged)),
            }),
        }
    }

    #[inline]
    fn learn(&mut self, hash: u64, logged: Known) -> Known {
        if self.young.len() >= GENERATION {
            self.old = std::mem::take(&mut self.young);
        }
        let known = self
            .young
            .entry(hash)
            .or_insert_with(|| self.old.get(&hash).copied().unwrap_or_default());
        known.size_bytes = known.size_bytes.max(logged.size_bytes);
        known.fetch_ms = if logged.fetch_ms > 0 { logged.fetch_ms } else { known.fetch_ms };
        *known
    }

    fn recall(&mut self, hash: u64) -> Option<Known> {
        (self.young.contains_key(&hash) || self.old.contains_key(&hash))
            .then(|| self.learn(hash, Known::default()))
    }
}

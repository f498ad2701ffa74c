//! What comes out of a cache: the objects that its client must delete.

use std::num::NonZeroU32;

use serde::{Deserialize, Serialize};

/// Why an object left.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reason {
    /// The policy chose it to make room.
    Capacity,
    Expired,
    /// A proxy stored it, but the policy would not have.
    Bypassed,
    TooLarge,
    /// The client said that it is gone, or asked for it to go.
    Removed,
    /// A `Sync` did not list it.
    Synced,
}

impl Reason {
    pub const ALL: [Self; 6] = [
        Self::Capacity,
        Self::Expired,
        Self::Bypassed,
        Self::TooLarge,
        Self::Removed,
        Self::Synced,
    ];

    pub fn name(self) -> &'static str {
        ["capacity", "expired", "bypassed", "too_large", "removed", "synced"][self as usize]
    }
}

/// A resident that has left, whether or not its client had to be told.
#[derive(Debug, Clone, Copy)]
pub struct Departure {
    /// Its key's name in a `Memo`.
    pub tag: u32,
    pub reason: Reason,
    pub expires_ms: Option<u64>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Victim<'a> {
    pub key: &'a [u8],
    pub size_bytes: u64,
    pub reason: Reason,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
struct Listed {
    start: usize,
    end: usize,
    size_bytes: u64,
    hash: u32,
    /// The place of the last victim before it in its chain.
    #[serde(skip)]
    earlier: Option<NonZeroU32>,
    /// `None` once the key has been stored again.
    reason: Option<Reason>,
}

/// The victims of one batch: each key once, and none that is resident when the batch ends.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Victims {
    #[serde(with = "serde_bytes")]
    keys: Vec<u8>,
    listed: Vec<Listed>,
    /// Hash chains over the list: by the low bits of a hash, the position of the latest victim,
    /// counted from 1.
    #[serde(skip)]
    chains: Vec<Option<NonZeroU32>>,
    /// How many victims to make room for, once there is one.
    #[serde(skip)]
    expected: usize,
    /// Bytes that the response may still grow by. `None` keeps no list at all.
    bytes_left: Option<usize>,
    /// Victims are waiting that did not fit.
    pub more: bool,
}

impl Victims {
    /// An upper bound on a victim's encoding, beyond its key.
    const FRAMING_BYTES: usize = 20;
    const CHAINS_PER_VICTIM: usize = 8;

    /// A list that stops growing near `bytes`. It may overshoot by one victim.
    pub fn within(bytes: usize) -> Self {
        Self { bytes_left: Some(bytes), ..Self::discarded() }
    }

    /// For a simulation, which has no client to tell.
    pub fn discarded() -> Self {
        let (keys, listed, chains) = Default::default();
        Self { keys, listed, chains, expected: 0, bytes_left: None, more: false }
    }

    /// Sets how many victims to allocate for, if there turn out to be any.
    pub fn expecting(self, victims: usize) -> Self {
        Self { expected: victims.min(1024), ..self }
    }

    pub fn iter(&self) -> impl Iterator<Item = Victim<'_>> {
        self.listed.iter().filter_map(|listed| {
            let key = self.keys.get(listed.start..listed.end)?;
            Some(Victim { key, size_bytes: listed.size_bytes, reason: listed.reason? })
        })
    }

    /// An upper bound on the bytes that the victims take in a response.
    pub fn encoded_bytes(&self) -> usize {
        self.keys.len() + self.listed.len() * Self::FRAMING_BYTES
    }

    pub fn memory_bytes(&self) -> usize {
        self.keys.capacity()
            + self.listed.capacity() * size_of::<Listed>()
            + size_of_val(&self.chains[..])
    }

    #[inline]
    pub(super) fn is_discarded(&self) -> bool {
        self.bytes_left.is_none()
    }

    #[inline]
    pub(super) fn is_full(&self) -> bool {
        self.bytes_left == Some(0)
    }

    /// Whether another victim fits. If not, the list notes that more are waiting.
    #[inline]
    pub(super) fn has_room(&mut self) -> bool {
        self.more |= self.is_full();
        !self.more
    }

    #[inline(always)]
    pub(super) fn push(&mut self, victim: Victim, hash: u32) {
        self.bytes_left =
            self.bytes_left.map(|left| left.saturating_sub(victim.key.len() + Self::FRAMING_BYTES));
        if self.chains.len() <= self.listed.len() * Self::CHAINS_PER_VICTIM {
            self.grow(victim.key.len());
        }
        let start = self.keys.len();
        self.keys.extend_from_slice(victim.key);
        let (end, size_bytes, reason) = (self.keys.len(), victim.size_bytes, Some(victim.reason));
        let earlier = self.chain(hash, self.listed.len());
        self.listed.push(Listed { start, end, size_bytes, hash, earlier, reason });
    }

    /// Takes back a victim that is resident again.
    #[inline]
    pub(super) fn cancel(&mut self, key: &[u8], hash: u32) {
        let mut next = self.chains.get(self.chain_of(hash)).copied().flatten();
        while let Some(place) = next {
            let listed = &mut self.listed[place.get() as usize - 1];
            if listed.hash == hash && self.keys[listed.start..listed.end] == *key {
                // Any earlier listing of this key has been taken back already.
                listed.reason = None;
                return;
            }
            next = listed.earlier;
        }
    }

    #[inline]
    fn chain_of(&self, hash: u32) -> usize {
        hash as usize & self.chains.len().wrapping_sub(1)
    }

    /// Puts the victim at `at` first in its chain, and returns the one that was.
    #[inline]
    fn chain(&mut self, hash: u32, at: usize) -> Option<NonZeroU32> {
        let chain = self.chain_of(hash);
        std::mem::replace(&mut self.chains[chain], NonZeroU32::new(at as u32 + 1))
    }

    #[cold]
    fn grow(&mut self, key_len: usize) {
        let room = self.expected.max(self.listed.len() + 1).next_power_of_two();
        let more = room - self.listed.len();
        self.keys.reserve(more * key_len.min(128));
        self.listed.reserve(more);
        self.chains = vec![None; room * Self::CHAINS_PER_VICTIM];
        for at in 0..self.listed.len() {
            self.listed[at].earlier = self.chain(self.listed[at].hash, at);
        }
    }
}

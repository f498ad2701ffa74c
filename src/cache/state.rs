//! A cache's state in serde's terms. The shapes here are part of the snapshot format.

use std::fmt;

use serde::{
    Deserialize, Deserializer, Serialize, Serializer,
    de::{self, SeqAccess, Visitor},
    ser,
};
use serde_bytes::ByteBuf;

use super::{Balance, Cache, Config, Event, Index, Object, Scale, deadlines, groups::SavedGroup};
use crate::{
    base::{since, stored},
    policy::{Loading, Saving, Slot},
};

/// The slab slot by slot, since a policy's state refers to residents by slot.
struct Slab<I>(I);

impl Serialize for Slab<&Index> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let index = self.0;
        serializer.collect_seq((0..index.slot_limit()).map(|slot| {
            index.is_occupied(slot).then(|| (ByteBuf::from(index.key(slot)), index.get(slot)))
        }))
    }
}

impl<'de> Deserialize<'de> for Slab<Index> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_seq(Self(Index::default()))
    }
}

impl<'de> Visitor<'de> for Slab<Index> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a list of slots")
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut slots: A) -> Result<Self, A::Error> {
        while let Some(slot) = slots.next_element::<Option<(ByteBuf, Object)>>()? {
            let Some((key, object)) = slot else {
                self.0.skip_slot();
                continue;
            };
            let key = &key[..];
            Event::access(key, object.size_bytes).check().map_err(de::Error::custom)?;
            let hash = self.0.hash(key);
            if object.count == 0 || self.0.find(key, hash).is_some() {
                return Err(de::Error::custom("a resident is repeated or was never counted"));
            }
            let before = self.0.key_bytes();
            self.0.insert(key, hash, object);
            let held_bytes = self.0.key_bytes() - before;
            // A key may compress less well than it did before it was stored, so a quarter is let off.
            if held_bytes < key.len() as u64 {
                stored::give_back(key.len() as u64 - held_bytes * 3 / 4);
            }
        }
        Ok(self)
    }
}

/// What is stored of a cache before its policy: borrowed when it is written, and owned when it is read.
#[derive(Serialize, Deserialize)]
struct State<I, D, F, S> {
    config: Config,
    scale: Scale,
    slab: I,
    vacant: Vec<Slot>,
    deadlines: D,
    fetch_times: F,
    draining: bool,
    now_ms: u64,
    stats: S,
    #[serde(deserialize_with = "since::<2, _, _>")]
    break_even_bytes: f32,
    #[serde(deserialize_with = "since::<2, _, _>")]
    groups: Vec<SavedGroup>,
    /// The version of the policy's state. Snapshots from before this field have version 1.
    #[serde(deserialize_with = "since::<2, _, _>")]
    policy_version: Option<u32>,
    #[serde(deserialize_with = "since::<4, _, _>")]
    balance: Balance,
}

impl Serialize for Cache {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let groups = self.groups.as_ref().map_or(Ok(Vec::new()), |groups| groups.save());
        let state = State {
            config: self.config.clone(),
            scale: self.scale,
            slab: Slab(&self.index),
            vacant: self.index.vacant().to_vec(),
            deadlines: &self.deadlines,
            fetch_times: &self.fetch_times,
            draining: self.draining,
            now_ms: self.now_ms,
            stats: &self.stats,
            break_even_bytes: self.break_even_bytes,
            groups: groups.map_err(ser::Error::custom)?,
            policy_version: Some(self.policy.own.state_version()),
            balance: self.balance,
        };
        (state, Saving(self.policy.own.as_ref())).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Cache {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_tuple(2, Parts)
    }
}

/// Reads the state, and then the policy that it names.
struct Parts;

impl<'de> Visitor<'de> for Parts {
    type Value = Cache;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a cache")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut parts: A) -> Result<Cache, A::Error> {
        let unsound = || de::Error::custom("the parts of the cache do not fit together");
        let State {
            config,
            scale,
            slab: Slab(mut index),
            vacant,
            deadlines: (deadlines, _),
            fetch_times,
            draining,
            now_ms,
            stats,
            break_even_bytes,
            groups,
            policy_version,
            balance,
        } = parts
            .next_element::<State<Slab<Index>, deadlines::Saved, _, _>>()?
            .ok_or_else(unsound)?;
        // A shadow may be eight times the largest cache.
        config.scaled(1, 8).check_without_floors().map_err(de::Error::custom)?;
        let mut sorted = vacant.clone();
        sorted.sort_unstable();
        let unoccupied = (0..index.slot_limit()).filter(|&slot| !index.is_occupied(slot));
        if !unoccupied.eq(sorted) || scale.halvings > Scale::MAX_HALVINGS {
            return Err(unsound());
        }
        index.set_vacant(vacant);
        let mut cache = Cache {
            scale,
            index,
            fetch_times,
            draining,
            now_ms,
            stats,
            balance,
            ..Cache::new(config)
        };
        for (slot, at_ms, reason) in deadlines {
            if !cache.index.is_occupied(slot) {
                return Err(unsound());
            }
            cache.deadlines.set(slot, at_ms, reason);
        }
        cache.set_limits();
        cache.set_break_even(break_even_bytes.into());
        let version = policy_version.unwrap_or(1);
        parts.next_element_seed(Loading { policy: cache.policy.own.as_mut(), version })?;
        for slot in cache.index.slots() {
            let space = cache.space_of(slot);
            cache.used += u128::from(space);
            cache.largest_bytes = cache.largest_bytes.max(cache.index.get(slot).size_bytes);
            if let Some(groups) = &mut cache.groups {
                groups.set_current(&cache.index.key(slot), None);
                groups.enroll(slot, space);
            }
        }
        if let Some(own) = &mut cache.groups {
            own.load(groups, |slot| cache.index.is_occupied(slot)).ok_or_else(unsound)?;
        }
        if cache.limited_groups().is_some() {
            for slot in cache.index.slots() {
                let key = cache.index.key(slot);
                let event = Event::access(&key, 0);
                let request = cache.request(&event, cache.index.get(slot));
                cache.groups.iter_mut().for_each(|groups| groups.reconcile(slot, &request));
            }
        }
        Ok(cache)
    }
}

//! A cache's state in serde's terms. The shapes here are part of the snapshot format.

use std::fmt;

use serde::{
    Deserialize, Deserializer, Serialize, Serializer,
    de::{self, SeqAccess, Visitor},
    ser,
};
use serde_bytes::{ByteBuf, Bytes};

use super::{Cache, Config, Event, Index, Limits, Object, Scale};
use crate::policy::Slot;

/// The slab slot by slot, since a policy's state refers to residents by slot.
struct Slab<I>(I);

impl Serialize for Slab<&Index> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let index = self.0;
        serializer.collect_seq((0..index.slot_limit()).map(|slot| {
            index.is_occupied(slot).then(|| (Bytes::new(index.key(slot)), index.get(slot)))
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
        while let Some(slot) = slots.next_element::<Option<(&[u8], Object)>>()? {
            let Some((key, object)) = slot else {
                self.0.skip_slot();
                continue;
            };
            Event::access(key, object.size_bytes).check().map_err(de::Error::custom)?;
            let hash = self.0.hash(key);
            if object.count == 0 || self.0.find(key, hash).is_some() {
                return Err(de::Error::custom("a resident is repeated or was never counted"));
            }
            self.0.insert(key, hash, object);
        }
        Ok(self)
    }
}

/// What is stored of a cache: borrowed when it is written, and owned when it is read.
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
    policy: ByteBuf,
}

impl Serialize for Cache {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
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
            policy: self.policy.save().map_err(ser::Error::custom)?.into(),
        };
        state.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Cache {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let State {
            config,
            scale,
            slab: Slab(mut index),
            vacant,
            deadlines,
            fetch_times,
            draining,
            now_ms,
            stats,
            policy,
        } = State::<Slab<Index>, _, _, _>::deserialize(deserializer)?;
        // A shadow may be eight times the largest cache.
        let nominal =
            Config { capacity_bytes: config.capacity_bytes.div_ceil(8), ..config.clone() };
        nominal.check().map_err(de::Error::custom)?;
        let mut sorted = vacant.clone();
        sorted.sort_unstable();
        let unoccupied = (0..index.slot_limit()).filter(|&slot| !index.is_occupied(slot));
        if !unoccupied.eq(sorted) || scale.halvings > Scale::MOST_HALVINGS {
            return Err(de::Error::custom("the free slots or the sampling rate are wrong"));
        }
        index.set_vacant(vacant);
        let limits = Limits::new(&config, scale);
        let empty = Self::new(config);
        let mut cache =
            Self { scale, limits, index, deadlines, fetch_times, draining, now_ms, stats, ..empty };
        cache.policy.load(&policy).map_err(de::Error::custom)?;
        cache.used = cache.index.slots().map(|slot| u128::from(cache.space_of(slot))).sum();
        Ok(cache)
    }
}

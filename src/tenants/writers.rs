//! Each writer's last reply, so that a retry gets the same answer and counts nothing twice.

use std::sync::Arc;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::{Error, Receipt};
use crate::{
    base::since,
    cache::{Decision, Victims},
};

const MAX_WRITERS: usize = 1024;
const MAX_BYTES: u64 = 32 << 20;

pub const AT_QUOTA: &str = "the cache is at its memory quota, so it evicts by count and may not fill its capacity; raise --max-memory or --max-tenant-memory";

/// Who sent a request.
#[derive(Debug, Clone, Copy, Default)]
pub struct Sender<'a> {
    pub writer_id: &'a str,
    pub sequence: u64,
    /// A hash of what is asked for, which tells a retry from another request.
    pub digest: u64,
    /// The epoch that the sender expects. Zero accepts any.
    pub expected_epoch: u64,
    pub takes_evictions: bool,
}

/// The answer to a batch or an eviction.
#[derive(Debug, Serialize, Deserialize)]
pub struct Reply {
    pub decisions: Vec<Decision>,
    pub victims: Victims,
    pub used_bytes: u64,
    pub freed_bytes: u64,
    pub epoch: u64,
    /// The order that an eviction has become, or 0.
    #[serde(deserialize_with = "since::<3, _, _>")]
    pub order_id: u64,
    /// The batch came from a client that takes evictions among its victims, and not as orders.
    #[serde(skip)]
    pub is_for_direct_evictor: bool,
    /// The orders whose victims that client is now known to have received.
    #[serde(skip)]
    pub confirmed: Vec<Receipt>,
    /// What was wrong with the batch's times.
    #[serde(skip)]
    pub time_warning: Option<&'static str>,
    #[serde(skip)]
    pub is_at_quota: bool,
}

impl Reply {
    pub fn warning(&self) -> Option<&'static str> {
        self.time_warning.or(self.is_at_quota.then_some(AT_QUOTA))
    }
}

#[derive(Serialize, Deserialize)]
struct LastBatch {
    sequence: u64,
    reply: Arc<Reply>,
    /// The memory that it was charged, and when it was written relative to the others.
    bytes: u64,
    turn: u64,
    #[serde(deserialize_with = "since::<2, _, _>")]
    digest: Option<u64>,
}

/// The writers heard from longest ago are forgotten first.
#[derive(Default, Serialize, Deserialize)]
pub struct Writers {
    last: HashMap<String, LastBatch>,
    bytes: u64,
    turns: u64,
}

impl Writers {
    /// The reply to give again, if this is a retry.
    pub fn repeat(&self, sender: Sender) -> Result<Option<Arc<Reply>>, Error> {
        match self.last.get(sender.writer_id) {
            Some(last) if sender.sequence < last.sequence => {
                Err(Error::StaleSequence { given: sender.sequence, last: last.sequence })
            }
            Some(last) if sender.sequence == last.sequence => match last.digest {
                Some(digest) if digest != sender.digest => {
                    Err(Error::ReusedSequence(last.sequence))
                }
                _ => Ok(Some(last.reply.clone())),
            },
            _ => Ok(None),
        }
    }

    pub fn remember(&mut self, sender: Sender, reply: &Arc<Reply>) {
        if sender.writer_id.is_empty() {
            return;
        }
        let bytes = (512 + reply.decisions.len() + reply.victims.memory_bytes()) as u64;
        (self.bytes, self.turns) = (self.bytes + bytes, self.turns + 1);
        let last = LastBatch {
            sequence: sender.sequence,
            reply: reply.clone(),
            bytes,
            turn: self.turns,
            digest: Some(sender.digest),
        };
        self.bytes -= self.last.insert(sender.writer_id.into(), last).map_or(0, |old| old.bytes);
        while self.last.len() > MAX_WRITERS || (self.bytes > MAX_BYTES && self.last.len() > 1) {
            let oldest = self.last.values().map(|last| last.turn).min();
            let gone = self.last.extract_if(|_, last| Some(last.turn) == oldest);
            self.bytes -= gone.map(|(_, last)| last.bytes).sum::<u64>();
        }
    }

    pub fn memory_bytes(&self) -> u64 {
        self.bytes
    }
}

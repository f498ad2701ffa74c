//! Each writer's last reply, so that a retry gets the same answer and counts nothing twice.

use std::sync::Arc;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::{Error, Sender};
use crate::cache::{Decision, Victims};

const MOST_WRITERS: usize = 1024;
const MOST_BYTES: u64 = 32 << 20;

/// The answer to a batch or an eviction.
#[derive(Debug, Serialize, Deserialize)]
pub struct Reply {
    pub decisions: Vec<Decision>,
    pub victims: Victims,
    pub used_bytes: u64,
    pub freed_bytes: u64,
    pub epoch: u64,
}

#[derive(Serialize, Deserialize)]
struct Last {
    sequence: u64,
    reply: Arc<Reply>,
    /// What it was charged, and its place in the order of writing.
    bytes: u64,
    turn: u64,
}

/// The writers heard from longest ago are forgotten first.
#[derive(Default, Serialize, Deserialize)]
pub struct Writers {
    last: HashMap<String, Last>,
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
            Some(last) if sender.sequence == last.sequence => Ok(Some(last.reply.clone())),
            _ => Ok(None),
        }
    }

    pub fn remember(&mut self, sender: Sender, reply: &Arc<Reply>) {
        if sender.writer_id.is_empty() {
            return;
        }
        let bytes = (512 + reply.decisions.len() + reply.victims.memory_bytes()) as u64;
        (self.bytes, self.turns) = (self.bytes + bytes, self.turns + 1);
        let last =
            Last { sequence: sender.sequence, reply: reply.clone(), bytes, turn: self.turns };
        self.bytes -= self.last.insert(sender.writer_id.into(), last).map_or(0, |old| old.bytes);
        while self.last.len() > MOST_WRITERS || (self.bytes > MOST_BYTES && self.last.len() > 1) {
            let oldest = self.last.values().map(|last| last.turn).min();
            let gone = self.last.extract_if(|_, last| Some(last.turn) == oldest);
            self.bytes -= gone.map(|(_, last)| last.bytes).sum::<u64>();
        }
    }

    pub fn memory_bytes(&self) -> u64 {
        self.bytes
    }
}

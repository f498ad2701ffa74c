//! One batch of events, from its bytes to the bytes of its answer.

use std::sync::Arc;

use bytes::Bytes;
use tonic::Status;

use super::wire::{self, Header};
use crate::{
    proto::codec::LARGE_BYTES,
    tenants::{Error, Handle, Reply, Tenants},
};

pub use wire::response;

pub struct Batch {
    pub header: Header,
    bytes: Bytes,
    now_ms: u64,
    /// Present once the events have been applied.
    reply: Option<Arc<Reply>>,
}

impl Batch {
    pub fn new(bytes: Bytes, now_ms: u64) -> Result<Self, Status> {
        Ok(Self { header: Header::of(&bytes)?, bytes, now_ms, reply: None })
    }

    /// Does what can be done with no wait. Without a reply, [`Self::finish`] must follow.
    pub fn begin(&mut self, handle: &Handle) -> Result<Option<Arc<Reply>>, Error> {
        if self.bytes.len() > LARGE_BYTES {
            return Ok(None);
        }
        let mut events = wire::events(&self.bytes, self.now_ms)?;
        let locked = handle.try_lock().filter(|locked| !locked.peek().may_take_long(&events));
        let Some(mut locked) = locked else { return Ok(None) };
        let reply = locked.record(&mut events, self.header.sender(&self.bytes), self.now_ms)?;
        drop(locked);
        if handle.needs_follow_up(&reply, self.now_ms) {
            self.reply = Some(reply);
            return Ok(None);
        }
        Ok(Some(reply))
    }

    /// Does the rest, which may wait for the cache's lock or for the disk.
    pub fn finish(self, tenants: &Tenants, handle: &Handle) -> Result<Arc<Reply>, Error> {
        let Self { header, bytes, now_ms, reply } = self;
        let reply = match reply {
            Some(reply) => reply,
            None => {
                let mut events = wire::events(&bytes, now_ms)?;
                handle.lock().record(&mut events, header.sender(&bytes), now_ms)?
            }
        };
        if handle.needs_follow_up(&reply, now_ms) {
            tenants.follow_up(handle, &reply, now_ms)?;
        }
        Ok(reply)
    }
}

//! The messages of one `Sync`, gathered beside the cache and within its tenant's quota.

use std::sync::Arc;

use tonic::Status;

use super::convert;
use crate::{
    cache::{Cache, Event, Inventory},
    proto::{SyncRequest, SyncResponse},
    tenants::{Error, Handle, Reservation, check_addressable},
};

const PREFETCHED: usize = 32;

pub struct SyncInProgress {
    handle: Arc<Handle>,
    epoch: u64,
    inventory: Inventory,
    reservation: Reservation,
    /// How many objects the client has said that it sends, and how many have come.
    stated: Option<u64>,
    received: u64,
}

impl SyncInProgress {
    pub fn new(handle: Arc<Handle>) -> Self {
        let (epoch, reservation) = (handle.status().epoch, handle.account().transit());
        Self {
            handle,
            epoch,
            inventory: Inventory::default(),
            reservation,
            stated: None,
            received: 0,
        }
    }

    pub fn add(&mut self, part: &SyncRequest, wall_ms: u64) -> Result<(), Status> {
        let (SyncRequest { tenant, cache, objects, total_objects }, id) = (part, self.handle.id());
        if (!tenant.is_empty() && *tenant != id.tenant) || (!cache.is_empty() && *cache != id.cache)
        {
            return Err(Status::invalid_argument("tenant and cache must not change within a Sync"));
        }
        self.stated = total_objects.or(self.stated);
        self.received += objects.len() as u64;
        self.handle.lock().read(|managed| {
            objects.iter().enumerate().try_for_each(|(at, object)| {
                if at % PREFETCHED == 0 {
                    let coming = objects[at..].iter().take(PREFETCHED);
                    Cache::prefetch(coming.map(|object| (managed.cache(), &object.key[..])));
                }
                let event =
                    convert::object(object).map_err(|invalid| invalid.within("objects", at))?;
                let time_ms = managed.clock().to_cache_time(event.time_ms.min(wall_ms));
                self.inventory.add(&Event { time_ms, ..event }, managed.cache());
                Ok::<_, Error>(())
            })
        })?;
        check_addressable(self.inventory.memory_bytes())?;
        Ok(self.reservation.grow_to(self.inventory.memory_bytes())?)
    }

    /// Makes what was gathered the cache's residents.
    pub fn finish(self, wall_ms: u64) -> Result<SyncResponse, Status> {
        let Self { handle, epoch, inventory, reservation: _reservation, stated, received } = self;
        if let Some(stated) = stated.filter(|&stated| stated != received) {
            return Err(Status::invalid_argument(format!(
                "total_objects is {stated}, but {received} arrived, so nothing was changed"
            )));
        }
        Ok(handle.lock().write(|managed, account| {
            managed.sync(inventory, epoch, wall_ms, account)?;
            let (objects, used_bytes) =
                (managed.cache().objects() as u64, managed.cache().used_bytes());
            Ok(SyncResponse { objects, used_bytes, epoch: managed.epoch() })
        })?)
    }
}

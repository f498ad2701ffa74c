//! `ListHottest`. A listing that does not fit in one response waits a little for the next request.

use std::iter::{Peekable, Take};

use foldhash::HashMap;
use parking_lot::Mutex;
use prost::Message;
use tonic::Status;

use crate::{
    proto::*,
    tenants::{FleetId, Hottest, Tenants},
};

/// gRPC's default limit, less room for the other fields.
const RESPONSE_BYTES: usize = (4 << 20) - 1024;
/// The tag and the length that stand before each element of a list.
const ELEMENT_OVERHEAD_BYTES: usize = 4;
const WAITS_FOR_MS: u64 = 10_000;

type Objects = Peekable<Take<Hottest>>;

struct Unfinished {
    /// The request that would go on with it.
    next: ListHottestRequest,
    objects: Objects,
    since_ms: u64,
}

/// Each tenant's latest unfinished listing.
#[derive(Default)]
pub struct Listings(Mutex<HashMap<String, Unfinished>>);

fn begin(tenants: &Tenants, request: &ListHottestRequest, now_ms: u64) -> Result<Objects, Status> {
    let &ListHottestRequest { ref tenant, ref cache, ref fleet, max_keys, max_bytes, offset } =
        request;
    let caches = match (cache.is_empty(), fleet.is_empty()) {
        (false, true) => vec![tenants.get(tenant, cache)?],
        (true, false) => tenants.members(&FleetId::new(tenant, fleet)?)?,
        _ => return Err(Status::invalid_argument("name either a cache or a fleet")),
    };
    let or_unlimited = |limit: u64| if limit == 0 { u64::MAX } else { limit };
    let count = |count: u64| usize::try_from(count).unwrap_or(usize::MAX);
    let hottest = Hottest::new(&caches, or_unlimited(max_bytes), now_ms)?;
    let mut objects = hottest.take(count(or_unlimited(max_keys))).peekable();
    objects.by_ref().take(count(offset)).for_each(drop);
    Ok(objects)
}

impl Listings {
    pub fn list(
        &self,
        tenants: &Tenants,
        request: &ListHottestRequest,
        now_ms: u64,
    ) -> Result<ListHottestResponse, Status> {
        let unfinished = self.0.lock().remove(&request.tenant);
        let mut objects = match unfinished.filter(|listing| listing.next == *request) {
            Some(listing) => listing.objects,
            None => begin(tenants, request, now_ms)?,
        };
        let mut response = ListHottestResponse::default();
        let mut used_bytes = 0;
        while let Some((key, size_bytes)) = objects.peek().cloned() {
            let object = HotObject { key, size_bytes };
            used_bytes += object.encoded_len() + ELEMENT_OVERHEAD_BYTES;
            if used_bytes > RESPONSE_BYTES {
                let offset = request.offset + response.objects.len() as u64;
                let next = ListHottestRequest { offset, ..request.clone() };
                let listing = Unfinished { next, objects, since_ms: now_ms };
                self.0.lock().insert(request.tenant.clone(), listing);
                response.more = true;
                break;
            }
            response.objects.push(object);
            objects.next();
        }
        Ok(response)
    }

    pub fn forget_abandoned(&self, now_ms: u64) {
        self.0.lock().retain(|_, listing| now_ms.abs_diff(listing.since_ms) < WAITS_FOR_MS);
    }
}

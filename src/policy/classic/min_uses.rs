//! LRU as nginx runs it with `proxy_cache_min_uses`: a newcomer must have been requested so often.
//!
//! nginx counts a key's requests in a node on its LRU list. So the count is lost once every object
//! that was requested before the key has been evicted. O(1).

use crate::policy::prelude::*;

pub const SPEC: Spec = Spec {
    name: "lru-min-uses",
    family: Family::Classic,
    summary: "LRU that stores an object only after several requests, as nginx can",
    params: &[MIN_USES],
    footprint: Footprint::per_resident(100).plus_kib(96),
    build: |settings| {
        Box::new(LruWithMinUses { min_uses: settings.number(&MIN_USES), ..Default::default() })
    },
};

const MIN_USES: Param = Param {
    name: "min_uses",
    default: "2",
    accepts: Accepts::Integer(1, 1024),
    help: "The requests that an object needs to be stored in a full cache",
};

/// The absent keys that are counted, for each resident and at least.
const COUNTED_PER_RESIDENT: usize = 4;
/// nginx counts every key that its `keys_zone` has room for.
const COUNTED_AS_PROXY: usize = 64;
const MIN_COUNTED: usize = 4096;

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Uses {
    count: u32,
    last: u64,
}

#[derive(Default, Serialize, Deserialize)]
struct LruWithMinUses {
    min_uses: u32,
    queue: Queue,
    residents: usize,
    /// Counts requests. `last_used` and `evicted_until` are readings of it.
    clock: u64,
    last_used: Column<u64>,
    evicted_until: u64,
    absent: Memo<Uses>,
    #[serde(skip)]
    stands_for_proxy: bool,
}

impl LruWithMinUses {
    fn uses(&self, request: &Request) -> u32 {
        let uses = self.absent.get(tag(request.fingerprint()));
        uses.filter(|uses| uses.last > self.evicted_until).map_or(0, |uses| uses.count)
    }
}

impl Policy for LruWithMinUses {
    fn hit(&mut self, slot: Slot, _: &Request) {
        self.clock += 1;
        self.last_used[slot] = self.clock;
        self.queue.requeue(slot);
    }

    fn miss(&mut self, request: &Request) {
        self.clock += 1;
        let uses = Uses { count: self.uses(request).saturating_add(1), last: self.clock };
        let per_resident =
            if self.stands_for_proxy { COUNTED_AS_PROXY } else { COUNTED_PER_RESIDENT };
        let limit = MIN_COUNTED.max(per_resident * self.residents);
        self.absent.put(tag(request.fingerprint()), uses, limit);
    }

    fn stand_for_proxy(&mut self) {
        self.stands_for_proxy = true;
    }

    fn admit(&mut self, request: &Request, _: &Room) -> bool {
        self.uses(request) >= self.min_uses
    }

    fn insert(&mut self, slot: Slot, request: &Request) {
        self.absent.take(tag(request.fingerprint()));
        self.last_used.set(slot, self.clock);
        self.queue.push(slot);
        self.residents += 1;
    }

    fn remove(&mut self, slot: Slot) {
        self.queue.remove(slot);
        self.residents -= 1;
    }

    fn evict(&mut self, _now_ms: u64) -> Option<Slot> {
        let slot = self.queue.oldest()?;
        self.evicted_until = self.last_used[slot];
        self.remove(slot);
        Some(slot)
    }

    fn order(&self, _now_ms: u64) -> Order<'_> {
        Box::new(self.queue.iter())
    }
}

//! Which objects a simulated proxy holds. The caller deals with freshness.

use prefetch_index::prefetch_index;

use super::traffic::Object;
use crate::cache::{Cache, Config, Decision, Event, Victims};

/// A request for an object, which takes so much space.
#[derive(Clone, Copy)]
pub struct Lookup {
    pub object: u32,
    pub bytes: u64,
}

pub trait Store {
    /// Serves each request in turn, and adds to `held` whether its object was there.
    fn serve(&mut self, lookups: &[Lookup], held: &mut Vec<bool>);
}

#[derive(Clone, Copy, Default)]
struct Node {
    older: u32,
    newer: u32,
    /// The space of its copy, if it has one.
    space: f32,
    /// 0 while it is not on the list.
    uses: u8,
    has_copy: bool,
}

/// LRU as nginx has it: a key with too few uses is on the list too, with no copy.
pub struct Lru {
    /// The last node is the list's two ends.
    nodes: Vec<Node>,
    used: f64,
    config: Config,
    min_uses: u8,
}

impl Lru {
    pub fn new(objects: usize, config: Config, min_uses: u8) -> Self {
        let mut nodes = vec![Node::default(); objects + 1];
        (nodes[objects].older, nodes[objects].newer) = (objects as u32, objects as u32);
        Self { nodes, used: 0.0, config, min_uses }
    }

    fn unlink(&mut self, at: usize) {
        let Node { older, newer, .. } = self.nodes[at];
        self.nodes[older as usize].newer = newer;
        self.nodes[newer as usize].older = older;
    }

    fn request(&mut self, Lookup { object, bytes }: Lookup) -> bool {
        let (at, ends) = (object as usize, self.nodes.len() - 1);
        let (space, capacity) = (self.config.charge(bytes), self.config.capacity_bytes);
        if space > capacity {
            return false;
        }
        if self.nodes[at].uses > 0 {
            self.unlink(at);
        }
        let newest = std::mem::replace(&mut self.nodes[ends].older, object);
        self.nodes[newest as usize].newer = object;
        let node = &mut self.nodes[at];
        (node.older, node.newer, node.uses) = (newest, ends as u32, node.uses.saturating_add(1));
        let was_held = node.has_copy;
        if !was_held && node.uses >= self.min_uses {
            (node.has_copy, node.space) = (true, space as f32);
            self.used += f64::from(node.space);
        }
        while self.used > capacity as f64 && self.nodes[ends].newer != object {
            let oldest = self.nodes[ends].newer as usize;
            self.unlink(oldest);
            self.used -= f64::from(std::mem::take(&mut self.nodes[oldest]).space);
        }
        was_held
    }
}

impl Store for Lru {
    fn serve(&mut self, lookups: &[Lookup], held: &mut Vec<bool>) {
        for (at, &lookup) in lookups.iter().enumerate() {
            lookups.get(at + 8).inspect(|ahead| prefetch_index(&self.nodes, ahead.object as usize));
            held.push(self.request(lookup));
        }
    }
}

/// Any of the engine's policies.
pub struct PolicyStore<'a> {
    cache: Cache,
    objects: &'a [Object],
}

impl<'a> PolicyStore<'a> {
    pub fn new(config: Config, objects: &'a [Object]) -> Self {
        Self { cache: Cache::new(config), objects }
    }

    /// A short URL that is like other objects' in the ways that the real one is, since `learned` looks at that.
    fn key(&self, object: u32) -> [u8; 16] {
        let letter = |bits: u32| b'@' + (bits & 63) as u8;
        let [a, b, kind, has_query] = self.objects[object as usize].shape.map(u32::from);
        let mut key = *b"h/ddd/nnnn.ee?..";
        key[2..5].copy_from_slice(&[a, b, (a >> 6) << 2 | b >> 6].map(letter));
        key[6..10].copy_from_slice(&[0, 6, 12, 18].map(|shift| letter(object >> shift)));
        key[11..13].copy_from_slice(&[kind, kind >> 6].map(letter));
        key[13..].copy_from_slice(if has_query == 1 { b"?qq" } else { b"eee" });
        key
    }
}

impl Store for PolicyStore<'_> {
    fn serve(&mut self, lookups: &[Lookup], held: &mut Vec<bool>) {
        let keys: Vec<_> = lookups.iter().map(|lookup| self.key(lookup.object)).collect();
        let events = keys.iter().zip(lookups).map(|(key, lookup)| Event::access(key, lookup.bytes));
        self.cache.record_all(
            &events.collect::<Vec<_>>(),
            &mut Victims::discarded(),
            |_, served, _| {
                held.push(served.decision == Decision::Hit);
            },
        );
    }
}

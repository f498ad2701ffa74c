//! A min-heap of slots whose priorities can change.

use std::{cmp::Reverse, collections::BinaryHeap};

use serde::{Deserialize, Serialize};

use super::Column;
use crate::policy::Slot;

/// Four 16-byte children span one cache line, and halve the depth.
const ARITY: usize = 4;

/// Priority, then the order of arrival, then the slot, so that one comparison decides.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Node(u128);

impl Node {
    fn slot(self) -> Slot {
        self.0 as Slot
    }

    fn priority(self) -> f64 {
        f64::from_bits((self.0 >> 64) as u64)
    }
}

/// Priorities must not be negative: those order as their bits do. Ties go to the one set earliest.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Heap {
    nodes: Vec<Node>,
    positions: Column<u32>,
    /// Wraps, which once in 2^32 changes breaks some ties the other way.
    sequence: u32,
}

impl Heap {
    pub fn push(&mut self, slot: Slot, priority: f64) {
        let node = self.node(slot, priority);
        self.positions.set(slot, 0);
        self.nodes.push(node);
        self.sift_up(self.nodes.len() - 1, node);
    }

    pub fn update(&mut self, slot: Slot, priority: f64) {
        let node = self.node(slot, priority);
        self.replace(self.positions[slot] as usize, node);
    }

    pub fn remove(&mut self, slot: Slot) {
        let at = self.positions[slot] as usize;
        if let Some(last) = self.nodes.pop()
            && at < self.nodes.len()
        {
            self.replace(at, last);
        }
    }

    pub fn peek(&self) -> Option<(Slot, f64)> {
        self.nodes.first().map(|node| (node.slot(), node.priority()))
    }

    pub fn contains(&self, slot: Slot) -> bool {
        let node = self.positions.get(slot).and_then(|&at| self.nodes.get(at as usize));
        node.is_some_and(|node| node.slot() == slot)
    }

    /// Members from the lowest up. The first k cost O(k log k).
    pub fn iter(&self) -> impl Iterator<Item = (Slot, f64)> + '_ {
        let entry = |at: usize| self.nodes.get(at).map(|&node| Reverse((node, at)));
        let mut frontier: BinaryHeap<_> = entry(0).into_iter().collect();
        std::iter::from_fn(move || {
            let Reverse((node, at)) = frontier.pop()?;
            frontier.extend((1..=ARITY).filter_map(|child| entry(at * ARITY + child)));
            Some((node.slot(), node.priority()))
        })
    }

    fn node(&mut self, slot: Slot, priority: f64) -> Node {
        self.sequence = self.sequence.wrapping_add(1);
        let low = u64::from(self.sequence) << 32 | u64::from(slot);
        Node(u128::from(priority.to_bits()) << 64 | u128::from(low))
    }

    fn replace(&mut self, at: usize, node: Node) {
        if node < self.nodes[at] { self.sift_up(at, node) } else { self.sift_down(at, node) }
    }

    fn place(&mut self, at: usize, node: Node) {
        self.nodes[at] = node;
        self.positions[node.slot()] = at as u32;
    }

    fn sift_up(&mut self, mut at: usize, node: Node) {
        while at > 0 && node < self.nodes[(at - 1) / ARITY] {
            let parent = (at - 1) / ARITY;
            self.place(at, self.nodes[parent]);
            at = parent;
        }
        self.place(at, node);
    }

    fn sift_down(&mut self, mut at: usize, node: Node) {
        while let Some(child) = self.least_child(at).filter(|&child| self.nodes[child] < node) {
            self.place(at, self.nodes[child]);
            at = child;
        }
        self.place(at, node);
    }

    #[inline]
    fn least_child(&self, at: usize) -> Option<usize> {
        let first = at * ARITY + 1;
        let children = self.nodes.get(first..)?;
        let least = match children.first_chunk::<ARITY>() {
            // A tournament in arithmetic: these comparisons would be unpredictable as branches.
            Some(four) => {
                let left = usize::from(four[1] < four[0]);
                let right = 2 + usize::from(four[3] < four[2]);
                std::hint::select_unpredictable(four[right] < four[left], right, left)
            }
            None => (0..children.len()).min_by_key(|&child| children[child])?,
        };
        Some(first + least)
    }
}

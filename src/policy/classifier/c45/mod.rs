//! C4.5 (Quinlan, 1993) with J48's defaults: gain ratio, numeric and categorical splits, two rows to
//! a leaf, and pessimistic pruning at confidence 0.25 with subtree raising.
//!
//! Departure: growth stops at a depth of 64.

mod prune;
mod split;

use serde::{Deserialize, Serialize};

use super::{FeatureSet, Features, Row};
use split::{Counts, Test};

const DEEPEST: usize = 64;

/// A tree while it is grown and pruned.
struct Branch {
    counts: Counts,
    split: Option<(Test, Vec<Branch>)>,
}

impl Branch {
    fn grow(rows: &[Row], set: FeatureSet, depth: usize) -> Self {
        let counts = Counts::of(rows);
        let test = (depth < DEEPEST).then(|| Test::best(rows, set)).flatten();
        let split = test.map(|test| {
            let parts = test.partition(rows);
            (test, parts.iter().map(|part| Self::grow(part, set, depth + 1)).collect())
        });
        let mut branch = Self { counts, split };
        if branch.training_errors() >= counts.errors() {
            branch.split = None;
        }
        branch
    }

    fn training_errors(&self) -> f64 {
        match &self.split {
            Some((_, children)) => children.iter().map(Self::training_errors).sum(),
            None => self.counts.errors(),
        }
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
enum Node {
    Leaf { chance: f32 },
    Split { test: Test, first_child: usize },
}

/// Nodes in breadth-first order, so that a node's children are adjacent.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Tree(Vec<Node>);

impl Tree {
    pub fn fit(rows: &[Row], set: FeatureSet) -> Self {
        let mut root = Branch::grow(rows, set, 0);
        root.prune(rows);
        let mut nodes = Vec::new();
        let mut queue = vec![(&root, 0.0)];
        while let Some(&(branch, parents_chance)) = queue.get(nodes.len()) {
            let chance = branch.counts.chance().unwrap_or(parents_chance);
            nodes.push(match &branch.split {
                Some((test, children)) => {
                    queue.extend(children.iter().map(|child| (child, chance)));
                    Node::Split { test: *test, first_child: queue.len() - children.len() }
                }
                None => Node::Leaf { chance },
            });
        }
        Self(nodes)
    }

    pub fn predict(&self, features: &Features) -> f32 {
        let mut at = 0;
        for _ in 0..=DEEPEST {
            match self.0[at] {
                Node::Leaf { chance } => return chance,
                Node::Split { test, first_child } => at = first_child + test.branch(features),
            }
        }
        0.0
    }

    pub fn is_sound(&self) -> bool {
        let is_sound = |node: &Node| match node {
            Node::Leaf { .. } => true,
            Node::Split { test, first_child } => {
                test.is_sound() && first_child.saturating_add(test.branches()) <= self.0.len()
            }
        };
        !self.0.is_empty() && self.0.iter().all(is_sound)
    }
}

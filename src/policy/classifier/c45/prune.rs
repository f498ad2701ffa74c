//! Pessimistic pruning: a subtree gives way to a leaf, or to its largest branch, that is expected to
//! err no more on unseen rows.

use super::{Branch, Counts, Row};

const CONFIDENCE: f64 = 0.25;
/// The normal quantile of 1 - `CONFIDENCE`.
const Z: f64 = 0.674_489_750_196_081_7;
/// The simpler tree wins a near tie.
const SLACK: f64 = 0.1;

/// The upper confidence limit on a leaf's errors.
fn leaf_errors(counts: Counts) -> f64 {
    let (n, errors) = (counts.total(), counts.errors());
    if n == 0.0 {
        return 0.0;
    }
    if errors == 0.0 {
        return n * (1.0 - libm::pow(CONFIDENCE, 1.0 / n));
    }
    let rate = (errors + 0.5) / n;
    let spread = Z * (rate * (1.0 - rate) / n + Z * Z / (4.0 * n * n)).sqrt();
    n * (rate + Z * Z / (2.0 * n) + spread) / (1.0 + Z * Z / n)
}

impl Branch {
    /// Prunes from the leaves up, and returns the errors expected of what is left.
    pub(super) fn prune(&mut self, rows: &[Row]) -> f64 {
        self.counts = Counts::of(rows);
        let as_leaf = leaf_errors(self.counts);
        let Some((test, children)) = &mut self.split else { return as_leaf };
        let parts = test.partition(rows);
        let as_tree: f64 =
            children.iter_mut().zip(&parts).map(|(child, part)| child.prune(part)).sum();
        let largest = (0..parts.len()).max_by_key(|&at| parts[at].len()).unwrap_or(0);
        let as_largest = children[largest].errors_on(rows);
        if as_leaf <= as_tree.min(as_largest) + SLACK {
            self.split = None;
            as_leaf
        } else if as_largest <= as_tree + SLACK {
            *self = children.swap_remove(largest);
            self.prune(rows)
        } else {
            as_tree
        }
    }

    fn errors_on(&self, rows: &[Row]) -> f64 {
        let Some((test, children)) = &self.split else { return leaf_errors(Counts::of(rows)) };
        children.iter().zip(test.partition(rows)).map(|(child, part)| child.errors_on(&part)).sum()
    }
}

//! Choosing a node's test by gain ratio.

use serde::{Deserialize, Serialize};

use crate::policy::classifier::{FeatureSet, Features, KINDS, Row};

const MIN_PER_LEAF: f64 = 2.0;

/// Rows that were not revisited, and rows that were.
#[derive(Clone, Copy, Default)]
pub struct Counts([f64; 2]);

impl Counts {
    pub fn of(rows: &[Row]) -> Self {
        let revisited = rows.iter().filter(|row| row.revisited).count();
        Self([(rows.len() - revisited) as f64, revisited as f64])
    }

    pub fn total(self) -> f64 {
        self.0[0] + self.0[1]
    }

    pub fn errors(self) -> f64 {
        self.0[0].min(self.0[1])
    }

    pub fn chance(self) -> Option<f32> {
        (self.total() > 0.0).then(|| (self.0[1] / self.total()) as f32)
    }

    /// Entropy in bits, times the number of rows.
    fn information(self) -> f64 {
        x_log_x(self.total()) - x_log_x(self.0[0]) - x_log_x(self.0[1])
    }
}

fn x_log_x(x: f64) -> f64 {
    if x > 0.0 { x * libm::log2(x) } else { 0.0 }
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub enum Test {
    AtMost { column: usize, threshold: f32 },
    Kind,
}

struct Scored {
    test: Test,
    gain: f64,
    ratio: f64,
}

impl Scored {
    fn new(test: Test, whole: Counts, parts: &[Counts], penalty: f64) -> Self {
        let left: f64 = parts.iter().map(|part| part.information()).sum();
        let gain = whole.information() - left - penalty;
        let split = x_log_x(whole.total()) - parts.iter().map(|p| x_log_x(p.total())).sum::<f64>();
        Self { test, gain: gain / whole.total(), ratio: gain / split }
    }
}

impl Test {
    /// The best gain ratio among the tests whose gain is at least the average.
    pub fn best(rows: &[Row], set: FeatureSet) -> Option<Self> {
        let whole = Counts::of(rows);
        if whole.errors() == 0.0 || whole.total() < 2.0 * MIN_PER_LEAF {
            return None;
        }
        let numeric = set.numeric().iter().filter_map(|&column| on_number(rows, whole, column));
        let tests: Vec<Scored> = numeric.chain(on_kind(rows, whole)).collect();
        let average = tests.iter().map(|test| test.gain).sum::<f64>() / tests.len() as f64;
        let fit = tests.iter().filter(|test| test.gain >= average - 1e-3 && test.ratio > 1e-6);
        fit.max_by(|a, b| a.ratio.total_cmp(&b.ratio)).map(|scored| scored.test)
    }

    pub fn branches(self) -> usize {
        if matches!(self, Self::Kind) { KINDS.len() } else { 2 }
    }

    pub fn branch(self, features: &Features) -> usize {
        match self {
            Self::AtMost { column, threshold } => {
                usize::from(features.numbers()[column] > threshold)
            }
            Self::Kind => features.kind(),
        }
    }

    pub fn partition(self, rows: &[Row]) -> Vec<Vec<Row>> {
        let mut parts = vec![Vec::new(); self.branches()];
        rows.iter().for_each(|row| parts[self.branch(&row.features)].push(*row));
        parts
    }

    pub fn is_sound(self) -> bool {
        !matches!(self, Self::AtMost { column, .. } if column >= Features::NAMES.len())
    }
}

fn on_kind(rows: &[Row], whole: Counts) -> Option<Scored> {
    let mut parts = [Counts::default(); KINDS.len()];
    rows.iter().for_each(|row| parts[row.features.kind()].0[usize::from(row.revisited)] += 1.0);
    let filled = parts.iter().filter(|part| part.total() >= MIN_PER_LEAF).count();
    (filled >= 2).then(|| Scored::new(Test::Kind, whole, &parts, 0.0))
}

/// The threshold with the most gain, which then pays for the number of thresholds tried.
fn on_number(rows: &[Row], whole: Counts, column: usize) -> Option<Scored> {
    let mut sorted: Vec<_> =
        rows.iter().map(|r| (r.features.numbers()[column], r.revisited)).collect();
    sorted.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
    let least = (0.05 * whole.total()).clamp(MIN_PER_LEAF, 25.0);
    let mut parts = [Counts::default(), whole];
    let mut best: Option<(f64, f32, [Counts; 2])> = None;
    let mut tried = 0.0;
    for pair in sorted.windows(2) {
        let (value, revisited) = pair[0];
        parts[0].0[usize::from(revisited)] += 1.0;
        parts[1].0[usize::from(revisited)] -= 1.0;
        if value < pair[1].0 && parts.iter().all(|part| part.total() >= least) {
            tried += 1.0;
            let left = parts[0].information() + parts[1].information();
            if best.is_none_or(|(least_left, ..)| left < least_left) {
                best = Some((left, value, parts));
            }
        }
    }
    let (_, threshold, parts) = best?;
    let scored = Scored::new(Test::AtMost { column, threshold }, whole, &parts, libm::log2(tried));
    (scored.gain > 1e-6).then_some(scored)
}

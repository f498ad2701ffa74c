//! The data structures that policies are assembled from. All are linked by index, not by pointer.

mod column;
mod ghosts;
mod heap;
mod history;
mod list;
mod pool;
mod ranked;
mod segments;
mod tiers;

pub use column::Column;
pub use ghosts::Ghosts;
pub use heap::Heap;
pub use history::History;
pub use list::Queue;
pub use pool::{Pool, Random};
pub use ranked::{Rank, Ranked};
pub use segments::Segments;
pub use tiers::Tiers;

use super::{Order, Slot};
pub use crate::base::{Memo, tag};

/// The order of residents that each have a score, lowest first.
pub fn by_score<'a>(scores: impl Iterator<Item = (f64, Slot)>) -> Order<'a> {
    let mut scores: Vec<_> = scores.collect();
    scores.sort_by(|a, b| a.0.total_cmp(&b.0));
    Box::new(scores.into_iter().map(|(_, slot)| slot))
}

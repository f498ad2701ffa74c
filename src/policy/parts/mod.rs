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
pub use pool::{Pool, Random, by_score};
pub use ranked::{Rank, Ranked};
pub use segments::Segments;
pub use tiers::Tiers;

pub use crate::base::{Memo, tag};

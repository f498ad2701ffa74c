//! What could be reached with knowledge of the future, or with no limit on space.

pub mod belady;
pub mod belady_size;
pub mod infinite;

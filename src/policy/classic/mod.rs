//! The rules that web caching grew up with.

mod cost;
pub mod fifo;
pub mod gds;
pub mod gdsf;
pub mod hybrid;
pub mod lfu;
pub mod lfuda;
pub mod lru;
pub mod lrv;
pub mod min_uses;
pub mod mru;
pub mod perfect_lfu;
pub mod size;
pub mod wrp;

pub use cost::{COST, Cost};

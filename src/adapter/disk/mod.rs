//! Follows a cache that keeps one file for each object, given how it names and places them.

mod layout;
mod listing;
mod tree;

pub use layout::{Holds, Item, Layout, Sampled};
pub use listing::Listing;
pub use tree::{Change, Tree};

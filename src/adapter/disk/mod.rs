//! Follows a cache that keeps its objects in files, given how it names and places them.

mod layout;
mod listing;
pub mod store;
mod tree;
mod watches;

pub use layout::{Holds, Item, Layout, absolute, announce, join, list, unreadable};
pub use listing::Listing;
pub use tree::{Change, OVERFLOW, Tree, most_watches, too_few_watches};

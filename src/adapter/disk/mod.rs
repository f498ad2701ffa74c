//! Follows a cache that keeps its objects in files, given how it names and places them.

mod layout;
mod listing;
mod space;
pub mod store;
mod tree;
mod watches;

pub use layout::{Holds, Item, Layout, absolute, announce, join, list, unreadable};
pub use listing::Listing;
pub use space::{check_removal, room_bytes};
pub use tree::{Change, Tree, most_watches, too_few_watches};

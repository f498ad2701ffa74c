//! Follows a cache that keeps its objects in files, given how it names and places them.

mod layout;
mod listing;
mod reading;
mod space;
pub mod store;
mod tree;
mod watches;

pub use layout::{Holds, Item, Layout, absolute, join, list, unreadable};
pub use listing::Listing;
pub use reading::{FILES_PER_BATCH, open, read_all};
pub use space::{check_removal, room_bytes};
pub use tree::{Change, Tree, most_watches, too_few_watches};

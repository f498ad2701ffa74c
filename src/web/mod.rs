//! What people and Prometheus read: pages and series.

mod address;
mod cache_page;
mod fleet_page;
mod frame;
pub mod metrics;
mod overview;
pub mod page;
mod rows;
pub mod scrape;
mod series;
mod traffic;
mod troubles;

pub use address::{Address, Paths};
pub use frame::render;

//! What people and Prometheus read: pages and series.

mod cache_page;
mod fleet_page;
pub mod metrics;
pub mod overview;
pub mod page;
pub mod scrape;
mod series;

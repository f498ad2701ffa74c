//! A made-up modern site behind real proxies, counted at its origin.

pub mod edges;
pub mod origin;
pub mod remedies;
pub mod scenarios;
pub mod visitors;

//! Turns the API's messages into calls on the engine, and the results into messages.
//!
//! Nothing here waits for the network or reads a clock, so the server and the fault simulation run the
//! same code.

pub mod batch;
pub mod calls;
pub mod configs;
pub mod convert;
pub mod fleets;
pub mod hottest;
pub mod inventory;
pub mod listing;
pub mod misses;
pub mod queries;
pub mod settings;
mod wire;

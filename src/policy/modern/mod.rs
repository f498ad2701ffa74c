//! Policies from the last two decades, and our own.

pub mod arc;
pub mod learned;
pub mod lhd;
pub mod s3fifo;
pub mod sieve;
pub mod wtinylfu;

//! The ALFUR paper's policy and the fuzzy one that it is compared with.

pub mod alfur;
pub mod pccia;

//! Squid's own eviction policies.

use crate::policy::Choice;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum ReplacementPolicy {
    Lru,
    Gdsf,
    Lfuda,
}

impl ReplacementPolicy {
    pub const ALL: [Self; 3] = [Self::Lru, Self::Gdsf, Self::Lfuda];

    /// As `cache_replacement_policy` spells it.
    pub fn name(self) -> &'static str {
        ["lru", "heap GDSF", "heap LFUDA"][self as usize]
    }

    /// The policy of ours that decides alike. Squid stores every newcomer, and counts each miss as one.
    pub fn choice(self) -> Choice {
        let name = ["lru", "gdsf:cost=1:admit=always", "lfuda"][self as usize];
        name.parse().unwrap_or_else(|_| Choice::lru())
    }
}

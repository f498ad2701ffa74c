//! How far a cache has come.

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Phase {
    /// The store is being listed for the first time. Nothing is evicted.
    #[default]
    Listing,
    /// The service is away or out of step, so the adapter picks the victims.
    Alone,
    /// The service is being sent the ledger. The adapter still picks the victims.
    Syncing,
    /// The service hears of each change, and picks the victims unless the adapter only observes.
    Steering,
}

impl Phase {
    pub const ALL: [Self; 4] = [Self::Listing, Self::Alone, Self::Syncing, Self::Steering];

    pub fn name(self) -> &'static str {
        ["listing", "alone", "syncing", "steering"][self as usize]
    }
}

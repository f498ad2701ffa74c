//! The ways in which a changed site or proxy would differ from its log.

use std::sync::Arc;

use foldhash::HashMap;

#[derive(Clone, Default)]
pub struct Overrides {
    pub ignores_purges: bool,
    /// All user agents share a copy, whatever `Vary` says.
    pub ignores_agents: bool,
    /// This user agent no longer asks for the objects that are marked as disallowed.
    pub crawler: Option<u32>,
    /// The sizes of objects that the log shows only in ranges.
    pub whole_bytes: Arc<HashMap<u32, u64>>,
}

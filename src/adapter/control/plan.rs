//! What an adapter is asked to do for one cache.

use crate::{adapter::Mode, proto::CacheConfig};

/// What the operator has asked for.
#[derive(Clone)]
pub struct Plan {
    pub tenant: String,
    pub cache: String,
    /// Names this run of the adapter.
    pub writer_id: String,
    pub host: String,
    pub mode: Mode,
    /// `None` follows the proxy's own limit.
    pub capacity_bytes: Option<u64>,
    pub config: CacheConfig,
    /// The fields of `config` that flags have set.
    pub given: Vec<&'static str>,
}

//! The parameters that both readings of the combined policies take.

use crate::policy::prelude::*;

pub(super) const LIMITS: &[Param] = &[MAX_TIME, MAX_COUNT];
pub(super) const MAX_TIME: Param = Param {
    name: "max_time",
    default: "5d",
    accepts: Accepts::Duration,
    help: "How long a hit keeps an object recent",
};
pub(super) const MAX_COUNT: Param = Param {
    name: "max_count",
    default: "10",
    accepts: Accepts::Integer(1, u32::MAX as u64),
    help: "The count that makes an object frequent",
};

//! Every policy, by name. Adding one takes its file and a line here.

use super::{assisted, average, classic, combined, modern, spec::Spec, yardstick};

pub(super) const DEFAULT: &Spec = &modern::learned::SPEC;
pub(super) const LRU: &Spec = &classic::lru::SPEC;
pub(super) const UNBOUNDED: &Spec = &yardstick::infinite::SPEC;

/// The policy of a cache that names none.
pub const DEFAULT_POLICY: &str = DEFAULT.name;

pub const POLICIES: &[&Spec] = &[
    &classic::fifo::SPEC,
    &classic::lru::SPEC,
    &classic::min_uses::SPEC,
    &classic::mru::SPEC,
    &classic::lfu::SPEC,
    &classic::perfect_lfu::SPEC,
    &classic::lfuda::SPEC,
    &classic::size::SPEC,
    &classic::gds::SPEC,
    &classic::gdsf::SPEC,
    &classic::hybrid::SPEC,
    &classic::lrv::SPEC,
    &classic::wrp::SPEC,
    &average::alfur::SPEC,
    &average::pccia::SPEC,
    &combined::FIFO_LRU,
    &combined::FIFO_LFU,
    &combined::LRU_LFU,
    &combined::FIFO_LRU_LFU,
    &assisted::size::NB_SIZE,
    &assisted::hybrid::C45_HYBRID,
    &assisted::midpoint::SVM_LRU,
    &assisted::gdsf::SVM_GDSF,
    &assisted::gds::C45_GDS,
    &assisted::logistic::LOGISTIC,
    &assisted::midpoint::LRU_C,
    &assisted::admission::BPNN_LRU,
    &modern::s3fifo::SPEC,
    &modern::sieve::SPEC,
    &modern::wtinylfu::SPEC,
    &modern::arc::SPEC,
    &modern::lhd::SPEC,
    &modern::learned::SPEC,
    &yardstick::belady::SPEC,
    &yardstick::belady_size::SPEC,
    &yardstick::infinite::SPEC,
];

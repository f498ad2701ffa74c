//! Serves a request from the slices of its object.

use super::{
    keys::append_suffix,
    member::{Answer, Lookup, Member},
    note::Given,
};
use crate::{cache::Event, trace::Request};

/// A reply in more slices than this is simulated in larger ones.
const MAX_SLICES: u64 = 4096;

pub(super) fn serve_in_slices(
    member: &mut Member,
    parent: &mut Option<Member>,
    whole: &Lookup,
    Request { exchange, .. }: &Request,
    slice_bytes: u64,
) -> Answer {
    let size_bytes = whole.event.size_bytes;
    let (start, length) = if exchange.is_range() {
        (exchange.range_start, exchange.sent_bytes)
    } else {
        (0, size_bytes)
    };
    let slice_bytes = slice_bytes.max(length.div_ceil(MAX_SLICES));
    let mut key = Vec::new();
    let mut serve = |slice: u64, given| {
        whole.event.key.clone_into(&mut key);
        append_suffix(&mut key, slice);
        let bytes = size_bytes.saturating_sub(slice * slice_bytes).min(slice_bytes);
        let event = Event { key: &key, size_bytes: bytes, ..whole.event };
        member.serve(&Lookup { event, fetch_bytes: bytes, given, ..*whole }, parent.as_mut())
    };
    let first = start / slice_bytes;
    let mut answer = serve(first, whole.given);
    for slice in first + 1..(start + length).div_ceil(slice_bytes) {
        let given =
            if whole.given == Given::EarlierCopy { Given::EarlierCopy } else { Given::Nothing };
        answer.origin += serve(slice, given).origin;
    }
    answer
}

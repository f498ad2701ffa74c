//! What every layer may use: hashes, a store of keys, a forgetful map, versioned decoding, numbers and the clock.

mod keys;
pub mod lanes;
mod memo;
mod show;
pub mod stored;
mod text;
mod throttle;

use std::time::SystemTime;

pub use keys::{Cell, Keys};
pub use memo::{Memo, tag};
pub use show::{
    show_bytes, show_change, show_count, show_key, show_ratio, show_seconds, show_share, show_span,
    show_time,
};
pub use stored::{changed, since};
pub use text::read_text;
pub use throttle::Throttle;

/// A hash of a key that is the same in every process, so that decisions may depend on it.
#[inline]
pub fn fingerprint(key: &[u8]) -> u64 {
    xxhash_rust::xxh3::xxh3_64(key)
}

/// The name of a key in a [`Memo`].
#[inline]
pub fn tag_of(key: &[u8]) -> u32 {
    tag(fingerprint(key))
}

/// The wall clock, in Unix milliseconds.
pub fn now_ms() -> u64 {
    unix_ms(SystemTime::now())
}

pub fn unix_ms(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).map_or(0, |elapsed| elapsed.as_millis() as u64)
}

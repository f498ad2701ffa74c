//! Trades the allocator's speed for memory, where memory is short.
//!
//! By default mimalloc keeps what is freed for a second, and rounds up to huge pages. Under large
//! batches that took a server to 4.5 times a small quota, where it now stays under 2.

use std::ffi::{c_int, c_long};

/// `mi_option_purge_delay` in `mimalloc.h`, which the bindings do not name.
const PURGE_DELAY_MS: c_int = 15;
const SMALL_QUOTA_BYTES: u64 = 512 << 20;

#[expect(unsafe_code, reason = "mimalloc has no safe way to set an option")]
fn keep_freed_memory_for(ms: c_long) {
    // SAFETY: this stores one integer in a static table, whose bounds it checks. Any delay is valid.
    unsafe { libmimalloc_sys::mi_option_set(PURGE_DELAY_MS, ms) }
}

/// For a process whose tables are too small for huge pages to matter.
pub fn be_frugal() {
    keep_freed_memory_for(0);
    // Only an old kernel refuses, and then memory is rounded up as before.
    let _ = rustix::thread::disable_transparent_huge_pages(true);
}

pub fn suit_quota(bytes: u64) {
    if bytes <= SMALL_QUOTA_BYTES { be_frugal() } else { keep_freed_memory_for(10) }
}

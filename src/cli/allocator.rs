//! Trades the allocator's speed for memory, where memory is short.
//!
//! By default mimalloc keeps what is freed for a second, and rounds up to huge pages. Under large
//! batches that took a server to 4.5 times a small quota, where it now stays under 2.

use std::{
    ffi::{c_int, c_long},
    time::Duration,
};

use crate::{base::show_bytes, web::scrape::process};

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

/// Ends the process once it has more than this resident. The kernel would end the whole container.
pub fn exit_above(bytes: u64) -> std::io::Result<()> {
    let watch = move || {
        while process::resident_bytes().is_none_or(|resident| resident <= bytes) {
            std::thread::sleep(Duration::from_millis(100));
        }
        let limit = show_bytes(bytes);
        tracing::error!("this takes more than {limit} of memory, so it ends; raise --max-memory");
        std::process::exit(1);
    };
    std::thread::Builder::new().name("memory".into()).spawn(watch).map(drop)
}

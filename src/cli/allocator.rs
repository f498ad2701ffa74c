//! Trades a little of the allocator's speed for memory.
//!
//! By default mimalloc keeps what is freed for a while, and rounds up to huge pages. That makes a large
//! cache a third larger, and under large batches takes a server to 4.5 times a small quota.

use std::{ffi::c_int, time::Duration};

use crate::{base::show_bytes, web::scrape::process};

/// `mi_option_purge_delay` in `mimalloc.h`, which the bindings do not name.
const PURGE_DELAY_MS: c_int = 15;

#[expect(unsafe_code, reason = "mimalloc has no safe way to set an option")]
pub fn be_frugal() {
    // SAFETY: this stores one integer in a static table, whose bounds it checks. Any delay is valid.
    unsafe { libmimalloc_sys::mi_option_set(PURGE_DELAY_MS, 0) }
    // Only an old kernel refuses, and then memory is rounded up as before.
    let _ = rustix::thread::disable_transparent_huge_pages(true);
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

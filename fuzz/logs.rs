//! Any bytes, as a log file of any format.

#![no_main]

use evictd::internals::{Logs, ReadOptions};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut left = 10_000;
    let _ =
        Logs::new(Vec::new(), ReadOptions::default()).read_bytes(bytes.to_vec(), &mut |event| {
            assert!(event.check().is_ok());
            left -= 1;
            left > 0
        });
});

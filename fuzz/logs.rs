//! Any bytes, as a log file of any format. A first line that starts with `=` is its layout.

#![no_main]

use evictd::internals::{Logs, ReadOptions};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let (mut options, mut log, mut left) = (ReadOptions::default(), bytes, 10_000);
    if let (Some(b'='), Some(end)) = (bytes.first(), bytes.iter().position(|&byte| byte == b'\n')) {
        options.layout = String::from_utf8_lossy(&bytes[1..end]).parse().ok();
        log = &bytes[end + 1..];
    }
    let _ = Logs::new(Vec::new(), options).read_bytes(log.to_vec(), &mut |event| {
        assert!(event.check().is_ok());
        left -= 1;
        left > 0
    });
});

//! Any bytes, as the head of one of Squid's cache files.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Some(file) = evictd::internals::parse_cache_file(bytes, 0) {
        assert!(file.unit.key.len() <= bytes.len());
    }
});

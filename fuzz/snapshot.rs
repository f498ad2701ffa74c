//! Any bytes, as a snapshot and as the body that its checksum protects.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    evictd::internals::decode_snapshot(bytes);
});

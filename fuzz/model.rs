//! Any bytes, as a model file. The checksum is made right, so that the fuzzer gets past it.

#![no_main]

use evictd::internals::classifier::{Features, Model};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut bytes = bytes.to_vec();
    if let Some((head, body)) = bytes.split_at_mut_checked(16) {
        head[12..].copy_from_slice(&crc32fast::hash(body).to_le_bytes());
    }
    if let Ok(model) = Model::from_bytes(&bytes) {
        for (size_bytes, kind) in [(0.0, 0), (1e3, 2), (1e14, 5)] {
            let chance = model.predict(&Features { size_bytes, kind, ..Features::default() });
            assert!((0.0..=1.0).contains(&chance));
        }
    }
});

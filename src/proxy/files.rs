//! The files of a configuration.

use std::{
    fs::File,
    io::{self, Read},
    path::{Path, PathBuf},
};

use encoding_rs_io::DecodeReaderBytesBuilder;

/// The start of every file that `--print-config` has written.
pub const PRINTED_HEADING: &str = "# For evictd";
pub const MAX_INCLUDE_DEPTH: u8 = 8;
const MAX_FILE_BYTES: u64 = 64 << 20;

pub fn read_text(path: &Path) -> io::Result<String> {
    let file = File::open(path)?.take(MAX_FILE_BYTES);
    let mut decoder = DecodeReaderBytesBuilder::new()
        .encoding(Some(encoding_rs::UTF_8))
        .bom_override(true)
        .build(file);
    let mut text = String::new();
    decoder.read_to_string(&mut text)?;
    if text.len() as u64 >= MAX_FILE_BYTES {
        return Err(io::Error::other("it is over 64 MiB, which no configuration is"));
    }
    Ok(text)
}

/// The files that an `include` names, in the order that proxies read them.
pub fn included(pattern: &Path) -> Vec<PathBuf> {
    glob::glob(&pattern.to_string_lossy()).into_iter().flatten().flatten().collect()
}

/// Whether two paths lead to the same place.
pub fn is_same(a: &Path, b: &Path) -> bool {
    a == b || a.canonicalize().is_ok_and(|a| b.canonicalize().is_ok_and(|b| a == b))
}

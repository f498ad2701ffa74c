//! Reads a file of settings as an editor saved it.

use std::{
    fs::File,
    io::{self, Read},
    path::Path,
};

use encoding_rs_io::DecodeReaderBytesBuilder;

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

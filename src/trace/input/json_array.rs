//! Turns a JSON array of records into one record to a line, however it is indented and however long it is.

use std::io::{self, Read};

pub struct Records<R> {
    input: R,
    /// The brackets and braces that are open, the array's own included.
    depth: usize,
    is_in_string: bool,
    is_escaped: bool,
}

pub fn is_array(head: &[u8]) -> bool {
    let items = head.trim_ascii_start().strip_prefix(b"[");
    let fields = items.and_then(|items| items.trim_ascii_start().strip_prefix(b"{"));
    fields.is_some_and(|fields| fields.trim_ascii_start().starts_with(b"\""))
}

impl<R> Records<R> {
    pub fn new(input: R) -> Self {
        Self { input, depth: 0, is_in_string: false, is_escaped: false }
    }

    /// What stands for this byte in the lines, if anything does.
    fn convert(&mut self, byte: u8) -> Option<u8> {
        if self.is_in_string {
            self.is_in_string = byte != b'\n' && (self.is_escaped || byte != b'"');
            self.is_escaped = byte == b'\\' && !self.is_escaped;
            return Some(byte);
        }
        let depth_before = self.depth;
        match byte {
            b'"' => self.is_in_string = true,
            b'[' | b'{' => self.depth += 1,
            b']' | b'}' => self.depth = self.depth.saturating_sub(1),
            _ if byte.is_ascii_whitespace() => return None,
            _ => {}
        }
        match (byte, depth_before) {
            (b'[', 0) => None,
            (b',' | b']', 0 | 1) => Some(b'\n'),
            _ => Some(byte),
        }
    }
}

impl<R: Read> Read for Records<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let count = self.input.read(buffer)?;
            let mut kept = 0;
            for at in 0..count {
                if let Some(byte) = self.convert(buffer[at]) {
                    buffer[kept] = byte;
                    kept += 1;
                }
            }
            if kept > 0 || count == 0 {
                return Ok(kept);
            }
        }
    }
}

#[test]
fn each_record_gets_a_line_and_its_strings_stay() {
    let array = "[\n {\"a\": \"x, ] \\\" y\",\n \"b\": [1, {}]},\n {\"a\": 2}\n]\n[{\"a\":3}]";
    assert!(is_array(array.as_bytes()) && !is_array(b"[01/Jan/2027] {"));
    let lines = io::read_to_string(Records::new(array.as_bytes())).unwrap();
    assert_eq!(lines, "{\"a\":\"x, ] \\\" y\",\"b\":[1,{}]}\n{\"a\":2}\n{\"a\":3}\n");
}

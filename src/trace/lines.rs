//! Splits input into lines, in bounded memory.

use std::io::{self, Read};

/// Small enough to stay in the processor's cache. It grows for a longer line.
const BUFFER_BYTES: usize = 64 << 10;
const LONGEST_LINE_BYTES: usize = 1 << 20;

pub struct Lines<R> {
    input: R,
    buffer: Vec<u8>,
    start: usize,
    end: usize,
    last_was_return: bool,
    number: u64,
}

pub struct TextLine<'a> {
    /// Trimmed. Of a line over 1 MiB, only a meaningless stub is kept.
    pub text: &'a [u8],
    pub number: u64,
    pub is_terminated: bool,
}

impl<R: Read> Lines<R> {
    pub fn new(input: R) -> Self {
        Self {
            input,
            buffer: vec![0; BUFFER_BYTES],
            start: 0,
            end: 0,
            last_was_return: false,
            number: 0,
        }
    }

    /// The next line, ended by LF, CRLF or CR.
    #[inline]
    pub fn next(&mut self) -> io::Result<Option<TextLine<'_>>> {
        let mut is_overlong = false;
        let (start, end, is_terminated) = loop {
            let start = self.start;
            if let Some(at) = memchr::memchr2(b'\n', b'\r', &self.buffer[start..self.end]) {
                let is_return = self.buffer[start + at] == b'\r';
                let ends_crlf = at == 0 && !is_return && self.last_was_return;
                (self.start, self.last_was_return) = (start + at + 1, is_return);
                if !ends_crlf || is_overlong {
                    break (start, start + at, true);
                }
                continue;
            }
            if self.end - start == LONGEST_LINE_BYTES {
                (is_overlong, self.start) = (true, self.end);
            } else if self.end - start == self.buffer.len() {
                self.buffer.resize(2 * self.buffer.len(), 0);
            }
            if self.refill()? == 0 {
                if self.end == 0 {
                    return Ok(None);
                }
                self.start = self.end;
                break (0, self.end, false);
            }
        };
        self.number += 1;
        let text = if is_overlong { b"\0" } else { trim(&self.buffer[start..end]) };
        Ok(Some(TextLine { text, number: self.number, is_terminated }))
    }

    fn refill(&mut self) -> io::Result<usize> {
        self.buffer.copy_within(self.start..self.end, 0);
        (self.start, self.end) = (0, self.end - self.start);
        let count = self.input.read(&mut self.buffer[self.end..])?;
        self.end += count;
        Ok(count)
    }
}

/// Drops spaces, and the marks that joining files or DOS leave behind. Tabs may be delimiters.
#[inline]
pub fn trim(mut line: &[u8]) -> &[u8] {
    while let [b' ', rest @ ..] | [0xEF, 0xBB, 0xBF, rest @ ..] | [rest @ .., b' ' | 0x1A] = line {
        line = rest;
    }
    line
}

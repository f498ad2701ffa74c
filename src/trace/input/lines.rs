//! Splits input into lines, in bounded memory.

use std::{
    io::{self, Read},
    ops::Range,
};

/// Small enough to stay in the processor's cache. It grows for a longer line.
const BUFFER_BYTES: usize = 64 << 10;
pub const MAX_LINE_BYTES: usize = 1 << 20;
const BATCH_LINES: usize = 64;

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

    /// The next few lines, each ended by LF, CRLF or CR. None at all means the end of the input.
    ///
    /// It waits for input only until it has one line.
    pub fn batch(&mut self) -> io::Result<Vec<TextLine<'_>>> {
        let mut is_overlong = false;
        let (first, is_terminated) = loop {
            if let Some(span) = self.take_buffered() {
                break (span, true);
            }
            if self.end - self.start == MAX_LINE_BYTES {
                (is_overlong, self.start, self.last_was_return) = (true, self.end, false);
            } else if self.end - self.start == self.buffer.len() {
                self.buffer.resize(2 * self.buffer.len(), 0);
            }
            if self.refill()? == 0 {
                if self.end == 0 && !is_overlong {
                    return Ok(Vec::new());
                }
                self.start = self.end;
                break (0..self.end, false);
            }
        };
        let mut spans = Vec::with_capacity(BATCH_LINES);
        spans.push(first);
        spans.extend(std::iter::from_fn(|| self.take_buffered()).take(BATCH_LINES - 1));
        let line = |span| {
            self.number += 1;
            let is_stub = std::mem::take(&mut is_overlong);
            let text = if is_stub { b"\0" } else { trim(&self.buffer[span]) };
            TextLine { text, number: self.number, is_terminated }
        };
        Ok(spans.into_iter().map(line).collect())
    }

    /// The next line, if all of it has been read.
    #[inline]
    fn take_buffered(&mut self) -> Option<Range<usize>> {
        loop {
            let start = self.start;
            let end = start + memchr::memchr2(b'\n', b'\r', &self.buffer[start..self.end])?;
            let is_return = self.buffer[end] == b'\r';
            let ends_crlf = end == start && !is_return && self.last_was_return;
            (self.start, self.last_was_return) = (end + 1, is_return);
            if !ends_crlf {
                return Some(start..end);
            }
        }
    }

    fn refill(&mut self) -> io::Result<usize> {
        self.buffer.copy_within(self.start..self.end, 0);
        (self.start, self.end) = (0, self.end - self.start);
        let count = self.input.read(&mut self.buffer[self.end..])?;
        self.end += count;
        Ok(count)
    }
}

/// Drops spaces, and the mark with which DOS ends a file. Tabs may be delimiters.
#[inline]
pub fn trim(mut line: &[u8]) -> &[u8] {
    while let [b' ', rest @ ..] | [rest @ .., b' ' | 0x1A] = line {
        line = rest;
    }
    line
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_overlong_last_line_is_counted_wherever_it_ends() {
        for len in [MAX_LINE_BYTES, MAX_LINE_BYTES + 1, 2 * MAX_LINE_BYTES] {
            let mut lines = Lines::new(io::repeat(b'x').take(len as u64));
            let texts: Vec<_> = lines.batch().unwrap().iter().map(|line| line.text).collect();
            assert_eq!(texts, [b"\0"], "{len}");
            assert!(lines.batch().unwrap().is_empty());
        }
    }
}

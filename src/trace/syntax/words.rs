//! Words between blanks, where quotes, brackets and a date each hold one word together.

use memchr::{memchr, memchr_iter, memchr2, memmem};

use super::Cells;
use crate::trace::text::first_blank;

/// What every line must have, and other columns are counted from.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Anchor {
    /// `"GET /path HTTP/1.1"`
    Request,
    /// A method as a word of its own.
    Method,
    Nothing,
}

const METHODS: [&str; 12] = [
    "GET", "POST", "HEAD", "CONNECT", "PUT", "DELETE", "OPTIONS", "PATCH", "PURGE", "PROPFIND",
    "TRACE", "BAN",
];

pub fn is_method(word: &[u8]) -> bool {
    word == b"GET" || METHODS.iter().any(|method| method.as_bytes() == word)
}

pub fn split(line: &[u8], anchor: Anchor, cells: &mut Cells) -> Option<()> {
    cells.reset(line);
    let mut from = 0;
    if anchor == Anchor::Request {
        let (open, close) = find_request(line)?;
        push_words(&line[..open], 0, cells);
        cells.anchor = cells.spans.len();
        cells.spans.push(open + 1..close);
        from = close + 1;
    }
    push_words(line, from, cells);
    if anchor == Anchor::Method {
        let found = cells.iter().position(is_method);
        cells.anchor = found?;
    }
    Some(())
}

/// The places of the request's quotes. Old servers do not escape those within it.
fn find_request(line: &[u8]) -> Option<(usize, usize)> {
    let opens_request = |&quote: &usize| {
        let rest = &line[quote + 1..];
        memchr(b' ', &rest[..rest.len().min(10)]).is_some_and(|blank| is_method(&rest[..blank]))
    };
    let known = memchr_iter(b'"', line).find(opens_request);
    let open = known.or_else(|| Some(memmem::find(line, b"] \"")? + 2))?;
    let closers = || {
        let quotes = memchr_iter(b'"', &line[open + 1..]).map(move |at| open + 1 + at);
        quotes.filter(|&at| matches!(line.get(at + 1), None | Some(b' ' | b'\t')))
    };
    let is_certain = |&at: &usize| {
        let has_status =
            matches!(line[at + 1..], [_, b'0'..=b'9', b'0'..=b'9', b'0'..=b'9', b' ', ..]);
        has_status || memmem::find(&line[at.saturating_sub(9).max(open)..at], b" HTTP/").is_some()
    };
    Some((open, closers().find(is_certain).or_else(|| known.and(closers().next()))?))
}

/// Where a quotation that starts at `from` ends.
pub fn closing_quote(line: &[u8], from: usize) -> Option<usize> {
    let mut at = from;
    loop {
        at += memchr2(b'"', b'\\', line.get(at..)?)?;
        if line[at] == b'"' {
            return Some(at);
        }
        at += 2;
    }
}

fn push_words(line: &[u8], mut at: usize, cells: &mut Cells) {
    let blank_after = |at: usize| at + first_blank(&line[at..]);
    // A mark that is never closed is looked for only once.
    let mut is_open = false;
    while at < line.len() {
        let close = match line[at] {
            b' ' | b'\t' => {
                at += 1;
                continue;
            }
            b'"' | b'[' | b'{' if is_open => None,
            b'"' => Some(closing_quote(line, at + 1)),
            mark @ (b'[' | b'{') => Some(memchr(mark + 2, &line[at..]).map(|len| at + len)),
            _ => None,
        };
        is_open |= close == Some(None);
        if let Some(close) = close.flatten() {
            cells.spans.push(at + 1..close);
            // Such as the port after an IPv6 address.
            at = if matches!(line.get(close + 1), Some(b'"' | b'[')) {
                close + 1
            } else {
                blank_after(close)
            };
            continue;
        }
        let mut end = blank_after(at);
        // Most words are numbers, which are no labels.
        if !is_open
            && line[at].is_ascii_alphabetic()
            && let Some(quote) = line[at..end].windows(2).position(|pair| pair == b"=\"")
        {
            let close = closing_quote(line, at + quote + 2);
            (end, is_open) = (close.map_or(end, |close| close + 1), close.is_none());
        }
        while line
            .get(end + 1)
            .is_some_and(|&next| next == b'+' || next == b'-' || next.is_ascii_digit())
            && continues_date(&line[at..end], &line[end + 1..blank_after(end + 1)])
        {
            end = blank_after(end + 1);
        }
        cells.spans.push(at..end);
        at = end;
    }
}

/// Whether `next` is the time of day after a date, or the zone after a time.
pub fn continues_date(word: &[u8], next: &[u8]) -> bool {
    match next {
        [b'+' | b'-', b'0' | b'1', _, _, _] | [b'+' | b'-', b'0' | b'1', _, b':', _, _] => {
            (17..=32).contains(&word.len()) && word[0].is_ascii_digit() && word.contains(&b':')
        }
        [_, _, b':', _, _, b':', ..] => {
            (8..=11).contains(&word.len())
                && word.iter().filter(|byte| b"-/.".contains(byte)).count() == 2
        }
        _ => false,
    }
}

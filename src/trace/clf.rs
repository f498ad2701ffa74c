//! The Common and combined Log Formats of Apache, nginx and varnishncsa.

use memchr::{memchr, memchr_iter};

use super::{Fields, number, web::Line};

/// Remembers the last date, which most lines share with the one before.
#[derive(Default)]
pub struct Clf {
    date: Vec<u8>,
    time_ms: u64,
}

impl Clf {
    /// `client ident user [date] "method URL version" status bytes ...`
    pub fn parse<'a>(&mut self, line: &'a [u8]) -> Option<Line<'a>> {
        let close = memchr::memmem::find(line, b"] \"")?;
        let date = &line[memchr::memrchr(b'[', &line[..close])? + 1..close];
        if date != self.date || date.is_empty() {
            let time = jiff::Timestamp::strptime("%d/%b/%Y:%H:%M:%S %z", date).ok()?;
            self.time_ms = u64::try_from(time.as_millisecond()).ok()?;
            self.date = date.to_vec();
        }
        // Old servers do not escape quotes in a request, so it ends where a status and size follow.
        let rest = &line[close + 3..];
        let (request, status, bytes) = memchr_iter(b'"', rest).find_map(|quote| {
            let [status, bytes] = Fields::new(&rest[quote + 1..]).take_array()?;
            let bytes = if bytes == b"-" { 0 } else { number(bytes)? };
            Some((&rest[..quote], number(status).filter(|_| status.len() == 3)?, bytes))
        })?;
        let (method, target) = request.split_at(memchr(b' ', request).unwrap_or(request.len()));
        let version =
            memchr::memrchr(b' ', target).filter(|&at| target[at..].starts_with(b" HTTP/"));
        let url = target[..version.unwrap_or(target.len())].trim_ascii();
        Some(Line { time_ms: self.time_ms, method, status, url, bytes, ..Line::default() })
    }
}

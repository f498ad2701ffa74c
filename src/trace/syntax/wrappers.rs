//! What syslog and container runtimes put around a line.

use memchr::{memchr, memmem};

use super::json;
use crate::trace::Fields;

/// A line that comes in more pieces than this is given up.
const MAX_JOINED_BYTES: usize = 1 << 20;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Wrapper {
    Cri,
    Syslog,
    Compose,
    /// Docker's json-file, and shippers that keep the line as `log`, `line`, `message` or the like.
    Json,
    /// As `docker logs -t` writes.
    Timestamp,
}

/// A line with one wrapper taken off.
struct Unwrapped<'a> {
    line: &'a [u8],
    time: &'a [u8],
    is_partial: bool,
}

fn is_iso(word: &[u8]) -> bool {
    matches!(word, [b'1' | b'2', _, _, _, b'-', _, _, b'-', _, _, b'T', ..])
}

fn after_word(line: &[u8]) -> Option<(&[u8], &[u8])> {
    memchr(b' ', line).map(|blank| (&line[..blank], &line[blank + 1..]))
}

/// RFC 5424, RFC 3164, and the latter with an ISO time, as rsyslog writes files.
fn syslog(line: &[u8]) -> Option<(&[u8], &[u8])> {
    let priority = line
        .strip_prefix(b"<")
        .and_then(|rest| Some(&rest[memchr(b'>', &rest[..rest.len().min(4)])? + 1..]));
    let mut words = Fields::new(priority.unwrap_or(line));
    let time = match words.next()? {
        b"1" if priority.is_some() => {
            let [time, _host, _program, _process, _id] = words.take_array()?;
            let rest = words.rest();
            let data = if rest.starts_with(b"[") { memmem::find(rest, b"] ")? + 1 } else { 1 };
            let message = rest.get(data..)?.trim_ascii_start();
            // RFC 5424 opens a message in UTF-8 with this mark.
            return Some((time, message.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(message)));
        }
        time if is_iso(time) => time,
        [b'A'..=b'S', b'a'..=b'z', b'a'..=b'z'] => {
            words.nth(1).filter(|clock| clock.get(2) == Some(&b':')).map(|_| &b""[..])?
        }
        _ => return None,
    };
    // The tag ends in a colon, after a host or none.
    words.by_ref().take(2).find(|word| word.ends_with(b":"))?;
    Some((time, words.rest()))
}

impl Wrapper {
    pub const ALL: [Self; 5] =
        [Self::Cri, Self::Syslog, Self::Compose, Self::Json, Self::Timestamp];

    pub fn name(self) -> &'static str {
        ["CRI", "syslog", "Compose", "JSON", "timestamp"][self as usize]
    }

    fn peel<'a>(self, line: &'a [u8], unescaped: &'a mut [Vec<u8>; 2]) -> Option<Unwrapped<'a>> {
        let whole = |(time, line)| Unwrapped { line, time, is_partial: false };
        match self {
            Self::Cri => {
                let (time, rest) = after_word(line).filter(|(time, _)| is_iso(time))?;
                let rest = rest.strip_prefix(b"stdout ").or(rest.strip_prefix(b"stderr "))?;
                let (tag, line) = after_word(rest).unwrap_or((rest, b""));
                Some(Unwrapped { line, time, is_partial: tag == b"P" })
            }
            Self::Syslog => syslog(line).map(whole),
            Self::Compose => {
                let mut words = Fields::new(line);
                let name = words.next()?;
                (name.starts_with(b"[pod/") || words.next()? == b"|")
                    .then(|| whole((&b""[..], words.rest())))
            }
            Self::Timestamp => after_word(line).filter(|(time, _)| is_iso(time)).map(whole),
            Self::Json => {
                let ([text, time], mut is_docker) = (unescaped, false);
                text.clear();
                time.clear();
                json::walk(line, &mut Vec::new(), &mut |path, value| match path
                    .strip_prefix(b"_source.")
                    .unwrap_or(path)
                {
                    b"log" | b"line" | b"message" | b"MESSAGE" | b"textPayload" | b"body"
                    | b"Body" | b"_raw" | b"result._raw" | b"_msg" | b"event.original" => {
                        value.clone_into(text)
                    }
                    b"time" | b"timestamp" | b"@timestamp" => value.clone_into(time),
                    _ => is_docker |= path == b"stream",
                })?;
                // Docker cuts lines at 16 KiB.
                let is_partial = is_docker && text.len() >= 16 << 10 && !text.ends_with(b"\n");
                (!text.is_empty()).then_some(Unwrapped { line: text, time, is_partial })
            }
        }
    }

    pub fn fits(self, line: &[u8]) -> bool {
        self.peel(line, &mut Default::default()).is_some()
    }
}

/// Takes wrappers off, outermost first, and joins lines that were cut into pieces.
#[derive(Clone, Default)]
pub struct Unwrapper {
    pub wrappers: Vec<Wrapper>,
    unescaped: [Vec<u8>; 2],
    pieces: Vec<u8>,
    line: Vec<u8>,
    inner: Vec<u8>,
    time: Vec<u8>,
}

impl Unwrapper {
    pub fn new(wrappers: Vec<Wrapper>) -> Self {
        Self { wrappers, ..Self::default() }
    }

    /// The line, and the time that its wrappers give if any. `None` if the rest is still to come.
    #[inline]
    pub fn peel<'a>(&'a mut self, line: &'a [u8]) -> Option<(&'a [u8], &'a [u8])> {
        if self.wrappers.is_empty() {
            return Some((line, b""));
        }
        line.clone_into(&mut self.line);
        for wrapper in &self.wrappers {
            let Some(peeled) = wrapper.peel(&self.line, &mut self.unescaped) else { continue };
            if !peeled.time.is_empty() {
                peeled.time.clone_into(&mut self.time);
            }
            self.pieces.extend_from_slice(peeled.line);
            if peeled.is_partial && self.pieces.len() < MAX_JOINED_BYTES {
                return None;
            }
            self.pieces.trim_ascii().clone_into(&mut self.inner);
            self.pieces.clear();
            std::mem::swap(&mut self.line, &mut self.inner);
        }
        Some((&self.line, &self.time))
    }
}

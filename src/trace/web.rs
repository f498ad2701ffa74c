//! Turns the lines of a web log into accesses. Logged bytes are not an object's size.

use foldhash::HashMap;

use super::Skip;
use crate::{base::fingerprint, cache::Event};

/// Keys whose sizes are remembered, in each of two generations: about 250 MiB in all.
const GENERATION: usize = 3_500_000;

/// One line of any web log.
#[derive(Debug, Default, PartialEq)]
pub struct Line<'a> {
    pub time_ms: u64,
    pub method: &'a [u8],
    pub status: u64,
    pub url: &'a [u8],
    pub bytes: u64,
    /// The time that the origin took. Zero if it is not logged, or was not asked.
    pub fetch_ms: u32,
    pub content_type: &'a str,
}

#[derive(Clone, Copy, Default)]
struct Known {
    size_bytes: u64,
    fetch_ms: u32,
}

/// The largest size and the last fetch time of each recent key.
#[derive(Default)]
pub struct Sizes {
    young: HashMap<u64, Known>,
    old: HashMap<u64, Known>,
}

impl Sizes {
    /// Looks up lines that are coming, in a loop so short that its waits for memory overlap.
    #[inline]
    pub fn warm<'a>(&self, lines: impl Iterator<Item = &'a Line<'a>>) {
        let keys: Vec<u64> = lines.map(|line| fingerprint(line.url)).collect();
        for key in keys {
            std::hint::black_box(self.young.get(&key).copied());
        }
    }

    #[inline]
    pub fn access<'a>(&mut self, line: &Line<'a>) -> Result<Event<'a>, Skip> {
        match (line.method, line.status) {
            (b"GET", 200 | 206 | 304) => {}
            (b"GET", _) => return Err(Skip::OtherStatus),
            (b"CONNECT", _) => return Err(Skip::Tunnel),
            _ => return Err(Skip::OtherMethod),
        }
        Event::access(line.url, line.bytes).check().map_err(|_| Skip::OverLimit)?;
        if self.young.len() >= GENERATION {
            self.old = std::mem::take(&mut self.young);
        }
        let (key, is_whole) = (fingerprint(line.url), line.status == 200);
        let known = match self.young.entry(key) {
            std::collections::hash_map::Entry::Occupied(entry) => entry.into_mut(),
            std::collections::hash_map::Entry::Vacant(entry) => {
                let known = self.old.get(&key).copied().or(is_whole.then(Known::default));
                entry.insert(known.ok_or(Skip::SizeUnknown)?)
            }
        };
        if is_whole {
            known.size_bytes = known.size_bytes.max(line.bytes);
            known.fetch_ms = if line.fetch_ms > 0 { line.fetch_ms } else { known.fetch_ms };
        }
        let (time_ms, fetch_ms, content_type) = (line.time_ms, known.fetch_ms, line.content_type);
        Ok(Event { time_ms, fetch_ms, content_type, ..Event::access(line.url, known.size_bytes) })
    }
}

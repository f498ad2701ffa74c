//! Sampled requests that wait for the shadows.
//!
//! When few keys are sampled, a shadow has left the processor's cache by the time that it is needed
//! again. So each is given many requests in a row.

use serde::{Deserialize, Serialize};

use crate::cache::Event;

pub const MAX_WAITING_REQUESTS: usize = 64;
const MAX_BYTES: usize = 16 << 10;
const MAX_WAIT_MS: u64 = 5000;

#[derive(Serialize, Deserialize)]
pub struct Sampled<'a> {
    #[serde(borrow)]
    pub access: Event<'a>,
    /// The requests that it stands for.
    pub weight: f64,
    /// Whether the real cache missed it.
    pub is_miss: bool,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Backlog {
    #[serde(with = "serde_bytes")]
    encoded: Vec<u8>,
    len: usize,
    first_ms: u64,
}

impl Backlog {
    /// Returns whether the requests have waited enough.
    pub fn push(&mut self, request: &Sampled) -> bool {
        if self.len == 0 {
            self.first_ms = request.access.time_ms;
        }
        self.len += usize::from(postcard::to_io(request, &mut self.encoded).is_ok());
        self.len >= MAX_WAITING_REQUESTS
            || self.encoded.len() >= MAX_BYTES
            || request.access.time_ms >= self.first_ms.saturating_add(MAX_WAIT_MS)
    }

    pub fn requests(&self) -> Vec<Sampled<'_>> {
        let mut decoder = postcard::Deserializer::from_bytes(&self.encoded);
        (0..self.len).map_while(|_| Sampled::deserialize(&mut decoder).ok()).collect()
    }

    pub fn memory_bytes(&self) -> u64 {
        self.encoded.capacity() as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The requests that are let through together, if they have this key and are this far apart.
    fn batch(key: &[u8], gap_ms: u64) -> usize {
        let mut backlog = Backlog::default();
        let access = |n| Event { time_ms: 9000 + n * gap_ms, ..Event::access(key, n) };
        let last = (0..1000)
            .find(|&n| backlog.push(&Sampled { access: access(n), weight: 2.0, is_miss: true }));
        let requests = backlog.requests();
        assert!(requests.iter().map(|request| request.access).eq((0..=last.unwrap()).map(access)));
        requests.len()
    }

    #[test]
    fn a_wait_is_bounded_in_requests_bytes_and_time() {
        assert_eq!([batch(b"a", 1), batch(&[b'a'; 5000], 1), batch(b"a", 1000)], [64, 4, 6]);
    }
}

//! An application's own cache, which evictd steers and which keeps working while evictd is down.
//!
//! Run `evictd serve`, and then `cargo run --example own_cache -- http://127.0.0.1:7070`.
//! Stop and start the service at any time.

use std::{collections::HashMap, time::Duration};

use evictd::{
    client::{Client, Error, Session},
    proto::{CacheConfig, Event, Kind, Object, Outcome},
};

const CAPACITY_BYTES: usize = 1 << 20;
const FLUSH_TIMEOUT: Duration = Duration::from_millis(200);
/// Beyond this many unsent events, they are dropped, and the next flush syncs instead.
const MAX_PENDING: usize = 10_000;

struct Entry {
    body: Vec<u8>,
    last_used: u64,
}

struct Cache {
    entries: HashMap<String, Entry>,
    requests: u64,
    hits: u64,
    session: Session,
}

impl Cache {
    /// Never waits for evictd: it only queues what happened.
    fn get(&mut self, key: &str, fetch: impl FnOnce() -> Vec<u8>) -> &[u8] {
        let is_hit = self.entries.contains_key(key);
        self.requests += 1;
        self.hits += u64::from(is_hit);
        let entry = self.entries.entry(key.into());
        let entry = entry.or_insert_with(|| Entry { body: fetch(), last_used: 0 });
        entry.last_used = self.requests;

        let size_bytes = entry.body.len() as u64;
        let event = Event { key: key.to_owned().into(), size_bytes, ..Default::default() };
        let outcome = if is_hit { Outcome::Hit } else { Outcome::Miss };
        self.session.push(Event { outcome: outcome.into(), ..event.clone() });
        if !is_hit {
            self.session.push(Event { kind: Kind::Stored.into(), ..event });
        }
        &entry.body
    }

    /// Sends the queued events, and deletes the victims that come back.
    async fn flush(&mut self) -> Result<(), Error> {
        loop {
            let object = |(key, entry): (&String, &Entry)| Object {
                key: key.clone().into(),
                size_bytes: entry.body.len() as u64,
                ..Default::default()
            };
            let answer = self.session.flush(|| self.entries.iter().map(object).collect()).await?;
            for victim in &answer.victims {
                self.entries.remove(&*String::from_utf8_lossy(&victim.key));
            }
            if self.session.pending() == 0 && !answer.more_victims {
                return Ok(());
            }
        }
    }

    fn used_bytes(&self) -> usize {
        self.entries.values().map(|entry| entry.body.len()).sum()
    }

    /// Without evictd, the least recently used go first.
    fn evict_alone(&mut self) {
        let mut oldest: Vec<_> =
            self.entries.iter().map(|(key, entry)| (entry.last_used, key.clone())).collect();
        oldest.sort();
        let mut used_bytes = self.used_bytes();
        for (_, key) in oldest {
            if used_bytes <= CAPACITY_BYTES {
                break;
            }
            used_bytes -= self.entries.remove(&key).map_or(0, |entry| entry.body.len());
            let kind = Kind::Removed.into();
            self.session.push(Event { key: key.into(), kind, ..Default::default() });
        }
        if self.session.pending() > MAX_PENDING {
            self.session.reset();
        }
    }
}

#[tokio::main]
async fn main() -> Result<(), Error> {
    let url = std::env::args().nth(1).unwrap_or("http://127.0.0.1:7070".into());
    let config = CacheConfig { capacity_bytes: CAPACITY_BYTES as u64, ..Default::default() };
    let session = Session::new(&Client::builder(url).build()?, "default", "own", config)?;
    let mut cache = Cache { entries: HashMap::new(), requests: 0, hits: 0, session };
    for round in 0..20 {
        for request in round * 500..(round + 1) * 500_u64 {
            // Low numbers are the popular ones.
            let page = (request * 7919 % 1009).pow(3) / 500_000;
            cache.get(&format!("/pages/{page}"), || vec![0; 4096]);
        }
        let chooser = match tokio::time::timeout(FLUSH_TIMEOUT, cache.flush()).await {
            Ok(Ok(())) => "evictd",
            Ok(Err(_)) | Err(_) => {
                cache.evict_alone();
                "the application"
            }
        };
        let (hits, requests, held) = (cache.hits, cache.requests, cache.used_bytes());
        println!("{hits} hits of {requests}, {held} bytes held; {chooser} chose the victims");
        tokio::time::sleep(Duration::from_millis(250)).await;
    }
    Ok(())
}

//! Obedient clients of several tenants, through seeded faults. `EVICTD_TEST_FAULTS=1000` is the long run.

use std::{collections::BTreeMap, time::Duration};

use bytes::Bytes;
use evictd::{client::Client, proto::*};
use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus as Random;
use rustix::process::{Resource, Rlimit, prlimit};
use tokio_stream::StreamExt;
use tonic::Code;

use crate::{
    about,
    support::{eventually, free_port, service::*},
};

const QUOTA: u64 = 96 << 20;
/// Together they would take half as much again as the quota.
const KEY_BYTES: usize = 4000;
const KEYS: u32 = 20_000;

/// Keeps to the protocol by hand, and counts what the service must have counted.
struct Tenant {
    cache: Cache,
    config: CacheConfig,
    held: BTreeMap<Bytes, u64>,
    /// The batch in hand. Its epoch is 0 while a sync is due.
    request: RecordRequest,
    requests: u64,
}

impl Tenant {
    fn draw(&mut self, random: &mut Random, time_unix_ms: u64) {
        let event = |_| {
            let n = (random.random::<f64>().powi(2) * f64::from(KEYS)) as u32;
            let ttl_ms = if n.is_multiple_of(7) { 50 } else { 0 };
            Event {
                time_unix_ms,
                ttl_ms,
                ..access(long_key(format!("{n:05}"), KEY_BYTES), 1 + u64::from(n % 100))
            }
        };
        self.request.events = (0..300).map(event).collect();
        self.request.sequence += 1;
    }

    fn inventory(&self) -> Vec<Vec<Object>> {
        let objects: Vec<_> = self.held.iter().map(|(key, &size)| object(key, size)).collect();
        objects.chunks(200).map(<[_]>::to_vec).chain([Vec::new()]).collect()
    }

    fn resync(&mut self) -> Result<(), tonic::Status> {
        self.cache.put(self.config.clone())?;
        let synced = self.cache.sync(self.inventory()).inspect_err(|status| {
            // Others have grown into the memory that it had, so it must hold less.
            if status.code() == Code::ResourceExhausted {
                self.held = std::mem::take(&mut self.held).into_iter().step_by(2).collect();
            }
        })?;
        (self.request.expected_epoch, self.requests) = (synced.epoch, self.cache.stats().requests);
        Ok(())
    }

    /// Sends the batch in hand until it is answered, and obeys the answer.
    fn finish(&mut self) {
        let response = eventually(|| {
            if self.request.expected_epoch == 0 {
                self.resync().map_err(|status| status.to_string())?;
            }
            call(self.cache.decisions().record(self.request.clone())).map_err(|status| {
                if matches!(status.code(), Code::Aborted | Code::NotFound) {
                    self.request.expected_epoch = 0;
                }
                status.to_string()
            })
        });
        self.requests += self.request.events.len() as u64;
        for (event, decision) in self.request.events.drain(..).zip(response.decisions()) {
            match decision {
                Decision::Hit => assert!(self.held.contains_key(&event.key)),
                Decision::Store => _ = self.held.insert(event.key, event.size_bytes),
                _ => {}
            }
        }
        response.victims.iter().for_each(|victim| assert!(self.held.remove(&victim.key).is_some()));
        self.request.sequence += 1;
        if response.more_victims {
            self.finish();
        }
    }

    fn audit(&self) {
        let info = self.cache.info().unwrap();
        assert_eq!(
            (info.objects, info.used_bytes),
            (self.held.len() as u64, self.held.values().sum())
        );
        assert_eq!(self.cache.stats().requests, self.requests, "a batch was lost or counted twice");
    }

    /// Compares every key. A response holds few of these, so they are listed by their first digits.
    fn audit_keys(&self) {
        let listed = (0..KEYS / 100).flat_map(|hundreds| {
            let key_prefix = format!("{hundreds:03}").into();
            call(
                self.cache
                    .decisions()
                    .evict(about!(self.cache, EvictRequest { key_prefix, dry_run: true })),
            )
            .unwrap()
            .victims
        });
        assert!(
            listed.map(|victim| (victim.key, victim.size_bytes)).collect::<BTreeMap<_, _>>()
                == self.held
        );
    }
}

/// Starts a call on a connection of its own, and cuts that a moment later.
fn cut_off<F: Future<Output: Send> + Send + 'static>(
    url: &str,
    after: Duration,
    start: impl FnOnce(Client) -> F,
) {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(async {
        drop(tokio::time::timeout(after, start(Client::builder(url).build().unwrap())).await)
    });
}

#[test]
fn clients_and_service_agree_after_every_kind_of_fault() {
    let faults = std::env::var("EVICTD_TEST_FAULTS").map_or(70, |faults| faults.parse().unwrap());
    let (folder, port, mut random) =
        (tempfile::tempdir().unwrap(), free_port(), Random::seed_from_u64(15));
    let arguments = format!(
        "--data-dir {} --max-memory {QUOTA} --snapshot-interval 500ms",
        folder.path().display()
    );
    let mut service = Service::start_after("", port, &arguments);
    let tenant = |(name, policy): (&str, &str)| {
        let cache = Cache::new(&service.client, name, "c");
        let (config, request) =
            (config(policy, 600_000), about!(cache, RecordRequest { writer_id: "w".into() }));
        Tenant { cache, config, held: BTreeMap::new(), request, requests: 0 }
    };
    let mut tenants = [("a", "learned"), ("b", "lru"), ("c", "s3fifo")].map(tenant);
    tenants.iter_mut().for_each(Tenant::finish);
    let (mut peak_bytes, mut was_at_quota) = (0, false);
    for fault in 0..faults {
        let (victim, after) =
            (random.random_range(0..3), Duration::from_micros(random.random_range(0..20_000)));
        let time_unix_ms =
            [0, 0, 0, 1 << 47, 86_400_000, wall_ms() / 1000][random.random_range(0..6)];
        tenants.iter_mut().for_each(|tenant| tenant.draw(&mut random, time_unix_ms));
        let Tenant { cache, request, .. } = &tenants[victim];
        let (name, request) = (cache.tenant.clone(), request.clone());
        peak_bytes = service.process.peak_bytes().unwrap().max(peak_bytes);
        match fault % 7 {
            0 => {
                let mut decisions = cache.decisions();
                let sending = RUNTIME.spawn(async move { decisions.record(request).await });
                std::thread::sleep(after);
                if random.random_bool(0.7) {
                    service.process.kill()
                } else {
                    _ = service.process.terminate()
                }
                let _ = RUNTIME.block_on(sending);
                service = Service::start_after("", port, &arguments);
            }
            1 | 2 => cut_off(&service.url(), after, async move |client| {
                client.decisions(&name).unwrap().record(request).await
            }),
            3 => {
                let part = about!(cache, SyncRequest { objects: vec![object("stray", 1)] });
                let parts = tokio_stream::once(part).chain(tokio_stream::pending());
                cut_off(&service.url(), after, async move |client| {
                    client.decisions(&name).unwrap().sync(parts).await
                });
            }
            4 => {
                let full = Rlimit { current: random.random_bool(0.5).then_some(0), maximum: None };
                prlimit(Some(service.process.pid()), Resource::Fsize, full).unwrap();
            }
            // The answer is lost.
            5 => drop(call(cache.decisions().record(request))),
            _ => tenants[victim].request.expected_epoch = 0,
        }
        for tenant in &mut tenants {
            tenant.finish();
            tenant.audit();
            was_at_quota |= tenant.cache.info().unwrap().at_memory_quota;
        }
    }
    tenants.iter().for_each(Tenant::audit_keys);
    peak_bytes = service.process.peak_bytes().unwrap().max(peak_bytes);
    println!(
        "{faults} faults; the process peaked at {:.2} of its quota",
        peak_bytes as f64 / QUOTA as f64
    );
    // The quota counts tracked memory. The manual promises that the process takes at most twice that.
    assert!(was_at_quota && peak_bytes < 2 * QUOTA, "{peak_bytes}");
}

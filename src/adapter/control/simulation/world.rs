//! A proxy, its adapter and the service on one simulated clock, and the faults that can strike them.

use std::{sync::Arc, time::Duration};

use super::{
    network::{Network, NetworkFault},
    proxy::{File, ModelProxy, id_of},
};
use crate::{
    adapter::{
        Mode, Plan, Proxy, Purged,
        control::{Controller, Now, Service},
    },
    api::calls,
    cache::Selector,
    policy::parts::Random,
    proto::{CacheConfig, EvictRequest, Group, PutCacheRequest, ShadowConfig},
    tenants::Handle,
};

const SITES: usize = 6;
const OBJECTS: usize = 400;
pub const MAX_FILE_BYTES: u64 = 800;
const POLICIES: [&str; 4] = ["lru", "gdsf", "s3fifo", "wtinylfu"];
const NAME: &str = "default";

/// An eviction that the service has accepted.
pub struct Accepted {
    pub id: u64,
    pub time_ms: u64,
    pub selector: Selector,
}

pub struct World {
    pub proxy: ModelProxy,
    pub network: Network,
    /// With the time at which it started. Absent while it is down.
    pub adapter: Option<(Controller, u64)>,
    pub mode: Mode,
    /// `--capacity`, where `None` is `auto`.
    pub capacity_bytes: Option<u64>,
    /// What was last set with `cache put`.
    pub put: Option<(&'static str, f64)>,
    pub accepted: Vec<Accepted>,
    pub random: Random,
    runs: u32,
}

impl World {
    pub fn new(seed: u64) -> Self {
        let mut world = Self {
            proxy: ModelProxy::default(),
            network: Network::new(1_700_000_000_000),
            adapter: None,
            mode: Mode::Steer,
            capacity_bytes: None,
            put: None,
            accepted: Vec::new(),
            random: Random::new(seed),
            runs: 0,
        };
        world.proxy.limit_bytes = world.some_size();
        world
    }

    pub fn cache(&self) -> Option<Arc<Handle>> {
        self.network.tenants.as_ref()?.get(NAME, NAME).ok()
    }

    /// The most that the store may hold, whatever the watermark.
    pub fn limit_bytes(&self) -> u64 {
        self.capacity_bytes.unwrap_or(self.proxy.limit_bytes)
    }

    pub fn budget_bytes(&self) -> u64 {
        (self.limit_bytes() as f64 * self.put.map_or(100.0, |(_, percent)| percent) / 100.0) as u64
    }

    pub fn start_adapter(&mut self) {
        if self.adapter.is_some() {
            return;
        }
        self.runs += 1;
        // The smallest disks are below this floor.
        let (name, hosts) = ("first".into(), vec!["site0.test".into()]);
        let groups = vec![Group { name, hosts, min_bytes: 12_000, ..Group::default() }];
        let shadows = Some(ShadowConfig { disabled: true, ..ShadowConfig::default() });
        let plan = Plan {
            tenant: NAME.into(),
            cache: NAME.into(),
            writer_id: format!("run{}", self.runs),
            host: "host".into(),
            mode: self.mode,
            capacity_bytes: self.capacity_bytes,
            config: CacheConfig { groups, shadows, ..CacheConfig::default() },
            given: vec!["groups", "shadows.disabled"],
        };
        self.proxy.reopen();
        self.adapter =
            Some((Controller::new(plan, self.proxy.profile()).unwrap(), self.network.now_ms));
    }

    fn kill_adapter(&mut self) {
        self.adapter = None;
        self.network.hang_up();
    }

    /// Lets time pass, with a request about every `gap_ms` if that is given.
    pub fn run(&mut self, span_ms: u64, gap_ms: Option<u64>) {
        let (end_ms, mut request_ms) = (self.network.now_ms + span_ms, self.network.now_ms);
        while self.network.now_ms < end_ms {
            while let Some(gap_ms) = gap_ms
                && request_ms <= self.network.now_ms
            {
                let (id, file) = self.some_file();
                self.proxy.request(id, file);
                if self.mode == Mode::Observe {
                    self.proxy.evict_own();
                }
                request_ms += gap_ms;
            }
            let pause_ms = self.turn().as_millis() as u64;
            // A store ends an idle pause. Longer steps than the adapter's own only make it harder for it.
            self.network.now_ms +=
                gap_ms.map_or(pause_ms, |gap_ms| pause_ms.clamp(20, gap_ms.max(20))).max(1);
        }
    }

    fn turn(&mut self) -> Duration {
        let Some((controller, started_ms)) = &mut self.adapter else {
            return Duration::from_secs(1);
        };
        let unix_ms = self.network.now_ms;
        let now = Now { unix_ms, uptime: Duration::from_millis(unix_ms - *started_ms) };
        match controller.turn(&mut self.proxy, &mut self.network, now) {
            Ok(pause) => pause.length,
            Err(error) => {
                // A late call from the run before can make that look alive. systemd then starts another.
                assert!(self.runs > 1 && error.to_string().contains("live adapter"), "{error:#}");
                self.kill_adapter();
                Duration::ZERO
            }
        }
    }

    fn some_size(&mut self) -> u64 {
        8000 + self.random.below(40_000) as u64
    }

    fn some_file(&mut self) -> (u128, File) {
        let object = self.random.below(OBJECTS).min(self.random.below(OBJECTS));
        let variant = if object.is_multiple_of(5) { self.random.below(3) } else { 0 };
        let file = File {
            key: format!("http://site{}.test/{object}", object % SITES).into_bytes().into(),
            size_bytes: 1 + self.random.below(MAX_FILE_BYTES as usize) as u64,
            time_ms: self.network.now_ms,
            is_smuggled: false,
        };
        (id_of(object, variant), file)
    }

    /// Brings about one fault, and returns its name.
    pub fn strike(&mut self) -> &'static str {
        type Fault = fn(&mut World);
        const FAULTS: [(&str, Fault); 20] = [
            ("the service is killed", |w| w.network.kill()),
            ("the service is stopped", |w| w.network.stop()),
            ("the service is killed and restarted", |w| {
                w.network.kill();
                w.network.start();
            }),
            ("the service is killed a while after a snapshot", |w| {
                assert!(w.network.tenants.iter().all(|tenants| tenants.snapshot().is_empty()));
                w.run(500, Some(10));
                w.network.kill();
                w.network.start();
            }),
            ("the adapter is killed", World::kill_adapter),
            ("the adapter is killed and restarted", |w| {
                w.kill_adapter();
                w.start_adapter();
            }),
            ("the adapter is restarted with another capacity", |w| {
                w.kill_adapter();
                w.capacity_bytes = (w.random.below(2) == 0).then(|| w.some_size());
                w.start_adapter();
            }),
            ("the disk is resized", |w| w.proxy.limit_bytes = w.some_size()),
            ("replies are lost", |w| w.inject(NetworkFault::LostReply)),
            ("calls are repeated", |w| w.inject(NetworkFault::Repeat)),
            ("a reply never comes", |w| w.network.faults.push_back(NetworkFault::Silence)),
            ("the network is slow", |w| w.network.delay_ms = w.random.below(1500) as u64),
            ("purges are refused", |w| w.proxy.failure = Some(Purged::Refused)),
            ("the proxy does not answer", |w| w.proxy.failure = Some(Purged::Unreachable)),
            ("the proxy's log overflows", |w| {
                for _ in 0..10 {
                    let (id, file) = w.some_file();
                    w.proxy.request(id, file);
                }
                w.proxy.overflow();
            }),
            ("files are removed", World::remove_files),
            ("files are smuggled in", |w| {
                for _ in 0..10 {
                    let (id, file) = w.some_file();
                    w.proxy.files.entry(id).or_insert(File { is_smuggled: true, ..file });
                }
            }),
            ("a site is dropped", |w| {
                let prefix = format!("site{}.test/", w.random.below(SITES));
                w.evict(
                    EvictRequest { key_prefix: prefix.clone().into(), ..EvictRequest::default() },
                    prefix,
                );
            }),
            ("a group is dropped", |w| {
                w.evict(
                    EvictRequest { group: "first".into(), ..EvictRequest::default() },
                    "site0.test/".into(),
                );
            }),
            ("the policy and the watermark are put", World::put),
        ];
        let (name, fault) = FAULTS[self.random.below(FAULTS.len())];
        fault(self);
        name
    }

    fn inject(&mut self, fault: NetworkFault) {
        self.network.faults.extend(std::iter::repeat_n(fault, 1 + self.random.below(4)));
    }

    fn remove_files(&mut self) {
        let (is_logged, mut ids) =
            (self.random.below(2) == 0, Vec::from_iter(self.proxy.files.keys().copied()));
        ids.retain(|_| self.random.below(10) == 0);
        ids.into_iter().for_each(|id| self.proxy.remove(id, is_logged));
    }

    /// `prefix` is that of the keys that the request is for.
    fn evict(&mut self, request: EvictRequest, prefix: String) {
        let (Some(cache), Some(tenants)) = (self.cache(), &self.network.tenants) else { return };
        let response = calls::evict(tenants, &cache, &request, self.network.now_ms);
        if self.mode == Mode::Observe {
            return assert_eq!(response.unwrap_err().code(), tonic::Code::FailedPrecondition);
        }
        let response = response.unwrap();
        assert!(response.relayed);
        let selector = Selector { prefix: prefix.into(), ..Selector::default() };
        self.accepted.push(Accepted {
            id: response.eviction_id,
            time_ms: self.network.now_ms,
            selector,
        });
    }

    fn put(&mut self) {
        let put =
            (POLICIES[self.random.below(POLICIES.len())], 80.0 + self.random.below(21) as f64);
        let (Some(cache), Some(tenants)) = (self.cache(), &self.network.tenants) else { return };
        let config = Some(CacheConfig {
            policy: put.0.into(),
            high_watermark_percent: put.1,
            low_watermark_percent: put.1,
            ..crate::api::configs::definition_to_proto(&cache.status().stored.definition)
        });
        let request = PutCacheRequest { tenant: NAME.into(), cache: NAME.into(), config };
        calls::put_cache(tenants, request, self.network.now_ms).unwrap();
        self.put = Some(put);
    }
}

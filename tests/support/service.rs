//! A real `evictd serve`, and blocking calls to it.

use std::{collections::BTreeMap, process::Command, sync::LazyLock};

use bytes::Bytes;
use evictd::{
    client::{Client, Transport},
    proto::{
        admin_service_client::AdminServiceClient, decision_service_client::DecisionServiceClient, *,
    },
};
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use tokio::runtime::Runtime;
use tonic::{Response, Status};

use super::{evictd, http, process::Process};

pub static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().unwrap());

pub const TENANT: &str = "shop";

pub fn call<T>(call: impl Future<Output = Result<Response<T>, Status>>) -> Result<T, Status> {
    RUNTIME.block_on(call).map(Response::into_inner)
}

pub fn connect(builder: evictd::client::Builder) -> Client {
    let _runtime = RUNTIME.enter();
    builder.build().unwrap()
}

pub fn config(policy: &str, capacity_bytes: u64) -> CacheConfig {
    CacheConfig { policy: policy.into(), capacity_bytes, ..Default::default() }
}

pub fn unshadowed(policy: &str, capacity_bytes: u64) -> CacheConfig {
    let shadows = Some(ShadowConfig { disabled: true, ..Default::default() });
    CacheConfig { shadows, ..config(policy, capacity_bytes) }
}

pub fn object(key: impl AsRef<[u8]>, size_bytes: u64) -> Object {
    Object { key: Bytes::copy_from_slice(key.as_ref()), size_bytes, ..Default::default() }
}

/// A key that begins with `name`, and is filled up with bytes that no compression shrinks.
pub fn long_key(name: String, length: usize) -> Vec<u8> {
    let seed = xxhash_rust::xxh3::xxh3_64(name.as_bytes());
    let mut key = vec![0; length];
    Xoshiro256PlusPlus::seed_from_u64(seed).fill_bytes(&mut key);
    key[..name.len()].copy_from_slice(name.as_bytes());
    key
}

pub fn wall_ms() -> u64 {
    jiff::Timestamp::now().as_millisecond() as u64
}

pub fn access(key: impl AsRef<[u8]>, size_bytes: u64) -> Event {
    Event { key: Bytes::copy_from_slice(key.as_ref()), size_bytes, ..Default::default() }
}

/// A generated workload, as the API's events.
pub fn events(mut workload: evictd::internals::Workload) -> Vec<Event> {
    let mut events = Vec::new();
    let mut collect = |event: evictd::internals::Event| {
        let (time_unix_ms, fetch_time_ms) = (event.time_ms, event.fetch_ms);
        let content_type = event.content_type.into();
        events.push(Event {
            time_unix_ms,
            fetch_time_ms,
            content_type,
            ..access(event.key, event.size_bytes)
        });
        true
    };
    evictd::internals::Source::read(&mut workload, &mut collect).unwrap();
    events
}

pub fn keys(victims: &[Victim]) -> Vec<&str> {
    victims.iter().map(|victim| str::from_utf8(&victim.key).unwrap()).collect()
}

pub struct Service {
    pub process: Process,
    pub port: u16,
    pub metrics_port: u16,
    pub client: Client,
}

impl Service {
    pub fn start(arguments: &str) -> Self {
        Self::start_on(0, arguments)
    }

    pub fn start_on(port: u16, arguments: &str) -> Self {
        Self::run(&mut evictd(&format!(
            "serve --listen 127.0.0.1:{port} --metrics-listen 127.0.0.1:0 {arguments}"
        )))
    }

    /// Started by a shell that first runs `setup`. Its log goes through a pipe, which no limit on files stops.
    pub fn start_after(setup: &str, port: u16, arguments: &str) -> Self {
        let script = format!(
            "trap '' XFSZ; exec 2> >(cat); {setup}\nexec \"$0\" serve --listen 127.0.0.1:{port} --metrics-listen 127.0.0.1:0 {arguments}"
        );
        Self::run(Command::new("bash").args(["-c", &script, super::EVICTD]))
    }

    pub fn run(command: &mut Command) -> Self {
        Self::of(Process::start(command))
    }

    pub fn of(mut process: Process) -> Self {
        let line = process.wait_for("listening");
        let [port, metrics_port] = ["listen", "metrics_listen"]
            .map(|name| line[name].as_str().unwrap().rsplit(':').next().unwrap().parse().unwrap());
        Self {
            process,
            port,
            metrics_port,
            client: connect(Client::builder(format!("127.0.0.1:{port}"))),
        }
    }

    pub fn url(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }

    /// `evictd`, pointed at this service and at the usual tenant.
    pub fn cli(&self, arguments: &str) -> Command {
        let mut command = evictd(arguments);
        command.env("EVICTD_SERVER", self.url()).env("EVICTD_TENANT", TENANT);
        command
    }

    pub fn cache(&self, name: &str) -> Cache {
        Cache::new(&self.client, TENANT, name)
    }

    pub fn create(&self, name: &str, config: CacheConfig) -> Cache {
        let cache = self.cache(name);
        cache.put(config).unwrap();
        cache
    }

    pub fn metric(&self, name: &str, labels: &str) -> Option<f64> {
        http::metric(self.metrics_port, name, labels)
    }
}

#[derive(Clone)]
pub struct Cache {
    client: Client,
    pub tenant: String,
    pub cache: String,
}

/// A request about `$cache`, with its other fields as given or at their defaults.
#[macro_export]
macro_rules! about {
    ($cache:expr, $request:ident { $($field:ident $(: $value:expr)?),* }) => {{
        let mut request = <evictd::proto::$request>::default();
        (request.tenant, request.cache) = ($cache.tenant.clone(), $cache.cache.clone());
        $(request.$field = $crate::about!(@value $field $($value)?);)*
        request
    }};
    (@value $field:ident) => { $field };
    (@value $field:ident $value:expr) => { $value };
}

impl Cache {
    pub fn new(client: &Client, tenant: &str, cache: &str) -> Self {
        Self { client: client.clone(), tenant: tenant.into(), cache: cache.into() }
    }

    pub fn admin(&self) -> AdminServiceClient<Transport> {
        self.client.admin(&self.tenant).unwrap()
    }

    pub fn decisions(&self) -> DecisionServiceClient<Transport> {
        self.client.decisions(&self.tenant).unwrap()
    }

    pub fn put(&self, config: CacheConfig) -> Result<PutCacheResponse, Status> {
        call(self.admin().put_cache(about!(self, PutCacheRequest { config: Some(config) })))
    }

    pub fn info(&self) -> Result<CacheInfo, Status> {
        call(self.admin().get_cache(about!(self, GetCacheRequest {}))).map(|got| got.info.unwrap())
    }

    pub fn delete(&self) -> Result<DeleteCacheResponse, Status> {
        call(self.admin().delete_cache(about!(self, DeleteCacheRequest {})))
    }

    pub fn record(
        &self,
        events: impl IntoIterator<Item = Event>,
    ) -> Result<RecordResponse, Status> {
        call(
            self.decisions()
                .record(about!(self, RecordRequest { events: events.into_iter().collect() })),
        )
    }

    pub fn record_all(&self, events: &[Event]) {
        events.chunks(1000).for_each(|batch| drop(self.record(batch.to_vec()).unwrap()));
    }

    pub fn evict(&self, bytes_to_free: u64, dry_run: bool) -> Result<EvictResponse, Status> {
        call(self.decisions().evict(about!(self, EvictRequest { bytes_to_free, dry_run })))
    }

    pub fn sync(
        &self,
        parts: impl IntoIterator<Item = Vec<Object>, IntoIter: Send + 'static>,
    ) -> Result<SyncResponse, Status> {
        let this = self.clone();
        let parts = parts.into_iter().map(move |objects| about!(this, SyncRequest { objects }));
        call(self.decisions().sync(tokio_stream::iter(parts)))
    }

    pub fn stats(&self) -> GetStatsResponse {
        call(self.decisions().get_stats(about!(self, GetStatsRequest {}))).unwrap()
    }

    /// Every resident with its size, by a dry run that asks for everything.
    pub fn residents(&self) -> Result<BTreeMap<Bytes, u64>, String> {
        let all = self.evict(u64::MAX, true).map_err(|status| status.to_string())?;
        assert!(!all.more_victims);
        Ok(all.victims.into_iter().map(|victim| (victim.key, victim.size_bytes)).collect())
    }
}

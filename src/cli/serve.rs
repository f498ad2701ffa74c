//! `evictd serve`. A flag beats its variable, which beats the configuration file.

use std::{
    net::{SocketAddr, ToSocketAddrs},
    path::{Path, PathBuf},
};

use anyhow::{Context, bail, ensure};
use serde::Deserialize;
use tokio::signal::unix::{SignalKind, signal};

use super::{
    args::Settings,
    process::{LogFormat, start_logging, stop_signal},
    units::{Size, Span},
};
use crate::{
    base::read_text,
    cluster::Pod,
    proto::CacheConfig,
    server::{Options, ReplicaOptions, Server, TlsFiles},
    tenants::{CacheId, Definition, Quotas},
};

/// The file's keys are the flags' names, with underscores.
#[derive(Default, clap::Args, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Args {
    /// A TOML file of these settings, which can also declare caches
    #[arg(long, env = "EVICTD_CONFIG", value_name = "FILE")]
    #[serde(skip)]
    config: Option<PathBuf>,
    /// The address for gRPC [default: 127.0.0.1:7070]
    #[arg(long, env = "EVICTD_LISTEN", value_name = "ADDR")]
    listen: Option<String>,
    /// The address for the overview page, /metrics, /healthz and /readyz [default: 127.0.0.1:7071]
    #[arg(long, env = "EVICTD_METRICS_LISTEN", value_name = "ADDR")]
    metrics_listen: Option<String>,
    /// Keep caches here across restarts [default: in memory only]
    #[arg(long, env = "EVICTD_DATA_DIR", value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// The pause between snapshots [default: 5m]
    #[arg(long, env = "EVICTD_SNAPSHOT_INTERVAL", value_name = "DURATION")]
    snapshot_interval: Option<Span>,
    /// Require the bearer tokens in this file, which is reloaded when it changes
    #[arg(long, env = "EVICTD_TOKENS", value_name = "FILE")]
    tokens: Option<PathBuf>,
    /// Serve TLS with this certificate chain, in PEM, which is reloaded when it changes
    #[arg(long, env = "EVICTD_TLS_CERT", value_name = "FILE")]
    tls_cert: Option<PathBuf>,
    /// Its key, in PEM
    #[arg(long, env = "EVICTD_TLS_KEY", value_name = "FILE")]
    tls_key: Option<PathBuf>,
    /// Require client certificates from this authority, in PEM
    #[arg(long, env = "EVICTD_TLS_CLIENT_CA", value_name = "FILE")]
    tls_client_ca: Option<PathBuf>,
    /// Listen beyond loopback with neither tokens nor client certificates
    #[arg(long, env = "EVICTD_ALLOW_UNAUTHENTICATED", num_args = 0..=1, default_missing_value = "true", value_name = "BOOL")]
    allow_unauthenticated: Option<bool>,
    /// The most tenants [default: 10000]
    #[arg(long, env = "EVICTD_MAX_TENANTS", value_name = "COUNT")]
    max_tenants: Option<u64>,
    /// The most caches that a tenant may have [default: 10000]
    #[arg(long, env = "EVICTD_MAX_CACHES_PER_TENANT", value_name = "COUNT")]
    max_caches_per_tenant: Option<u64>,
    /// The memory that one tenant's caches may track [default: no limit of its own]
    #[arg(long, env = "EVICTD_MAX_TENANT_MEMORY", value_name = "SIZE")]
    max_tenant_memory: Option<Size>,
    /// The memory that all caches may track [default: half of the container's or machine's]
    #[arg(long, env = "EVICTD_MAX_MEMORY", value_name = "SIZE")]
    max_memory: Option<Size>,
    /// Refuse calls beyond this many at once [default: 4096]
    #[arg(long, env = "EVICTD_MAX_REQUESTS_IN_FLIGHT", value_name = "COUNT")]
    max_requests_in_flight: Option<u16>,
    /// Delete a cache that nothing has written to for this long [default: never]
    #[arg(long, env = "EVICTD_DROP_IDLE_AFTER", value_name = "DURATION")]
    drop_idle_after: Option<Span>,
    /// Delete a fleet's member whose adapter has been silent for this long, as a replaced pod's is [default: never]
    #[arg(long, env = "EVICTD_DROP_SILENT_MEMBERS_AFTER", value_name = "DURATION")]
    drop_silent_members_after: Option<Span>,
    /// Share the tenants with the other pods of a StatefulSet, as this one of them
    #[arg(long, env = "EVICTD_REPLICA", value_name = "NAMESPACE/POD")]
    replica: Option<Pod>,
    /// The authority of the other replicas' certificates, in PEM [default: the system's]
    #[arg(long, env = "EVICTD_REPLICA_CA", value_name = "FILE")]
    replica_ca: Option<PathBuf>,
    /// Where a replica reads its StatefulSet [default: the API of the pod's own cluster]
    #[arg(long, env = "EVICTD_KUBERNETES_API", value_name = "URL")]
    kubernetes_api: Option<String>,
    /// The longest that a call, or a pause in a Sync, may take [default: 60s]
    #[arg(long, env = "EVICTD_REQUEST_TIMEOUT", value_name = "DURATION")]
    request_timeout: Option<Span>,
    /// End a RecordStream with UNAVAILABLE after this long, so that a router places it anew [default: never]
    #[arg(long, env = "EVICTD_MAX_STREAM_AGE", value_name = "DURATION")]
    max_stream_age: Option<Span>,
    /// The longest that shutting down may take, the last snapshots included [default: 25s]
    #[arg(long, env = "EVICTD_SHUTDOWN_TIMEOUT", value_name = "DURATION")]
    shutdown_timeout: Option<Span>,
    /// How to write logs [default: text on a terminal, else json]
    #[arg(long, env = "EVICTD_LOG_FORMAT", value_name = "FORMAT")]
    log_format: Option<LogFormat>,
    #[arg(skip)]
    #[serde(default)]
    caches: Vec<toml::Table>,
}

impl Args {
    /// Takes from the file what no flag gives. A flag that is left out here does not compile.
    fn or(self, file: Self) -> Self {
        Self {
            config: self.config.or(file.config),
            listen: self.listen.or(file.listen),
            metrics_listen: self.metrics_listen.or(file.metrics_listen),
            data_dir: self.data_dir.or(file.data_dir),
            snapshot_interval: self.snapshot_interval.or(file.snapshot_interval),
            tokens: self.tokens.or(file.tokens),
            tls_cert: self.tls_cert.or(file.tls_cert),
            tls_key: self.tls_key.or(file.tls_key),
            tls_client_ca: self.tls_client_ca.or(file.tls_client_ca),
            allow_unauthenticated: self.allow_unauthenticated.or(file.allow_unauthenticated),
            max_tenants: self.max_tenants.or(file.max_tenants),
            max_caches_per_tenant: self.max_caches_per_tenant.or(file.max_caches_per_tenant),
            max_tenant_memory: self.max_tenant_memory.or(file.max_tenant_memory),
            max_memory: self.max_memory.or(file.max_memory),
            max_requests_in_flight: self.max_requests_in_flight.or(file.max_requests_in_flight),
            drop_idle_after: self.drop_idle_after.or(file.drop_idle_after),
            drop_silent_members_after: self
                .drop_silent_members_after
                .or(file.drop_silent_members_after),
            replica: self.replica.or(file.replica),
            replica_ca: self.replica_ca.or(file.replica_ca),
            kubernetes_api: self.kubernetes_api.or(file.kubernetes_api),
            request_timeout: self.request_timeout.or(file.request_timeout),
            max_stream_age: self.max_stream_age.or(file.max_stream_age),
            shutdown_timeout: self.shutdown_timeout.or(file.shutdown_timeout),
            log_format: self.log_format.or(file.log_format),
            caches: file.caches,
        }
    }
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let file = args.config.as_deref().map(read_config).transpose()?.unwrap_or_default();
    let args = args.or(file);
    let log_format = args.log_format;
    let options = options(args)?;
    start_logging(log_format);
    super::allocator::be_frugal();
    let stopping = stop_signal()?;
    // Files are reloaded when they change, so there is nothing for SIGHUP to do but be survived.
    let _hangups = signal(SignalKind::hangup())?;
    Server::bind(options)?.run(stopping).await
}

fn read_config(path: &Path) -> anyhow::Result<Args> {
    let text = read_text(path).with_context(|| format!("cannot read {}", path.display()))?;
    toml::from_str(&text).with_context(|| format!("cannot use {}", path.display()))
}

pub fn address(text: &str) -> anyhow::Result<SocketAddr> {
    let found = text.to_socket_addrs().ok().and_then(|mut addresses| addresses.next());
    found.with_context(|| format!("{text:?} is not an address such as 127.0.0.1:7070"))
}

fn options(args: Args) -> anyhow::Result<Options> {
    let default = Options::default();
    let duration = |Span(duration)| duration;
    let client_ca = args.tls_client_ca;
    let tokens = args.tokens;
    let listen = args.listen.map_or(Ok(default.listen), |text| address(&text))?;
    let is_allowed = args.allow_unauthenticated == Some(true);
    ensure!(
        listen.ip().to_canonical().is_loopback()
            || tokens.is_some()
            || client_ca.is_some()
            || is_allowed,
        "anyone who reaches {listen} could read and change every cache; \
         set --tokens or --tls-client-ca, or pass --allow-unauthenticated"
    );
    let tls = match (args.tls_cert, args.tls_key, client_ca) {
        (Some(certificate), Some(key), client_ca) => Some(TlsFiles { certificate, key, client_ca }),
        (None, None, None) => None,
        _ => bail!("TLS needs both --tls-cert and --tls-key"),
    };
    let data_dir = args.data_dir;
    let replica = args.replica.map(|pod| ReplicaOptions {
        pod,
        kubernetes_api: args.kubernetes_api,
        ca: args.replica_ca,
    });
    ensure!(replica.is_none() || data_dir.is_some(), "--replica needs --data-dir");
    let quotas = default.quotas;
    let bytes = |Size(bytes)| bytes;
    let caches = (1..)
        .zip(args.caches)
        .map(|(n, table)| declared(table).with_context(|| format!("[[caches]] number {n}")));
    Ok(Options {
        listen,
        metrics_listen: args
            .metrics_listen
            .map_or(Ok(default.metrics_listen), |text| address(&text))?,
        data_dir,
        replica,
        tokens,
        tls,
        quotas: Quotas {
            max_tenants: args.max_tenants.unwrap_or(quotas.max_tenants),
            max_caches_per_tenant: args
                .max_caches_per_tenant
                .unwrap_or(quotas.max_caches_per_tenant),
            max_tenant_memory_bytes: args
                .max_tenant_memory
                .map_or(quotas.max_tenant_memory_bytes, bytes),
            max_memory_bytes: args.max_memory.map_or(quotas.max_memory_bytes, bytes),
        },
        caches: caches.collect::<anyhow::Result<_>>()?,
        snapshot_interval: args.snapshot_interval.map_or(default.snapshot_interval, duration),
        drop_idle_after: args.drop_idle_after.map(duration),
        drop_silent_members_after: args.drop_silent_members_after.map(duration),
        request_timeout: args.request_timeout.map_or(default.request_timeout, duration),
        max_stream_age: args.max_stream_age.map(duration),
        shutdown_timeout: args.shutdown_timeout.map_or(default.shutdown_timeout, duration),
        max_requests_in_flight: args
            .max_requests_in_flight
            .map_or(default.max_requests_in_flight, usize::from),
    })
}

/// Reads a `[[caches]]` table. It is taken apart by hand because serde cannot both flatten a struct
/// and refuse unknown keys.
fn declared(mut table: toml::Table) -> anyhow::Result<(CacheId, Definition)> {
    let mut take = |key: &str| table.remove(key).with_context(|| format!("{key} is missing"));
    let id = CacheId::new(
        &take("tenant")?.try_into::<String>()?,
        &take("cache")?.try_into::<String>()?,
    )?;
    let Size(capacity_bytes) = take("capacity")?.try_into()?;
    let mut config = CacheConfig { capacity_bytes, ..CacheConfig::default() };
    table.try_into::<Settings>()?.apply(&mut config)?;
    Ok((id, super::args::definition(&config)?))
}

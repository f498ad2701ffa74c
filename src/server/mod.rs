//! The network side: tonic services, tower layers, Prometheus.

mod admin;
mod auth;
mod cache_page;
pub(crate) mod calls;
mod configs;
mod connections;
mod convert;
mod decision;
mod fleet_page;
mod fleets;
mod intake;
pub(crate) mod inventory;
mod layers;
mod metrics;
mod overview;
mod replicas;
mod series;
mod settings;
mod shares;
mod streams;
mod tls;
mod upkeep;
mod web;
mod wire;
mod work;
mod stubs {
    include!(concat!(env!("OUT_DIR"), "/server/evictd.v1.rs"));
}

use std::{
    net::SocketAddr,
    path::PathBuf,
    sync::{Arc, OnceLock},
    time::{Duration, Instant},
};

use anyhow::Context;
use axum::middleware::from_fn_with_state;
use tokio::{net::TcpListener, task::spawn_blocking, time::timeout_at};
use tokio_util::sync::CancellationToken;
use tonic::{codec::CompressionEncoding::Gzip, service::Routes, transport};
use tonic_health::{ServingStatus, server::HealthReporter};

pub use admin::policies;
pub use calls::selector_from_proto;
#[cfg(test)]
pub use configs::definition_to_proto;
pub use configs::{definition_from_proto, group_from_proto};
pub use replicas::{Pod, ReplicaOptions};
pub use settings::overlay;
pub use tls::TlsFiles;

use crate::{
    base::{Throttle, now_ms},
    net::Descriptors,
    proto::{FILE_DESCRIPTOR_SET, codec::MAX_REQUEST_BYTES},
    scrape::process,
    tenants::{CacheId, Definition, Quotas, Tenants},
};
use replicas::{Replica, ReplicaCalls, ReplicaServiceServer};
use stubs::{
    admin_service_server::{self, AdminServiceServer},
    decision_service_server::{self, DecisionServiceServer},
};

/// How long open connections get to finish, out of the whole shutdown timeout.
const CONNECTIONS_END_WITHIN: Duration = Duration::from_secs(2);

pub struct Options {
    pub listen: SocketAddr,
    pub metrics_listen: SocketAddr,
    pub data_dir: Option<PathBuf>,
    pub tokens: Option<PathBuf>,
    pub tls: Option<TlsFiles>,
    pub quotas: Quotas,
    pub replica: Option<ReplicaOptions>,
    /// Put at each start, and never dropped for being idle.
    pub caches: Vec<(CacheId, Definition)>,
    pub snapshot_interval: Duration,
    pub drop_idle_after: Option<Duration>,
    pub drop_silent_members_after: Option<Duration>,
    pub request_timeout: Duration,
    pub max_stream_age: Option<Duration>,
    pub shutdown_timeout: Duration,
    pub max_requests_in_flight: usize,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            listen: ([127, 0, 0, 1], 7070).into(),
            metrics_listen: ([127, 0, 0, 1], 7071).into(),
            data_dir: None,
            tokens: None,
            tls: None,
            quotas: Quotas {
                max_memory_bytes: process::default_memory_quota(),
                ..Quotas::default()
            },
            replica: None,
            caches: Vec::new(),
            snapshot_interval: Duration::from_secs(300),
            drop_idle_after: None,
            drop_silent_members_after: None,
            request_timeout: Duration::from_secs(60),
            max_stream_age: None,
            shutdown_timeout: Duration::from_secs(25),
            max_requests_in_flight: 4096,
        }
    }
}

/// What the handlers share.
struct App {
    tenants: Tenants,
    replica: Option<Arc<Replica>>,
    tokens: Option<auth::Tokens>,
    tls: Option<tls::Tls>,
    workers: shares::Semaphores,
    metrics: metrics::Metrics,
    in_flight: Arc<shares::InFlight>,
    large_messages: Arc<intake::MessageMemory>,
    client_warnings: ClientWarnings,
    request_timeout: Duration,
    max_stream_age: Option<Duration>,
    stopping: CancellationToken,
}

/// The warnings that clients can cause.
#[derive(Default)]
struct ClientWarnings {
    handshakes: Throttle,
    tokens: Throttle,
    times: Throttle,
    quotas: Throttle,
}

/// A server whose ports are open.
pub struct Server {
    grpc: TcpListener,
    http: TcpListener,
    options: Options,
}

impl Server {
    pub async fn bind(options: Options) -> anyhow::Result<Self> {
        let bind = async |address, flag| {
            let bound = crate::net::listen(address).await;
            bound.with_context(|| format!("cannot listen on {address}; pick another with --{flag}"))
        };
        let grpc = bind(options.listen, "listen").await?;
        Ok(Self { grpc, http: bind(options.metrics_listen, "metrics-listen").await?, options })
    }

    /// The gRPC address and the metrics address.
    pub fn addresses(&self) -> std::io::Result<(SocketAddr, SocketAddr)> {
        Ok((self.grpc.local_addr()?, self.http.local_addr()?))
    }

    /// Serves until `told_to_stop` is cancelled, and then for the shutdown timeout at most.
    pub async fn run(self, told_to_stop: CancellationToken) -> anyhow::Result<()> {
        let (listen, metrics_listen) = self.addresses()?;
        let (options, loaded) = (Arc::new(self.options), Arc::new(OnceLock::new()));
        // The probes answer while a large snapshot loads.
        let descriptors = Descriptors::claim();
        let _web = web::start(self.http, descriptors.http, loaded.clone())?;
        let app = spawn_blocking({
            let options = options.clone();
            move || App::load(&options)
        });
        let app = Arc::new(app.await??);
        let (routes, health) = routes(&app).await?;
        let incoming = connections::incoming(app.clone(), self.grpc, descriptors.grpc);
        let deadline = OnceLock::new();
        let deadline = || *deadline.get_or_init(|| Instant::now() + options.shutdown_timeout);
        let stopped = app.stopping.cancelled();
        let serving =
            transport().add_routes(routes).serve_with_incoming_shutdown(incoming, stopped);
        upkeep::start(&app, &options);
        let _ = loaded.set(app.clone());
        tracing::info!(%listen, %metrics_listen, "listening");

        let stop = async {
            told_to_stop.cancelled().await;
            tracing::info!("shutting down");
            let handovers_end = deadline() - options.shutdown_timeout / 4;
            if let Some(replica) = &app.replica {
                replica.drain(&app, handovers_end).await;
            }
            report_health(&health, ServingStatus::NotServing).await;
            app.stopping.cancel();
            tokio::time::sleep(CONNECTIONS_END_WITHIN.min(options.shutdown_timeout / 2)).await;
        };
        tokio::select! {
            result = serving => result.context("the gRPC server failed")?,
            () = stop => tracing::warn!("some connections did not finish in time"),
        }
        let closing = spawn_blocking(move || app.tenants.close());
        let failures = timeout_at(deadline().into(), closing).await;
        let failures =
            failures.context("the last snapshots did not finish; raise --shutdown-timeout")??;
        failures
            .into_iter()
            .next()
            .map_or(Ok(()), Err)
            .context("the last snapshot failed, so clients will resync")
    }
}

impl App {
    fn load(options: &Options) -> anyhow::Result<Self> {
        let tokens = options.tokens.as_deref().map(auth::Tokens::load).transpose()?;
        let tls = options.tls.as_ref().map(tls::Tls::load).transpose()?;
        let (tenants, notices) = match &options.data_dir {
            Some(directory) => {
                tracing::info!(
                    max_memory_bytes = options.quotas.max_memory_bytes,
                    "loading {}",
                    directory.display()
                );
                Tenants::open(directory, options.quotas)?
            }
            None => (Tenants::in_memory(options.quotas), Vec::new()),
        };
        notices.iter().for_each(|notice| tracing::error!("{notice}"));
        let replica = options.replica.as_ref().map(|own| Replica::new(own, options, &tenants));
        let replica = replica.transpose()?.map(Arc::new);
        let is_here = |id: &CacheId| replica.is_none() || tenants.has(&id.tenant);
        for (id, definition) in options.caches.iter().filter(|(id, _)| is_here(id)) {
            tenants
                .put(id, definition.clone())
                .with_context(|| format!("cannot create the cache {id}"))?;
        }
        Ok(Self {
            tenants,
            replica,
            tokens,
            tls,
            workers: shares::Semaphores::new(work::THREADS_PER_TENANT),
            metrics: metrics::Metrics::new()?,
            in_flight: shares::InFlight::new(options.max_requests_in_flight),
            large_messages: intake::MessageMemory::new(
                options.quotas.max_memory_bytes / 2,
                options.request_timeout,
            ),
            client_warnings: ClientWarnings::default(),
            request_timeout: options.request_timeout,
            max_stream_age: options.max_stream_age,
            stopping: CancellationToken::new(),
        })
    }
}

fn transport() -> transport::Server {
    transport::Server::builder()
        .initial_stream_window_size(intake::FREE_BYTES as u32)
        // A proxy shares one connection among tenants, so stalled streams must not fill its window.
        .initial_connection_window_size(1 << 30)
        .max_concurrent_streams(1000)
        .max_frame_size(256 << 10)
        .http2_keepalive_interval(Some(Duration::from_secs(30)))
}

async fn routes(app: &Arc<App>) -> anyhow::Result<(Routes, HealthReporter)> {
    let (health, health_service) = tonic_health::server::health_reporter();
    report_health(&health, ServingStatus::Serving).await;
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(FILE_DESCRIPTOR_SET)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let admin = AdminServiceServer::new(admin::Admin(app.clone())).accept_compressed(Gzip);
    let decision =
        DecisionServiceServer::new(decision::Decisions(app.clone())).accept_compressed(Gzip);
    let mut routes = Routes::new(admin.max_decoding_message_size(MAX_REQUEST_BYTES))
        .add_service(decision.max_decoding_message_size(MAX_REQUEST_BYTES))
        .add_service(health_service.accept_compressed(Gzip))
        .add_service(reflection().build_v1()?)
        .add_service(reflection().build_v1alpha()?);
    if let Some(replica) = &app.replica {
        let calls = ReplicaCalls(app.clone(), replica.clone());
        routes = routes.add_service(ReplicaServiceServer::new(calls));
    }
    let layers = tower::ServiceBuilder::new()
        .layer(from_fn_with_state(app.clone(), layers::observe))
        .layer(from_fn_with_state(app.clone(), auth::authenticate))
        .layer(from_fn_with_state(app.clone(), layers::limit))
        .layer(from_fn_with_state(app.clone(), replicas::locate));
    Ok((routes.into_axum_router().layer(layers).into(), health))
}

async fn report_health(health: &HealthReporter, status: ServingStatus) {
    for service in ["", admin_service_server::SERVICE_NAME, decision_service_server::SERVICE_NAME] {
        health.set_service_status(service, status).await;
    }
}

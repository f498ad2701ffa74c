//! The network side: tonic services, authentication, limits and TLS.

mod admin;
mod app;
mod auth;
mod connections;
mod decision;
mod intake;
mod layers;
mod options;
mod readers;
mod replicas;
mod shares;
mod streams;
mod stubs;
mod tls;
mod tokens;
mod upkeep;
mod web;
mod work;

use std::{
    net::{SocketAddr, TcpListener},
    sync::{Arc, OnceLock},
    time::{Duration, Instant},
};

use anyhow::Context;
use axum::middleware::from_fn_with_state;
use tokio::{task::spawn_blocking, time::timeout_at};
use tokio_util::sync::CancellationToken;
use tonic::{codec::CompressionEncoding::Gzip, service::Routes, transport};
use tonic_health::{ServingStatus, server::HealthReporter};

use crate::{
    cluster::stubs::replica_service_server::ReplicaServiceServer,
    net::{Descriptors, STREAM_WINDOW_BYTES},
    proto::{FILE_DESCRIPTOR_SET, codec::MAX_REQUEST_BYTES},
};
use app::App;
use replicas::ReplicaCalls;
use stubs::{
    admin_service_server::{self, AdminServiceServer},
    decision_service_server::{self, DecisionServiceServer},
};

pub use options::{Options, ReplicaOptions};
pub use tls::TlsFiles;

/// How long open connections get to finish, out of the whole shutdown timeout.
const CONNECTIONS_END_WITHIN: Duration = Duration::from_secs(2);

/// A server whose ports are open.
pub struct Server {
    grpc: TcpListener,
    http: TcpListener,
    options: Options,
}

impl Server {
    pub fn bind(options: Options) -> anyhow::Result<Self> {
        let bind = |address, flag| {
            let bound = crate::net::listen(address);
            bound.with_context(|| format!("cannot listen on {address}; pick another with --{flag}"))
        };
        let grpc = bind(options.listen, "listen")?;
        Ok(Self { grpc, http: bind(options.metrics_listen, "metrics-listen")?, options })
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
        let grpc = tokio::net::TcpListener::from_std(self.grpc)?;
        let incoming = connections::incoming(app.clone(), grpc, descriptors.grpc);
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
                replica.drain(handovers_end).await;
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

fn transport() -> transport::Server {
    transport::Server::builder()
        .initial_stream_window_size(STREAM_WINDOW_BYTES as u32)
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

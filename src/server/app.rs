//! What the handlers share.

use std::{sync::Arc, time::Duration};

use anyhow::Context;
use tokio_util::sync::CancellationToken;
use tonic::Status;

use super::{intake, options::Options, shares, tls, tokens};
use crate::{
    api::hottest::Listings,
    base::Throttle,
    cluster::{Host, Replica},
    net::Workers,
    tenants::{CacheId, Error, Tenants},
    web::metrics::Metrics,
};

/// What the handlers share.
pub(super) struct App {
    pub(super) tenants: Arc<Tenants>,
    pub(super) replica: Option<Arc<Replica>>,
    pub(super) tokens: Option<tokens::Tokens>,
    pub(super) tls: Option<tls::Tls>,
    pub(super) needs_client_certificates: bool,
    workers: Arc<Workers>,
    pub(super) metrics: Metrics,
    pub(super) listings: Listings,
    pub(super) in_flight: Arc<shares::InFlight>,
    pub(super) large_messages: Arc<intake::MessageMemory>,
    pub(super) client_warnings: ClientWarnings,
    pub(super) request_timeout: Duration,
    pub(super) max_stream_age: Option<Duration>,
    pub(super) stopping: CancellationToken,
}

/// The warnings that clients can cause.
#[derive(Default)]
pub(super) struct ClientWarnings {
    pub(super) handshakes: Throttle,
    pub(super) tokens: Throttle,
    pub(super) times: Throttle,
    pub(super) quotas: Throttle,
}

impl App {
    pub(super) fn load(options: &Arc<Options>) -> anyhow::Result<Self> {
        let tokens = options.tokens.as_deref().map(tokens::Tokens::load).transpose()?;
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
        let tenants = Arc::new(tenants);
        let workers = Arc::new(Workers::new());
        let stopping = CancellationToken::new();
        let replica = options.replica.as_ref().map(|own| {
            options.tokens.as_deref().map(tokens::admin_token).transpose()?;
            let options = options.clone();
            let host = Host {
                tenants: tenants.clone(),
                workers: workers.clone(),
                declared: options.caches.clone(),
                request_timeout: options.request_timeout,
                stopping: stopping.clone(),
                client_for: Box::new(move |address| options.client_for_replica(address)),
            };
            Replica::new(own.pod.clone(), own.kubernetes_api.clone(), host)
        });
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
            needs_client_certificates: options
                .tls
                .as_ref()
                .is_some_and(|files| files.client_ca.is_some()),
            workers,
            metrics: Metrics::new()?,
            in_flight: shares::InFlight::new(options.max_requests_in_flight),
            large_messages: intake::MessageMemory::new(
                options.quotas.max_memory_bytes / 2,
                options.request_timeout,
            ),
            listings: Listings::default(),
            client_warnings: ClientWarnings::default(),
            request_timeout: options.request_timeout,
            max_stream_age: options.max_stream_age,
            stopping,
        })
    }

    /// Runs work on a blocking thread, on a tenant's behalf.
    pub async fn block<T: Send + 'static>(
        &self,
        tenant: &str,
        work: impl FnOnce() -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Status> {
        Ok(self.workers.run(tenant, work).await??)
    }
}

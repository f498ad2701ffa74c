//! What the server is started with.

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use super::{tls::TlsFiles, tokens};
use crate::{
    client::{Builder, Client},
    cluster::Pod,
    tenants::{CacheId, Definition, Quotas},
    web::scrape::process,
};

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

pub struct ReplicaOptions {
    pub pod: Pod,
    pub kubernetes_api: Option<String>,
    /// The authority of the other replicas' certificates.
    pub ca: Option<PathBuf>,
}

impl Options {
    /// All replicas have the same files. They are read each time, since they may be rotated.
    pub(crate) fn client_for_replica(&self, address: &str) -> anyhow::Result<Builder> {
        let scheme = if self.tls.is_some() { "https" } else { "http" };
        let mut builder = Client::builder(format!("{scheme}://{address}"));
        if let Some(path) = &self.tokens {
            builder = builder.token(tokens::admin_token(path)?);
        }
        if let Some(path) = self.replica.as_ref().and_then(|replica| replica.ca.as_ref()) {
            builder = builder.ca_certificate_file(path);
        }
        if let Some(TlsFiles { certificate, key, client_ca: Some(_) }) = &self.tls {
            builder = builder.identity_files(certificate, key);
        }
        Ok(builder)
    }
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

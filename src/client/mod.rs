//! A typed client for the service.
//!
//! [`Client`] holds a connection and gives the generated stubs, with the token and the tenant header
//! filled in. [`Session`] keeps one cache in step through batching, retries and resyncs.
//!
//! ```no_run
//! use evictd::client::{Client, Session};
//! use evictd::proto::{CacheConfig, Event};
//!
//! # async fn example() -> Result<(), evictd::client::Error> {
//! let client = Client::builder("http://127.0.0.1:7070").build()?;
//! let config = CacheConfig { capacity_bytes: 1 << 30, ..Default::default() };
//! let mut session = Session::new(&client, "shop", "images", config)?;
//!
//! session.push(Event { key: "/logo.png".into(), size_bytes: 4096, ..Default::default() });
//! // The closure lists what the application holds, and is called only if the service needs telling.
//! let answer = session.flush(Vec::new).await?;
//! println!("{:?}, then delete {:?}", answer.decisions, answer.victims);
//! # Ok(())
//! # }
//! ```

mod recorder;
mod session;

use std::{
    hash::{BuildHasher, RandomState},
    time::Duration,
};

use tonic::{
    Status,
    metadata::AsciiMetadataValue,
    service::{Interceptor, interceptor::InterceptedService},
    transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Identity},
};

pub(crate) use recorder::{Recorder, take_batch};
pub use session::Session;

use crate::proto::{
    TENANT_HEADER, admin_service_client::AdminServiceClient,
    decision_service_client::DecisionServiceClient,
};

/// A name for one run of a writer, which no other will pick.
pub(crate) fn new_writer_id() -> String {
    format!("{:016x}", RandomState::new().hash_one(0))
}

/// Why a call failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The address, token, tenant or TLS settings cannot be used.
    #[error("{0}")]
    Setup(String),
    /// The service refused the call, or could not be reached.
    #[error("{}", describe(.0))]
    Rpc(Status),
}

impl From<Status> for Error {
    fn from(status: Status) -> Self {
        Self::Rpc(status)
    }
}

fn root_cause(error: &dyn std::error::Error) -> Option<String> {
    std::iter::successors(error.source(), |cause| cause.source()).last().map(ToString::to_string)
}

fn describe(status: &Status) -> String {
    match root_cause(status) {
        Some(cause) => format!(
            "cannot talk to evictd: {cause}; check that it runs, its URL, and the TLS settings"
        ),
        None => format!("{} ({:?})", status.message(), status.code()),
    }
}

/// Settings for a [`Client`].
#[must_use]
pub struct Builder {
    url: String,
    token: Option<String>,
    ca: Option<Certificate>,
    identity: Option<Identity>,
}

impl Builder {
    /// Sends this bearer token with each call.
    pub fn token(self, token: impl Into<String>) -> Self {
        Self { token: Some(token.into()), ..self }
    }

    /// Trusts this certificate authority, in PEM, in place of the system's.
    pub fn ca_certificate(self, pem: impl AsRef<[u8]>) -> Self {
        Self { ca: Some(Certificate::from_pem(pem)), ..self }
    }

    /// Presents this certificate and key, in PEM, for mutual TLS.
    pub fn identity(self, certificate: impl AsRef<[u8]>, key: impl AsRef<[u8]>) -> Self {
        Self { identity: Some(Identity::from_pem(certificate, key)), ..self }
    }

    /// Makes the client, which connects at its first call and again whenever it must.
    ///
    /// Call this within a tokio runtime.
    pub fn build(self) -> Result<Client, Error> {
        let wants_tls = self.ca.is_some() || self.identity.is_some();
        let url = match self.url.split_once("://") {
            None => format!("{}://{}", if wants_tls { "https" } else { "http" }, self.url),
            Some(("https", _)) => self.url,
            Some(("http", _)) if !wants_tls => self.url,
            Some(_) => {
                let schemes =
                    if wants_tls { "https:// when TLS is set up" } else { "http:// or https://" };
                return Err(Error::Setup(format!("the server's URL must start with {schemes}")));
            }
        };
        let unusable = |error: tonic::transport::Error| {
            Error::Setup(format!(
                "cannot use {url}: {}",
                root_cause(&error).unwrap_or(error.to_string())
            ))
        };
        let mut endpoint = Endpoint::from_shared(url.clone())
            .map_err(unusable)?
            .connect_timeout(Duration::from_secs(5))
            .http2_keep_alive_interval(Duration::from_secs(10))
            .keep_alive_timeout(Duration::from_secs(10));
        if url.starts_with("https") {
            let mut tls = match self.ca {
                Some(ca) => ClientTlsConfig::new().ca_certificate(ca),
                None => ClientTlsConfig::new().with_native_roots(),
            };
            if let Some(identity) = self.identity {
                tls = tls.identity(identity);
            }
            endpoint = endpoint.tls_config(tls).map_err(unusable)?;
        }
        let authorization =
            self.token.map(|token| header("token", &format!("Bearer {}", token.trim())));
        Ok(Client { channel: endpoint.connect_lazy(), authorization: authorization.transpose()? })
    }
}

fn header(what: &str, text: &str) -> Result<AsciiMetadataValue, Error> {
    let value = AsciiMetadataValue::try_from(text);
    let mut value =
        value.map_err(|_| Error::Setup(format!("the {what} must be printable ASCII")))?;
    value.set_sensitive(what == "token");
    Ok(value)
}

/// A connection to the service. Clones share it.
#[derive(Debug, Clone)]
pub struct Client {
    channel: Channel,
    authorization: Option<AsciiMetadataValue>,
}

/// Adds the token and the tenant header to each call.
#[derive(Debug, Clone)]
pub struct Headers {
    authorization: Option<AsciiMetadataValue>,
    tenant: Option<AsciiMetadataValue>,
}

impl Interceptor for Headers {
    fn call(&mut self, mut request: tonic::Request<()>) -> Result<tonic::Request<()>, Status> {
        for (name, value) in [("authorization", &self.authorization), (TENANT_HEADER, &self.tenant)]
        {
            if let Some(value) = value {
                request.metadata_mut().insert(name, value.clone());
            }
        }
        Ok(request)
    }
}

/// What a [`Client`]'s stubs send their calls over.
pub type Transport = InterceptedService<Channel, Headers>;

impl Client {
    /// Starts from a URL such as `http://127.0.0.1:7070`. `https` turns TLS on.
    pub fn builder(url: impl Into<String>) -> Builder {
        Builder { url: url.into(), token: None, ca: None, identity: None }
    }

    /// The `AdminService`, for calls about one tenant. Pass `""` for calls that name none.
    pub fn admin(&self, tenant: &str) -> Result<AdminServiceClient<Transport>, Error> {
        self.transport(tenant).map(AdminServiceClient::new)
    }

    /// The `DecisionService`, for calls about one tenant.
    pub fn decisions(&self, tenant: &str) -> Result<DecisionServiceClient<Transport>, Error> {
        self.transport(tenant).map(DecisionServiceClient::new)
    }

    fn transport(&self, tenant: &str) -> Result<Transport, Error> {
        let tenant = (!tenant.is_empty()).then(|| header("tenant", tenant)).transpose()?;
        let headers = Headers { authorization: self.authorization.clone(), tenant };
        Ok(InterceptedService::new(self.channel.clone(), headers))
    }
}

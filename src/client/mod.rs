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

mod connection;
mod error;
mod recorder;
mod session;

use std::{
    hash::{BuildHasher, RandomState},
    sync::Arc,
};

use tonic::{
    Status,
    metadata::AsciiMetadataValue,
    service::{Interceptor, interceptor::InterceptedService},
    transport::Channel,
};

use crate::proto::{
    TENANT_HEADER, admin_service_client::AdminServiceClient,
    decision_service_client::DecisionServiceClient,
};
use connection::Connection;
use error::header;

pub use connection::Builder;
pub use error::Error;
pub(crate) use recorder::{Recorder, take_batch};
pub use session::Session;

/// A name for one run of a writer, which no other will pick.
pub(crate) fn new_writer_id() -> String {
    format!("{:016x}", RandomState::new().hash_one(0))
}

/// A connection to the service. Clones share it.
#[derive(Debug, Clone)]
pub struct Client(Arc<Connection>);

/// Adds the token and the tenant header to each call.
#[derive(Debug, Clone)]
pub struct Headers {
    connection: Arc<Connection>,
    tenant: Option<AsciiMetadataValue>,
}

impl Interceptor for Headers {
    fn call(&mut self, mut request: tonic::Request<()>) -> Result<tonic::Request<()>, Status> {
        let authorization = self.connection.authorization();
        for (name, value) in
            [("authorization", authorization), (TENANT_HEADER, self.tenant.clone())]
        {
            if let Some(value) = value {
                request.metadata_mut().insert(name, value);
            }
        }
        Ok(request)
    }
}

/// What a [`Client`]'s stubs send their calls over.
pub type Transport = InterceptedService<Channel, Headers>;

impl Headers {
    fn transport(&self) -> Transport {
        InterceptedService::new(self.connection.channel(), self.clone())
    }

    pub(crate) fn admin(&self) -> AdminServiceClient<Transport> {
        AdminServiceClient::new(self.transport())
    }

    pub(crate) fn decisions(&self) -> DecisionServiceClient<Transport> {
        DecisionServiceClient::new(self.transport())
    }
}

impl Builder {
    /// Makes the client, which connects at its first call and again whenever it must.
    ///
    /// Call this within a tokio runtime.
    pub fn build(self) -> Result<Client, Error> {
        Ok(Client(Arc::new(self.connection()?)))
    }
}

impl Client {
    /// Starts from a URL such as `http://127.0.0.1:7070`. `https` turns TLS on.
    pub fn builder(url: impl Into<String>) -> Builder {
        Builder::new(url.into())
    }

    /// The `AdminService`, for calls about one tenant. Pass `""` for calls that name none.
    pub fn admin(&self, tenant: &str) -> Result<AdminServiceClient<Transport>, Error> {
        Ok(self.headers(tenant)?.admin())
    }

    /// The `DecisionService`, for calls about one tenant.
    pub fn decisions(&self, tenant: &str) -> Result<DecisionServiceClient<Transport>, Error> {
        Ok(self.headers(tenant)?.decisions())
    }

    pub(crate) fn transport(&self, tenant: &str) -> Result<Transport, Error> {
        Ok(self.headers(tenant)?.transport())
    }

    /// The headers for a long-lived caller, which must take a new stub for each call to get new certificates.
    pub(crate) fn headers(&self, tenant: &str) -> Result<Headers, Error> {
        let tenant = (!tenant.is_empty()).then(|| header("tenant", tenant)).transpose()?;
        Ok(Headers { connection: self.0.clone(), tenant })
    }
}

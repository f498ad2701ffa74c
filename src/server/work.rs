//! Where work on a cache runs.
//!
//! Brief work on a free cache runs on the async worker that received it. Anything that might wait or
//! take long gets a blocking thread.

use std::sync::Arc;

use tonic::{Response, Status};

use super::{app::App, auth::Caller};
use crate::{
    api::{
        batch::{self, Batch},
        queries::Query,
    },
    proto::codec::Encoded,
    tenants::{Error, Handle, Reply},
};

impl App {
    /// Finds a cache that the caller may use.
    pub fn find(&self, caller: &Caller, tenant: &str, cache: &str) -> Result<Arc<Handle>, Status> {
        caller.authorize(self, tenant)?;
        self.tenants.get(tenant, cache).map_err(|error| match &self.replica {
            // A stream outlives the check that its tenant is here.
            Some(replica) if caller.names_tenant() && !replica.holds(tenant) => {
                Error::Closed.into()
            }
            _ => error.into(),
        })
    }

    /// Answers a question that takes next to no time.
    pub async fn ask<T: Send + 'static>(
        &self,
        handle: Arc<Handle>,
        query: impl Query<T>,
    ) -> Result<Response<T>, Status> {
        if let Some(mut locked) = handle.try_lock() {
            return Ok(locked.read(query)?.into());
        }
        let tenant = handle.id().tenant.clone();
        self.block(&tenant, move || handle.lock().read(query)).await.map(Response::new)
    }

    pub async fn record(&self, caller: &Caller, mut batch: Batch) -> Result<Encoded, Status> {
        let handle = self.find(caller, &batch.header.tenant, &batch.header.cache)?;
        let grant = caller.inbox.lock().grant.take();
        let reply = match batch.begin(&handle).transpose() {
            Some(reply) => reply,
            None => {
                let tenants = self.tenants.clone();
                let own = handle.clone();
                let finish = move || {
                    // The memory stays reserved while the work goes on, even if the call is cancelled.
                    let _grant = grant;
                    Ok(batch.finish(&tenants, &own))
                };
                self.block(&handle.id().tenant, finish).await?
            }
        };
        self.warn_about(&handle, reply.as_deref());
        let reply = reply?;
        Ok(Encoded(batch::response(&reply)))
    }

    fn warn_about(&self, handle: &Handle, reply: Result<&Reply, &Error>) {
        let cache = handle.id();
        let warnings = &self.client_warnings;
        match reply {
            Ok(Reply { time_warning: Some(problem), .. }) => {
                warnings.times.pass(|times| tracing::warn!(%cache, times, "{problem}"));
            }
            Err(error @ Error::Quota { .. }) => {
                warnings
                    .quotas
                    .pass(|times| tracing::warn!(%cache, times, "a batch was refused: {error}"));
            }
            _ => {}
        }
    }
}

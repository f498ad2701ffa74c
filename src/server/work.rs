//! Where work on a cache runs.
//!
//! Brief work on a free cache runs on the async worker that received it. Anything that might wait or
//! take long gets a blocking thread, of which one tenant can hold only a few.

use std::sync::Arc;

use tonic::{Response, Status};

use super::{App, auth::Caller};
use crate::{
    base::fingerprint,
    tenants::{Error, Handle, Managed},
};

pub const THREADS_PER_TENANT: usize = 4;
/// So that one tenant's queue cannot use up the limit on calls in flight.
const WAITING_PER_TENANT: usize = 1024;

impl App {
    /// Finds a cache that the caller may use.
    pub fn find(&self, caller: &Caller, tenant: &str, cache: &str) -> Result<Arc<Handle>, Status> {
        caller.authorize(self, tenant)?;
        self.tenants.get(tenant, cache).map_err(|error| match &self.replica {
            // A stream outlives the check that its tenant is here.
            Some(replica) if caller.names_tenant() && !replica.holds(self, tenant) => {
                Error::Closed.into()
            }
            _ => error.into(),
        })
    }

    /// Runs work on a blocking thread, on a tenant's behalf.
    pub async fn block<T: Send + 'static>(
        &self,
        tenant: &str,
        work: impl FnOnce() -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Status> {
        let share = self.workers.of(fingerprint(tenant.as_bytes()));
        if Arc::strong_count(&share) > WAITING_PER_TENANT {
            return Err(Status::resource_exhausted(
                "too many of this tenant's calls are waiting; retry later",
            ));
        }
        let permit = share.acquire_owned().await;
        let done = tokio::task::spawn_blocking(move || (work(), permit).0).await;
        Ok(done.map_err(|_| Status::internal("the request hit a bug; see the server's log"))??)
    }

    /// Like [`Self::block`], for work that needs the server and the tenant's name.
    pub async fn for_tenant<T: Send + 'static>(
        self: &Arc<Self>,
        tenant: &str,
        work: impl FnOnce(&Self, &str) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Status> {
        let (app, name) = (self.clone(), tenant.to_owned());
        self.block(tenant, move || work(&app, &name)).await
    }

    /// Answers a question that takes next to no time.
    pub async fn ask<T: Send + 'static>(
        &self,
        handle: Arc<Handle>,
        question: impl FnOnce(&Managed) -> Result<T, Error> + Send + 'static,
    ) -> Result<Response<T>, Status> {
        if let Some(mut locked) = handle.try_lock() {
            return Ok(locked.read(question)?.into());
        }
        let tenant = handle.id().tenant.clone();
        self.block(&tenant, move || handle.lock().read(question)).await.map(Response::new)
    }
}

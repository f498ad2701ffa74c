//! Blocking threads, of which one tenant can hold only a few.

use std::sync::Arc;

use tonic::Status;

use super::shares::Semaphores;
use crate::base::fingerprint;

const THREADS_PER_TENANT: usize = 4;
/// So that one tenant's queue cannot use up the limit on calls in flight.
const WAITING_PER_TENANT: usize = 1024;

pub struct Workers(Semaphores);

impl Workers {
    pub fn new() -> Self {
        Self(Semaphores::new(THREADS_PER_TENANT))
    }

    /// Runs work on a blocking thread, on a tenant's behalf.
    pub async fn run<T: Send + 'static>(
        &self,
        tenant: &str,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Status> {
        let share = self.0.of(fingerprint(tenant.as_bytes()));
        if Arc::strong_count(&share) > WAITING_PER_TENANT {
            return Err(Status::resource_exhausted(
                "too many of this tenant's calls are waiting; retry later",
            ));
        }
        let permit = share.acquire_owned().await;
        let done = tokio::task::spawn_blocking(move || {
            let _permit = permit;
            work()
        });
        done.await.map_err(|_| Status::internal("the request hit a bug; see the server's log"))
    }
}

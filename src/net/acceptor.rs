//! Accepts connections, within a limit that silent ones cannot use up.

use std::{collections::VecDeque, net::SocketAddr, sync::Arc, time::Duration};

use tokio::{
    net::{TcpListener, TcpStream},
    sync::{OwnedSemaphorePermit, Semaphore},
};
use tokio_util::task::AbortOnDropHandle;

use crate::base::Throttle;

const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(100);

/// A connection that has just been accepted.
pub struct Accepted {
    pub stream: TcpStream,
    pub address: SocketAddr,
    /// Counts toward the limit until it is dropped.
    pub place: OwnedSemaphorePermit,
}

/// Runs `receive` for each connection, for ever. At the limit, the oldest that is still being received
/// makes way. If there is none, the newcomer is turned away.
pub async fn admit<F>(listener: TcpListener, most: usize, receive: impl Fn(Accepted) -> F)
where
    F: Future<Output = ()> + Send + 'static,
{
    let (places, complaints) = (Arc::new(Semaphore::new(most)), Throttle::default());
    let mut received: VecDeque<AbortOnDropHandle<()>> = VecDeque::new();
    loop {
        let (stream, address) = match listener.accept().await {
            Ok(accepted) => accepted,
            Err(error) => {
                complaints
                    .pass(|times| tracing::warn!(times, "cannot accept a connection: {error}"));
                tokio::time::sleep(PAUSE_AFTER_FAILURE).await;
                continue;
            }
        };
        while received.pop_front_if(|task| task.is_finished()).is_some() {}
        while places.available_permits() == 0
            && let Some(oldest) = received.pop_front()
        {
            oldest.abort();
            let _ = oldest.await;
        }
        let Ok(place) = places.clone().try_acquire_owned() else {
            complaints.pass(|times| {
                tracing::warn!(times, "{most} connections are open, so another was refused; raise the limit on open files");
            });
            continue;
        };
        let _ = stream.set_nodelay(true);
        let task = tokio::spawn(receive(Accepted { stream, address, place }));
        received.push_back(AbortOnDropHandle::new(task));
    }
}

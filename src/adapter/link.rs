//! The adapter's side of the service: batches, outages, and a `Sync` that runs beside them.

use std::time::{Duration, Instant};

use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;
use tonic::Code;

use super::Feed;
use crate::{
    client::{self, OpenSync, Session},
    proto::RecordStreamResponse,
};

const RECONNECT_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// Events kept through an outage. Past this they are dropped, and a `Sync` mends the residents.
const MOST_PENDING: usize = 100_000;

pub struct Link {
    session: Session,
    runtime: Handle,
    pub stopping: CancellationToken,
    /// When to try the service again, if it is down.
    retry_at: Option<Instant>,
    /// A `Sync` under way, and the ledger's next page for it.
    sync: Option<(OpenSync, usize)>,
    /// The earliest start of another, and the pause after one that fails.
    sync_at: (Instant, Duration),
    pub dropped_events: u64,
}

impl Link {
    /// Call this within a tokio runtime.
    pub fn new(session: Session, stopping: CancellationToken) -> Self {
        let (runtime, sync_at) = (Handle::current(), (Instant::now(), RECONNECT_PAUSE));
        Self { session, runtime, stopping, retry_at: None, sync: None, sync_at, dropped_events: 0 }
    }

    pub fn pending(&self) -> usize {
        self.session.pending()
    }

    pub fn is_connected(&self) -> bool {
        self.retry_at.is_none()
    }

    pub fn is_syncing(&self) -> bool {
        self.sync.is_some()
    }

    pub fn queue(&mut self, feed: &mut Feed) {
        feed.events.drain(..).for_each(|event| self.session.push(event));
        if self.pending() > MOST_PENDING && !self.is_connected() {
            self.dropped_events += self.pending() as u64;
            self.session.reset();
        }
    }

    /// Sends one batch, if the service is there. Only an error that retrying cannot mend is returned.
    pub fn send(&mut self) -> anyhow::Result<Option<RecordStreamResponse>> {
        if self.retry_at.is_some_and(|at| at > Instant::now()) {
            return Ok(None);
        }
        let start = Instant::now();
        match self
            .runtime
            .block_on(self.stopping.run_until_cancelled(self.session.flush_unsynced()))
        {
            None => Ok(None),
            Some(Ok(answer)) => {
                if self.retry_at.take().is_some() {
                    tracing::info!("the service is back");
                }
                Ok(Some(answer))
            }
            Some(Err(client::Error::Rpc(status))) if status.code() != Code::InvalidArgument => {
                let pause = (2 * start.elapsed()).clamp(RECONNECT_PAUSE, LONGEST_PAUSE);
                if self.retry_at.replace(Instant::now() + pause).is_none() {
                    let error = client::Error::Rpc(status);
                    tracing::warn!("{error}; the proxy is on its own until this passes");
                }
                Ok(None)
            }
            Some(Err(error)) => Err(error.into()),
        }
    }

    pub fn resize(&mut self, capacity_bytes: u64, watermark_percent: f64) {
        self.session.resize(capacity_bytes, watermark_percent);
    }

    /// Starts a `Sync` if one is due, and gives it as many pages as it has room for.
    pub fn sync(&mut self, feed: &mut Feed) {
        let may_start = feed.is_listed && self.is_connected() && self.sync_at.0 <= Instant::now();
        if may_start && let Some(sync) = self.session.open_sync(&self.runtime) {
            tracing::info!(objects = feed.ledger.objects(), bytes = feed.ledger.bytes(), "syncing");
            feed.begin_sync();
            self.sync = Some((sync, 0));
        }
        let Some((sync, page)) = &mut self.sync else { return };
        while sync.has_room() {
            match feed.inventory(*page) {
                Some(objects) => sync.send(objects),
                None => sync.finish(),
            }
            *page += 1;
        }
        let Some(result) = sync.result() else { return };
        self.sync = None;
        feed.end_sync();
        self.sync_at = match result {
            Ok(()) => {
                tracing::info!("synced");
                (Instant::now(), RECONNECT_PAUSE)
            }
            Err(error) => {
                tracing::warn!("the inventory was not taken in: {error}; it will be sent again");
                self.session.want_sync();
                (Instant::now() + self.sync_at.1, (2 * self.sync_at.1).min(LONGEST_PAUSE))
            }
        };
    }
}

//! One cache, kept in step with the service across failures.

use std::{
    collections::VecDeque,
    hash::{BuildHasher, RandomState},
    time::Duration,
};

use prost::Message;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Code, Status, Streaming};

use super::{Client, Error, OpenSync, Transport};
use crate::proto::{
    admin_service_client::AdminServiceClient, decision_service_client::DecisionServiceClient, *,
};

const BATCH_ITEMS: usize = 1024;
const BATCH_BYTES: usize = 400 << 10;
/// Tries within one flush: a broken stream, then a new epoch, then the batch itself.
const ATTEMPTS: usize = 3;
const ANSWER_WITHIN: Duration = Duration::from_secs(60);

/// Takes as many items as suit one message.
pub(super) fn take_batch<T: Message>(items: &mut impl Iterator<Item = T>) -> Vec<T> {
    let (mut batch, mut bytes) = (Vec::new(), 0);
    while batch.len() < BATCH_ITEMS
        && bytes < BATCH_BYTES
        && let Some(item) = items.next()
    {
        bytes += item.encoded_len();
        batch.push(item);
    }
    batch
}

/// Queues events and sends them in batches over one stream, each exactly once.
///
/// The first flush puts the cache and syncs it. So does any later one that finds the cache missing or
/// under a new epoch.
#[derive(Debug)]
pub struct Session {
    admin: AdminServiceClient<Transport>,
    decisions: DecisionServiceClient<Transport>,
    config: CacheConfig,
    /// The batch in hand. Its epoch is 0 while a sync is due.
    request: RecordStreamRequest,
    is_unanswered: bool,
    /// The residents are owed to the service, by way of [`Self::open_sync`].
    is_sync_due: bool,
    is_resize_due: bool,
    queue: VecDeque<Event>,
    stream: Option<(mpsc::Sender<RecordStreamRequest>, Streaming<RecordStreamResponse>)>,
}

impl Session {
    /// Prepares a session. Nothing is sent until [`Self::flush`].
    pub fn new(
        client: &Client,
        tenant: &str,
        cache: &str,
        config: CacheConfig,
    ) -> Result<Self, Error> {
        let writer_id = format!("{:016x}", RandomState::new().hash_one(0));
        Ok(Self {
            admin: client.admin(tenant)?,
            decisions: client.decisions(tenant)?,
            config,
            request: RecordStreamRequest {
                tenant: tenant.into(),
                cache: cache.into(),
                writer_id,
                ..Default::default()
            },
            is_unanswered: false,
            is_sync_due: false,
            is_resize_due: false,
            queue: VecDeque::new(),
            stream: None,
        })
    }

    /// Queues an event.
    pub fn push(&mut self, event: Event) {
        self.queue.push_back(event);
    }

    /// The events that have not been answered yet.
    pub fn pending(&self) -> usize {
        self.queue.len() + self.request.events.len()
    }

    /// Drops the pending events, and makes the next flush sync. Use it to bound memory in an outage.
    pub fn reset(&mut self) {
        self.queue.clear();
        self.forget_batch();
        self.request.expected_epoch = 0;
    }

    /// Sends the oldest pending events, up to 1,024, and returns their answer.
    ///
    /// Apply the answer before the next flush, and flush again while events are pending or
    /// `more_victims` is set. `inventory` lists all that the caller holds.
    ///
    /// After an error or a cancellation the events are still pending, and a later flush counts none of
    /// them twice. The exception is a batch refused as invalid, which is dropped.
    pub async fn flush(
        &mut self,
        inventory: impl FnMut() -> Vec<Object>,
    ) -> Result<RecordStreamResponse, Error> {
        self.flush_with(Some(inventory)).await
    }

    /// [`Self::flush`] for a caller that sends its inventory beside its events.
    pub(crate) async fn flush_unsynced(&mut self) -> Result<RecordStreamResponse, Error> {
        self.flush_with(None::<fn() -> Vec<Object>>).await
    }

    /// Starts a `Sync`, if the service needs one.
    pub(crate) fn open_sync(&mut self, runtime: &tokio::runtime::Handle) -> Option<OpenSync> {
        let RecordStreamRequest { tenant, cache, .. } = &self.request;
        std::mem::take(&mut self.is_sync_due).then(|| {
            OpenSync::start(runtime, self.decisions.clone(), tenant.clone(), cache.clone())
        })
    }

    /// Has what others evict by hand come back as this session's victims.
    pub(crate) fn take_evictions(&mut self) {
        self.request.takes_evictions = true;
    }

    pub(crate) fn want_sync(&mut self) {
        self.is_sync_due = true;
    }

    /// Changes the cache's size with the next flush.
    pub(crate) fn resize(&mut self, capacity_bytes: u64, watermark_percent: f64) {
        self.config.capacity_bytes = capacity_bytes;
        self.config.high_watermark_percent = watermark_percent;
        self.config.low_watermark_percent = 0.0;
        self.is_resize_due = true;
    }

    async fn flush_with(
        &mut self,
        mut inventory: Option<impl FnMut() -> Vec<Object>>,
    ) -> Result<RecordStreamResponse, Error> {
        if std::mem::take(&mut self.is_resize_due) && self.request.expected_epoch != 0 {
            // If the service is in trouble, the batch will tell.
            self.is_resize_due = self.send_size().await.is_err();
        }
        if !std::mem::replace(&mut self.is_unanswered, true) {
            self.request.events = take_batch(&mut std::iter::from_fn(|| self.queue.pop_front()));
            self.request.sequence += 1;
        }
        let mut attempt = 1;
        loop {
            if self.request.expected_epoch == 0 {
                self.request.expected_epoch = self.sync(inventory.as_mut()).await?;
            }
            let was_open = self.stream.is_some();
            let answer = tokio::time::timeout(ANSWER_WITHIN, self.exchange()).await;
            let status = match answer
                .unwrap_or_else(|_| Err(Status::deadline_exceeded("the service did not answer")))
            {
                Ok(response) => {
                    self.forget_batch();
                    return Ok(response);
                }
                Err(status) => status,
            };
            match status.code() {
                Code::NotFound | Code::Aborted => self.request.expected_epoch = 0,
                Code::InvalidArgument => {
                    self.forget_batch();
                    return Err(status.into());
                }
                _ if was_open => {}
                _ => return Err(status.into()),
            }
            if attempt == ATTEMPTS {
                return Err(status.into());
            }
            attempt += 1;
        }
    }

    fn forget_batch(&mut self) {
        self.request.events.clear();
        self.is_unanswered = false;
    }

    /// The stream is put back only after its answer, so a cancelled call cannot leave one unread.
    async fn exchange(&mut self) -> Result<RecordStreamResponse, Status> {
        let ended = || Status::unavailable("the service ended the stream");
        let (requests, mut responses) = if let Some((requests, responses)) = self.stream.take() {
            requests.send(self.request.clone()).await.map_err(|_| ended())?;
            (requests, responses)
        } else {
            let (requests, outgoing) = mpsc::channel(1);
            requests.send(self.request.clone()).await.map_err(|_| ended())?;
            (
                requests,
                self.decisions.record_stream(ReceiverStream::new(outgoing)).await?.into_inner(),
            )
        };
        let response = responses.message().await?.ok_or_else(ended)?;
        self.stream = Some((requests, responses));
        Ok(response)
    }

    async fn put(&mut self, config: CacheConfig) -> Result<u64, Status> {
        let (tenant, cache) = (self.request.tenant.clone(), self.request.cache.clone());
        let request = PutCacheRequest { tenant, cache, config: Some(config) };
        Ok(self.admin.put_cache(request).await?.into_inner().epoch)
    }

    /// Puts the size, and keeps what others have changed in the live cache.
    async fn send_size(&mut self) -> Result<u64, Status> {
        let (tenant, cache) = (self.request.tenant.clone(), self.request.cache.clone());
        let info = self.admin.get_cache(GetCacheRequest { tenant, cache }).await?.into_inner().info;
        let CacheConfig { capacity_bytes, high_watermark_percent, low_watermark_percent, .. } =
            self.config;
        let live = info.and_then(|info| info.config).unwrap_or_default();
        self.put(CacheConfig {
            capacity_bytes,
            high_watermark_percent,
            low_watermark_percent,
            ..live
        })
        .await
    }

    /// Puts the cache and replaces its residents, or notes that this is due. Returns the epoch.
    async fn sync(
        &mut self,
        inventory: Option<&mut impl FnMut() -> Vec<Object>>,
    ) -> Result<u64, Status> {
        self.stream = None;
        let epoch = self.put(self.config.clone()).await?;
        let Some(inventory) = inventory else {
            self.is_sync_due = true;
            return Ok(epoch);
        };
        let (tenant, cache) = (self.request.tenant.clone(), self.request.cache.clone());
        let objects = inventory();
        let total_objects = Some(objects.len() as u64);
        let first = SyncRequest { tenant, cache, total_objects, ..Default::default() };
        let parts = [first].into_iter().chain(super::sync::parts(objects));
        Ok(self.decisions.sync(tokio_stream::iter(parts)).await?.into_inner().epoch)
    }
}

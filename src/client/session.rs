//! One cache, kept in step with the service across failures.

use std::{collections::VecDeque, time::Duration};

use tonic::{Code, Status};

use super::{Client, Error, Headers, Recorder, new_writer_id, take_batch};
use crate::proto::*;

/// Tries within one flush, each after a sync if the one before found a new epoch.
const ATTEMPTS: usize = 3;
const ANSWER_WITHIN: Duration = Duration::from_secs(60);

/// Queues events and sends them in batches over one stream, each exactly once.
///
/// The first flush puts the cache and syncs it. So does any later one that finds the cache missing or
/// under a new epoch. Settings that the configuration leaves out stay as an operator has made them.
///
/// Unless the cache evicts on request, the victims of anyone's `Evict` come with the next flush.
#[derive(Debug)]
pub struct Session {
    headers: Headers,
    config: CacheConfig,
    /// The batch that is being sent. Its epoch is 0 while a sync is due.
    request: RecordStreamRequest,
    is_unanswered: bool,
    queue: VecDeque<Event>,
    recorder: Recorder,
}

impl Session {
    /// Prepares a session. Nothing is sent until [`Self::flush`].
    pub fn new(
        client: &Client,
        tenant: &str,
        cache: &str,
        config: CacheConfig,
    ) -> Result<Self, Error> {
        let takes_evictions = config.eviction() != Eviction::OnRequest;
        Ok(Self {
            headers: client.headers(tenant)?,
            config,
            request: RecordStreamRequest {
                tenant: tenant.into(),
                cache: cache.into(),
                writer_id: new_writer_id(),
                takes_evictions,
                ..Default::default()
            },
            is_unanswered: false,
            queue: VecDeque::new(),
            recorder: Recorder::new(client.headers(tenant)?),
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
        mut inventory: impl FnMut() -> Vec<Object>,
    ) -> Result<RecordStreamResponse, Error> {
        if !std::mem::replace(&mut self.is_unanswered, true) {
            self.request.events = take_batch(&mut std::iter::from_fn(|| self.queue.pop_front()));
            self.request.sequence += 1;
        }
        let mut attempt = 1;
        loop {
            if self.request.expected_epoch == 0 {
                self.request.expected_epoch = self.sync(&mut inventory).await?;
            }
            let answer =
                tokio::time::timeout(ANSWER_WITHIN, self.recorder.send(&self.request)).await;
            let status = match answer {
                Ok(Ok(response)) => {
                    self.forget_batch();
                    return Ok(response);
                }
                Ok(Err(status)) => status,
                Err(_) => Status::deadline_exceeded("the service did not answer"),
            };
            let is_out_of_step = matches!(status.code(), Code::NotFound | Code::Aborted);
            if is_out_of_step {
                self.request.expected_epoch = 0;
            } else if status.code() == Code::InvalidArgument {
                self.forget_batch();
            }
            if !is_out_of_step || attempt == ATTEMPTS {
                return Err(status.into());
            }
            attempt += 1;
        }
    }

    fn forget_batch(&mut self) {
        self.request.events.clear();
        self.is_unanswered = false;
    }

    /// Creates or updates the cache, and replaces its residents. Returns the epoch.
    async fn sync(&mut self, inventory: &mut impl FnMut() -> Vec<Object>) -> Result<u64, Status> {
        let (tenant, cache) = (self.request.tenant.clone(), self.request.cache.clone());
        let config = Some(self.config.clone());
        let request = UpdateCacheRequest {
            tenant: tenant.clone(),
            cache: cache.clone(),
            config,
            fields: Vec::new(),
        };
        self.headers.admin().update_cache(request).await?;
        let mut objects = inventory().into_iter();
        let total_objects = Some(objects.len() as u64);
        let first = SyncRequest { tenant, cache, total_objects, ..Default::default() };
        let rest = std::iter::from_fn(move || {
            let objects = take_batch(&mut objects);
            (!objects.is_empty()).then(|| SyncRequest { objects, ..Default::default() })
        });
        let parts = tokio_stream::iter([first].into_iter().chain(rest));
        Ok(self.headers.decisions().sync(parts).await?.into_inner().epoch)
    }
}

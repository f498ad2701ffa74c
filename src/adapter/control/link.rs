//! The adapter's side of its three calls: the check-in, the batches of events, and the `Sync`.
//!
//! None of them is waited for. Each is sent, and its answer is taken in when it comes.

use std::{sync::Arc, time::Duration};

use anyhow::bail;
use tonic::{Code, Status};

use super::{Feed, Now, Plan, outbox::is_sendable, time::Backoff};
use crate::{client, proto::*};

/// A little under a second, so that an adapter which has slept for a second finds both calls due.
const HEARTBEAT: Duration = Duration::from_millis(900);
/// How soon a refused adapter asks again, to see whether the other one is alive.
const REFUSED_PAUSE: Duration = Duration::from_millis(250);
/// How long one turn waits for an answer, when an answer counts as late, and when it is given up.
const WAIT_PER_TURN: Duration = Duration::from_millis(20);
pub const LATE_AFTER: Duration = Duration::from_millis(100);
const TIMEOUT: Duration = Duration::from_secs(60);
const MIN_RETRY_PAUSE: Duration = Duration::from_millis(100);
const MAX_RETRY_PAUSE: Duration = Duration::from_secs(1);
const MAX_SYNC_PAUSE: Duration = Duration::from_secs(30);

pub enum Call {
    CheckIn(Box<CheckInRequest>),
    Record(Arc<RecordStreamRequest>),
    /// One message of a `Sync`. The one with `total_objects` is the last.
    Sync(SyncRequest),
    Residents(ListResidentsRequest),
}

pub enum Answer {
    CheckIn(Result<Box<CheckInResponse>, Status>),
    Record(Result<RecordStreamResponse, Status>),
    Sync(Result<SyncResponse, Status>),
    Residents(Result<ListResidentsResponse, Status>),
}

/// The way to the service. At most one call of each kind is open at a time.
pub trait Service {
    fn send(&mut self, call: Call);

    /// Whether the next message of a `Sync` may be sent.
    fn has_room_for_sync(&self) -> bool;

    /// Cancels every open call, and closes the stream of batches.
    fn hang_up(&mut self);

    fn answer(&mut self, max_wait: Duration) -> Option<Answer>;
}

/// What an answer means for the controller.
pub enum LinkEvent {
    None,
    CheckedIn {
        config: CacheConfig,
        has_stepped_back: bool,
        reported: Vec<EvictionProgress>,
        orders: Vec<EvictionOrder>,
    },
    Recorded(RecordStreamResponse),
    Synced,
    Recalled(ListResidentsResponse),
    /// The service may no longer have the store's contents right.
    OutOfStep,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum LinkState {
    /// No call has ended yet.
    Unknown,
    Holding {
        epoch: u64,
    },
    /// Another adapter holds the cache, and was last heard at this time.
    Refused {
        heard_ms: u64,
    },
    Disconnected,
}

struct OpenCheckIn {
    revision: u64,
    pub(super) reported: Vec<EvictionProgress>,
}

#[derive(Default)]
struct OpenSync {
    next_page: usize,
    unsent: std::vec::IntoIter<Object>,
    pub(super) objects: u64,
    pub(super) stage: SyncStage,
    progressed_at: Duration,
}

#[derive(Default, PartialEq)]
enum SyncStage {
    #[default]
    Listing,
    /// From here on no batch is sent, so that none can cross the `Sync`.
    Ending,
    Ended,
}

pub struct Link {
    /// The tenant, cache and writer of every batch, and the last sequence number.
    header: RecordStreamRequest,
    pub(super) state: LinkState,
    retries: Backoff,
    check_in: Option<OpenCheckIn>,
    check_in_sent_at: Duration,
    /// The revision of the settings that the service has.
    revision: u64,
    /// A batch is kept until it is answered, and is sent again under its own sequence number.
    batch: Option<Arc<RecordStreamRequest>>,
    batch_sent_at: Option<Duration>,
    batch_due_at: Duration,
    sync: Option<OpenSync>,
    sync_retries: Backoff,
    is_in_outage: bool,
    pub dropped_events: u64,
}

impl Link {
    pub fn new(plan: &Plan) -> Self {
        let (tenant, cache, writer_id) =
            (plan.tenant.clone(), plan.cache.clone(), plan.writer_id.clone());
        Self {
            header: RecordStreamRequest { tenant, cache, writer_id, ..Default::default() },
            state: LinkState::Unknown,
            retries: Backoff::new(MIN_RETRY_PAUSE, MAX_RETRY_PAUSE),
            check_in: None,
            check_in_sent_at: Duration::ZERO,
            revision: 0,
            batch: None,
            batch_sent_at: None,
            batch_due_at: Duration::ZERO,
            sync: None,
            sync_retries: Backoff::new(MAX_RETRY_PAUSE, MAX_SYNC_PAUSE),
            is_in_outage: false,
            dropped_events: 0,
        }
    }

    pub fn state(&self) -> LinkState {
        self.state
    }

    pub fn is_holding(&self) -> bool {
        matches!(self.state, LinkState::Holding { .. })
    }

    pub fn unanswered_events(&self) -> usize {
        self.batch.as_ref().map_or(0, |batch| batch.events.len())
    }

    pub fn is_late(&self, now: Now) -> bool {
        self.open_calls().any(|at| now.since(at) > LATE_AFTER)
    }

    pub fn is_connected(&self, now: Now) -> bool {
        self.is_holding() && self.open_calls().all(|at| now.since(at) < HEARTBEAT)
    }

    /// Whether batches are going through.
    pub fn is_flowing(&self, now: Now) -> bool {
        self.is_connected(now) && !self.is_sync_ending()
    }

    fn is_sync_ending(&self) -> bool {
        self.sync.as_ref().is_some_and(|sync| sync.stage != SyncStage::Listing)
    }

    /// When each call that awaits only its answer was sent.
    fn open_calls(&self) -> impl Iterator<Item = Duration> {
        let sync = self.sync.as_ref().filter(|sync| sync.stage == SyncStage::Ended);
        let check_in = self.check_in.is_some().then_some(self.check_in_sent_at);
        [check_in, self.batch_sent_at, sync.map(|sync| sync.progressed_at)].into_iter().flatten()
    }

    /// Whether an answer or a retry is coming up, which a long pause would delay.
    pub fn is_waiting(&self) -> bool {
        !self.is_holding() || self.open_calls().next().is_some()
    }

    /// How long this turn may wait for an answer. A service that hangs costs this only once for each call.
    pub fn max_wait(&self, now: Now) -> Duration {
        self.open_calls()
            .max()
            .map_or(Duration::ZERO, |at| WAIT_PER_TURN.saturating_sub(now.since(at)))
    }

    /// `revision` is that of the settings.
    pub fn is_check_in_due(&self, revision: u64, has_receipts: bool, now: Now) -> bool {
        let rest = now.since(self.check_in_sent_at);
        match self.state {
            _ if self.check_in.is_some() => false,
            LinkState::Unknown | LinkState::Disconnected => self.retries.is_over(now),
            LinkState::Refused { .. } => rest >= REFUSED_PAUSE,
            // An order's receipt is sent only after the removals that it reports.
            LinkState::Holding { .. } => {
                rest >= HEARTBEAT
                    || revision != self.revision
                    || (has_receipts && self.batch.is_none())
            }
        }
    }

    /// Fills in the request's names.
    pub fn check_in(
        &mut self,
        service: &mut dyn Service,
        request: CheckInRequest,
        revision: u64,
        now: Now,
    ) {
        let RecordStreamRequest { tenant, cache, writer_id, .. } = self.header.clone();
        self.check_in = Some(OpenCheckIn { revision, reported: request.evictions.clone() });
        self.check_in_sent_at = now.uptime;
        service.send(Call::CheckIn(Box::new(CheckInRequest {
            tenant,
            cache,
            writer_id,
            ..request
        })));
    }

    /// Sends the next batch if one is due, and says whether it did. An empty one is a heartbeat.
    ///
    /// It waits for new settings to arrive, since the old ones could make it evict too much.
    pub fn record(
        &mut self,
        service: &mut dyn Service,
        feed: &mut Feed,
        (steers, revision): (bool, u64),
        now: Now,
    ) -> bool {
        let LinkState::Holding { epoch } = self.state else { return false };
        let is_due =
            self.batch.is_some() || !feed.outbox.is_empty() || now.uptime >= self.batch_due_at;
        let is_free = self.batch_sent_at.is_none() && !self.is_sync_ending();
        if !is_due || !is_free || revision != self.revision {
            return false;
        }
        let batch = self.batch.get_or_insert_with(|| {
            self.header.sequence += 1;
            let events = feed.outbox.take_batch(&feed.ledger, now.unix_ms);
            Arc::new(RecordStreamRequest { events, ..self.header.clone() })
        });
        let request = Arc::make_mut(batch);
        request.expected_epoch = epoch;
        request.takes_evictions = steers && feed.outbox.is_caught_up();
        (self.batch_sent_at, self.batch_due_at) = (Some(now.uptime), now.uptime + HEARTBEAT);
        service.send(Call::Record(batch.clone()));
        true
    }

    /// An unanswered batch could undo a `Sync`, and old settings could make it evict too much.
    pub fn may_sync(&self, revision: u64, now: Now) -> bool {
        let is_current = self.batch.is_none() && revision == self.revision;
        self.is_holding() && !self.is_late(now) && is_current && self.sync_retries.is_over(now)
    }

    pub fn begin_sync(&mut self, now: Now) {
        self.sync = Some(OpenSync { progressed_at: now.uptime, ..OpenSync::default() });
    }

    /// Sends as much of the ledger as the `Sync` under way has room for.
    pub fn continue_sync(&mut self, service: &mut dyn Service, feed: &Feed, now: Now) {
        let Some(sync) = &mut self.sync else { return };
        while service.has_room_for_sync() {
            let (tenant, cache) = (self.header.tenant.clone(), self.header.cache.clone());
            let mut part = SyncRequest { tenant, cache, ..SyncRequest::default() };
            match sync.stage {
                SyncStage::Listing if sync.unsent.len() == 0 => {
                    match feed.ledger.page(sync.next_page, now.unix_ms) {
                        Some(page) => {
                            let page = page.filter(|o| is_sendable(&o.key, 0, o.time_unix_ms));
                            sync.unsent = page.collect::<Vec<_>>().into_iter();
                            sync.next_page += 1;
                        }
                        None => sync.stage = SyncStage::Ending,
                    }
                    continue;
                }
                SyncStage::Listing => part.objects = client::take_batch(&mut sync.unsent),
                SyncStage::Ending if self.batch.is_none() => {
                    (part.total_objects, sync.stage) = (Some(sync.objects), SyncStage::Ended);
                }
                SyncStage::Ending | SyncStage::Ended => return,
            }
            sync.objects += part.objects.len() as u64;
            sync.progressed_at = now.uptime;
            service.send(Call::Sync(part));
        }
    }

    /// Waits a little for an answer. An error is one that trying again cannot mend.
    pub fn receive(
        &mut self,
        service: &mut dyn Service,
        now: Now,
    ) -> anyhow::Result<Option<LinkEvent>> {
        let Some(answer) = service.answer(self.max_wait(now)) else {
            let starts = self.open_calls().chain(self.sync.as_ref().map(|sync| sync.progressed_at));
            let is_timed_out = starts.min().is_some_and(|at| now.since(at) > TIMEOUT);
            let status = || Status::deadline_exceeded("the service did not answer");
            return Ok(is_timed_out.then(|| self.fail(service, status(), now)));
        };
        Ok(Some(match answer {
            Answer::CheckIn(Ok(response)) => self.checked_in(service, *response, now)?,
            Answer::CheckIn(Err(status)) => match status.code() {
                Code::InvalidArgument if self.state == LinkState::Unknown => {
                    bail!(client::Error::Rpc(status))
                }
                _ => self.fail(service, status, now),
            },
            Answer::Record(Ok(response)) => {
                (self.batch, self.batch_sent_at) = (None, None);
                self.retries.reset();
                if response.more_victims {
                    self.batch_due_at = now.uptime;
                }
                if std::mem::take(&mut self.is_in_outage) {
                    tracing::info!("the service is back");
                }
                LinkEvent::Recorded(response)
            }
            Answer::Record(Err(status)) => {
                if matches!(status.code(), Code::InvalidArgument | Code::ResourceExhausted) {
                    // The batch is dropped, since it would only be refused again.
                    self.dropped_events += self.unanswered_events() as u64;
                    self.batch = None;
                }
                self.fail(service, status, now)
            }
            Answer::Sync(result) => self.synced(result, now),
            Answer::Residents(result) => LinkEvent::Recalled(result.unwrap_or_default()),
        }))
    }

    fn checked_in(
        &mut self,
        service: &mut dyn Service,
        response: CheckInResponse,
        now: Now,
    ) -> anyhow::Result<LinkEvent> {
        let Some(OpenCheckIn { revision, reported }) = self.check_in.take() else {
            return Ok(LinkEvent::None);
        };
        let CacheInfo { config, epoch, client, stepped_back, .. } =
            response.info.unwrap_or_default();
        if response.refused {
            let ClientInfo { kind, name, last_heard_unix_ms: heard_ms, .. } =
                client.unwrap_or_default();
            let RecordStreamRequest { tenant, cache, .. } = &self.header;
            match self.state {
                LinkState::Refused { heard_ms: before } if heard_ms != before => bail!(
                    "the cache {tenant}/{cache} already has a live adapter, for {kind} at {name}; give each proxy a name of its own with --cache"
                ),
                LinkState::Refused { .. } => return Ok(LinkEvent::None),
                _ => tracing::warn!(
                    "the adapter for {kind} at {name} holds the cache; waiting to see whether it is alive"
                ),
            }
            self.hang_up(service, LinkState::Refused { heard_ms });
            return Ok(LinkEvent::OutOfStep);
        }
        if self.is_holding() && self.state != (LinkState::Holding { epoch }) {
            return Ok(self.fail(
                service,
                Status::aborted("the service has lost the cache's state"),
                now,
            ));
        }
        (self.state, self.revision) = (LinkState::Holding { epoch }, revision);
        Ok(LinkEvent::CheckedIn {
            config: config.unwrap_or_default(),
            has_stepped_back: stepped_back,
            reported,
            orders: response.evictions,
        })
    }

    fn synced(&mut self, result: Result<SyncResponse, Status>, now: Now) -> LinkEvent {
        self.sync = None;
        let status = match result {
            Ok(SyncResponse { epoch, .. }) if self.state == (LinkState::Holding { epoch }) => {
                self.sync_retries.reset();
                self.batch_due_at = now.uptime;
                return LinkEvent::Synced;
            }
            Ok(_) => Status::aborted("the cache has changed hands"),
            Err(status) => status,
        };
        let error = client::Error::Rpc(status);
        tracing::warn!("the inventory was not taken in: {error}; it will be sent again");
        self.sync_retries.start(now);
        LinkEvent::OutOfStep
    }

    fn fail(&mut self, service: &mut dyn Service, status: Status, now: Now) -> LinkEvent {
        if !std::mem::replace(&mut self.is_in_outage, true) {
            let error = client::Error::Rpc(status);
            tracing::warn!("{error}; the adapter is on its own until this passes");
        }
        self.hang_up(service, LinkState::Disconnected);
        self.retries.start(now);
        LinkEvent::OutOfStep
    }

    fn hang_up(&mut self, service: &mut dyn Service, state: LinkState) {
        service.hang_up();
        (self.check_in, self.batch_sent_at, self.sync) = (None, None, None);
        (self.state, self.batch_due_at) = (state, Duration::ZERO);
    }
}

/// The service takes no longer text.
const MAX_TEXT_BYTES: usize = 1024;

pub(super) fn shorten(text: &mut String) {
    text.truncate(text.floor_char_boundary(MAX_TEXT_BYTES));
}

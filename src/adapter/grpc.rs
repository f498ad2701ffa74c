//! The controller's calls, made over gRPC on the runtime's threads.

use std::{
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use tokio::{runtime::Handle, sync::mpsc, task::JoinSet};
use tonic::Status;

use super::control::{Answer, Call, Service};
use crate::{
    client::{self, Client, Headers, Recorder},
    proto::SyncRequest,
};

const QUEUED_SYNC_MESSAGES: usize = 8;
/// An order to evict may list millions of keys.
const MAX_ANSWER_BYTES: usize = 64 << 20;

pub struct Grpc {
    runtime: Handle,
    headers: Headers,
    /// A batch's task borrows the stream, and gives it back with the answer.
    calls: JoinSet<(Answer, Option<Recorder>)>,
    recorder: Option<Recorder>,
    sync: Option<mpsc::Sender<SyncRequest>>,
}

/// The messages of a `Sync`. A sender that is dropped must not look like the end of the inventory.
struct SyncMessages {
    queue: mpsc::Receiver<SyncRequest>,
    has_ended: bool,
}

impl futures_util::Stream for SyncMessages {
    type Item = SyncRequest;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<Option<SyncRequest>> {
        if self.has_ended {
            return Poll::Ready(None);
        }
        let Poll::Ready(Some(message)) = self.queue.poll_recv(context) else {
            return Poll::Pending;
        };
        self.has_ended = message.total_objects.is_some();
        Poll::Ready(Some(message))
    }
}

impl Grpc {
    /// Call this within a tokio runtime.
    pub fn new(client: &Client, tenant: &str) -> Result<Self, client::Error> {
        Ok(Self {
            runtime: Handle::current(),
            headers: client.headers(tenant)?,
            calls: JoinSet::new(),
            recorder: None,
            sync: None,
        })
    }

    fn open_sync(&mut self) -> mpsc::Sender<SyncRequest> {
        let (sender, queue) = mpsc::channel(QUEUED_SYNC_MESSAGES);
        let mut decisions = self.headers.decisions();
        let call = async move {
            let response = decisions.sync(SyncMessages { queue, has_ended: false }).await;
            (Answer::Sync(response.map(tonic::Response::into_inner)), None)
        };
        self.calls.spawn_on(call, &self.runtime);
        sender
    }
}

impl Service for Grpc {
    fn send(&mut self, call: Call) {
        match call {
            Call::CheckIn(request) => {
                let mut admin = self.headers.admin().max_decoding_message_size(MAX_ANSWER_BYTES);
                let call = async move {
                    let response = admin.check_in(*request).await;
                    (Answer::CheckIn(response.map(|response| response.into_inner().into())), None)
                };
                self.calls.spawn_on(call, &self.runtime);
            }
            Call::Record(request) => {
                let recorder = self.recorder.take();
                let mut recorder = recorder.unwrap_or_else(|| Recorder::new(self.headers.clone()));
                let call =
                    async move { (Answer::Record(recorder.send(&request).await), Some(recorder)) };
                self.calls.spawn_on(call, &self.runtime);
            }
            Call::Residents(request) => {
                let mut decisions = self.headers.decisions();
                let call = async move {
                    let response = decisions.list_residents(request).await;
                    (Answer::Residents(response.map(tonic::Response::into_inner)), None)
                };
                self.calls.spawn_on(call, &self.runtime);
            }
            Call::Sync(message) => {
                let sender = self.sync.take().unwrap_or_else(|| self.open_sync());
                // A new channel has room. If the call has failed, its answer says so.
                let _ = self.sync.insert(sender).try_send(message);
            }
        }
    }

    fn has_room_for_sync(&self) -> bool {
        self.sync.as_ref().is_none_or(|sender| !sender.is_closed() && sender.capacity() > 0)
    }

    fn hang_up(&mut self) {
        (self.calls, self.recorder, self.sync) = (JoinSet::new(), None, None);
    }

    fn answer(&mut self, max_wait: Duration) -> Option<Answer> {
        let ended = match max_wait.is_zero() {
            true => self.calls.try_join_next(),
            false => {
                let wait = async { tokio::time::timeout(max_wait, self.calls.join_next()).await };
                self.runtime.block_on(wait).ok()?
            }
        };
        let failed = |error| (Answer::Record(Err(Status::internal(format!("{error}")))), None);
        let (answer, recorder) = ended?.unwrap_or_else(failed);
        self.recorder = recorder.or(self.recorder.take());
        if matches!(answer, Answer::Sync(_)) {
            self.sync = None;
        }
        Some(answer)
    }
}

//! A `Sync` that is fed a part at a time, while its sender goes on with other work.

use std::{
    pin::Pin,
    task::{Context, Poll},
};

use futures_util::{FutureExt, StreamExt, stream};
use tokio::{runtime::Handle, sync::mpsc};
use tokio_stream::wrappers::ReceiverStream;
use tokio_util::task::AbortOnDropHandle;
use tonic::Status;

use super::{Error, Transport, session::take_batch};
use crate::proto::{Object, SyncRequest, decision_service_client::DecisionServiceClient};

const QUEUED_PAGES: usize = 2;

/// The messages that carry these objects.
pub(super) fn parts(objects: Vec<Object>) -> impl Iterator<Item = SyncRequest> {
    let mut objects = objects.into_iter();
    std::iter::from_fn(move || {
        let objects = take_batch(&mut objects);
        (!objects.is_empty()).then(|| SyncRequest { objects, ..Default::default() })
    })
}

/// A named type, since the compiler cannot prove the call `Send` with a bare boxed stream.
struct Messages(stream::BoxStream<'static, SyncRequest>);

impl stream::Stream for Messages {
    type Item = SyncRequest;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<Option<SyncRequest>> {
        self.0.poll_next_unpin(context)
    }
}

/// Dropping it cancels the call.
pub(crate) struct OpenSync {
    call: AbortOnDropHandle<Result<(), Status>>,
    /// `None` ends the stream.
    pages: mpsc::Sender<Option<Vec<SyncRequest>>>,
    objects: u64,
    is_finished: bool,
}

impl OpenSync {
    pub fn start(
        runtime: &Handle,
        mut decisions: DecisionServiceClient<Transport>,
        tenant: String,
        cache: String,
    ) -> Self {
        // Two more, for the count and the end.
        let (pages, queued) = mpsc::channel(QUEUED_PAGES + 2);
        // A sender that is dropped must not look like the end of the inventory.
        let queued = ReceiverStream::new(queued).chain(stream::pending());
        let rest = tokio_stream::StreamExt::map_while(queued, |page| page).flat_map(stream::iter);
        let messages =
            stream::iter([SyncRequest { tenant, cache, ..Default::default() }]).chain(rest);
        let call = runtime
            .spawn(async move { decisions.sync(Messages(messages.boxed())).await.map(drop) });
        Self { call: AbortOnDropHandle::new(call), pages, objects: 0, is_finished: false }
    }

    pub fn has_room(&self) -> bool {
        !self.is_finished && !self.pages.is_closed() && self.pages.capacity() > 2
    }

    /// There must be room. If the call has failed, [`Self::result`] says so.
    pub fn send(&mut self, objects: Vec<Object>) {
        self.objects += objects.len() as u64;
        let _ = self.pages.try_send(Some(parts(objects).collect()));
    }

    /// There must be room.
    pub fn finish(&mut self) {
        let last = SyncRequest { total_objects: Some(self.objects), ..Default::default() };
        let _ = self.pages.try_send(Some(vec![last])).and_then(|()| self.pages.try_send(None));
        self.is_finished = true;
    }

    /// The outcome, once the call has ended.
    pub fn result(&mut self) -> Option<Result<(), Error>> {
        let ended = (&mut self.call).now_or_never()?;
        Some(
            ended
                .unwrap_or_else(|error| Err(Status::internal(error.to_string())))
                .map_err(Error::Rpc),
        )
    }
}

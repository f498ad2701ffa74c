//! The two streaming calls. Both end when the server shuts down.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::{StreamExt, stream::BoxStream};
use tonic::{Code, Status, Streaming};

use super::{
    app::App,
    auth::Caller,
    layers::{Observed, RECORD_STREAM, restate},
};
use crate::{
    api::{batch::Batch, inventory::SyncInProgress},
    base::now_ms,
    proto::{SyncRequest, SyncResponse, codec::Encoded},
    tenants::{Error, Handle},
};

/// A stream that always has a batch ready lets other tasks have its worker after this long. Each yield
/// wakes another thread, which costs as much as a hundred events.
const MAX_BUSY: Duration = Duration::from_millis(1);

impl App {
    async fn next_message<T>(&self, stream: &mut Streaming<T>) -> Result<Option<T>, Status> {
        let message = self.stopping.run_until_cancelled(stream.message()).await;
        message.ok_or(Error::Closed)?.map_err(restate)
    }
}

struct Recording {
    app: Arc<App>,
    caller: Caller,
    batches: Streaming<Encoded>,
    opened: Instant,
    /// The time spent on batches since it last yielded.
    busy: Duration,
    /// The cache and the writer of the stream's first batch.
    writer: Option<(Arc<Handle>, String)>,
}

/// A stream that its client closes or loses counts as a hang-up. One that the server ends does not.
impl Drop for Recording {
    fn drop(&mut self) {
        self.writer.iter().for_each(|(handle, writer_id)| handle.hang_up(writer_id));
    }
}

impl Recording {
    async fn answer_next(&mut self) -> Result<Option<Encoded>, Status> {
        let Self { app, batches, .. } = self;
        if self.busy >= MAX_BUSY {
            self.busy = Duration::ZERO;
            tokio::task::yield_now().await;
        }
        let count =
            |status: &Status| Observed::start(app, RECORD_STREAM).code = Some(status.code());
        let Some(batch) = app.next_message(batches).await.inspect_err(count)? else {
            return Ok(None);
        };
        let start = Instant::now();
        let answer = self.answer(batch).await;
        self.busy += start.elapsed();
        if answer.is_err() {
            self.writer = None;
        }
        answer.map(Some)
    }

    async fn answer(&mut self, batch: Encoded) -> Result<Encoded, Status> {
        let Self { app, caller, .. } = self;
        if app.max_stream_age.is_some_and(|age| self.opened.elapsed() > age) {
            return Err(Status::unavailable(
                "the stream has reached --max-stream-age; send this batch again on a new one",
            ));
        }
        let batch = caller.inbox.lock().message.take().map_or(batch, Encoded);
        let mut observed = Observed::start(app, RECORD_STREAM);
        let record = async {
            let batch = Batch::new(batch.0, now_ms())?;
            let header = &batch.header;
            if self.writer.is_none() {
                let handle = app.find(caller, &header.tenant, &header.cache)?;
                self.writer = Some((handle, header.writer_id.clone()));
            }
            app.record(caller, batch).await
        };
        let answer = record.await;
        observed.code = Some(answer.as_ref().map_or_else(Status::code, |_| Code::Ok));
        answer
    }
}

/// A batch is read only when the transport wants another answer, which is the back-pressure.
pub fn record(
    app: Arc<App>,
    caller: Caller,
    batches: Streaming<Encoded>,
) -> BoxStream<'static, Result<Encoded, Status>> {
    let recording = Recording {
        app,
        caller,
        batches,
        opened: Instant::now(),
        busy: Duration::ZERO,
        writer: None,
    };
    let step = async |mut recording: Recording| {
        Ok(recording.answer_next().await?.map(|answer| (answer, recording)))
    };
    futures_util::stream::try_unfold(recording, step).boxed()
}

pub async fn sync(
    app: &App,
    caller: Caller,
    mut parts: Streaming<SyncRequest>,
) -> Result<SyncResponse, Status> {
    let mut next = async || {
        let message = tokio::time::timeout(app.request_timeout, app.next_message(&mut parts)).await;
        message.map_err(|_| {
            Status::deadline_exceeded("Sync paused for longer than --request-timeout; start again")
        })?
    };
    let first = next().await?;
    let first = first
        .ok_or_else(|| Status::invalid_argument("Sync needs a message with tenant and cache"))?;
    let handle = app.find(&caller, &first.tenant, &first.cache)?;
    let id = handle.id().clone();
    let (mut gathering, mut next_part) = (SyncInProgress::new(handle), Some(first));
    while let Some(part) = next_part {
        caller.authorize(app, &id.tenant)?;
        let gather = move || Ok(gathering.add(&part, now_ms()).map(|()| gathering));
        gathering = app.block(&id.tenant, gather).await??;
        next_part = next().await?;
    }
    caller.authorize(app, &id.tenant)?;
    let response = app.block(&id.tenant, move || Ok(gathering.finish(now_ms()))).await??;
    tracing::info!(tenant = id.tenant, cache = id.cache, objects = response.objects, "synced");
    Ok(response)
}

//! The two streaming calls. Both end when the server shuts down.

use std::{sync::Arc, time::Instant};

use futures_util::{StreamExt, stream::BoxStream};
use tonic::{Code, Status, Streaming};

use super::{
    App,
    auth::Caller,
    convert,
    layers::{Observed, RECORD_STREAM, restate},
    now_ms, wire,
};
use crate::{
    base::lock,
    cache::{Event, Inventory},
    proto::{
        SyncRequest, SyncResponse,
        codec::{Encoded, Wire},
    },
    tenants::{Error, Handle, check_addressable},
};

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
    was_large: bool,
    /// The cache and the writer of the stream's first batch.
    writer: Option<(Arc<Handle>, String)>,
}

/// A client that closes its stream, or dies, has hung up. One that the server cuts off has not.
impl Drop for Recording {
    fn drop(&mut self) {
        self.writer.iter().for_each(|(handle, writer_id)| handle.hang_up(writer_id));
    }
}

impl Recording {
    async fn answer_next(&mut self) -> Result<Option<Encoded>, Status> {
        let Self { app, batches, .. } = self;
        if self.was_large {
            // A client that always has a batch ready must not keep this worker to itself.
            tokio::task::yield_now().await;
        }
        let count =
            |status: &Status| Observed::start(app, RECORD_STREAM).code = Some(status.code());
        let Some(batch) = app.next_message(batches).await.inspect_err(count)? else {
            return Ok(None);
        };
        let answer = self.answer(batch).await;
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
        let batch = lock(&caller.inbox).message.take().map_or(batch, Encoded);
        self.was_large = batch.0.len() > 1024;
        let mut observed = Observed::start(app, RECORD_STREAM);
        let record = async {
            let header = wire::Header::read(batch.0.clone())?;
            if self.writer.is_none() {
                let handle = app.find(caller, &header.tenant, &header.cache)?;
                self.writer = Some((handle, header.writer_id.clone()));
            }
            app.record(caller, header, batch).await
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
    let recording =
        Recording { app, caller, batches, opened: Instant::now(), was_large: false, writer: None };
    let step = async |mut recording: Recording| {
        Ok(recording.answer_next().await?.map(|answer| (answer, recording)))
    };
    futures_util::stream::try_unfold(recording, step).boxed()
}

/// Gathers the inventory beside the cache and within its tenant's quota, then swaps it in.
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
    let mut gathered = (Inventory::default(), handle.account().transit());
    let epoch = handle.status().epoch;
    let (mut part, mut stated, mut received) = (Some(first), None, 0);
    while let Some(SyncRequest { tenant, cache, objects, total_objects }) = part {
        (stated, received) = (total_objects.or(stated), received + objects.len() as u64);
        if (!tenant.is_empty() && tenant != id.tenant) || (!cache.is_empty() && cache != id.cache) {
            return Err(Status::invalid_argument("tenant and cache must not change within a Sync"));
        }
        let handle = handle.clone();
        let gather = move || {
            let ((inventory, reservation), wall_ms) = (&mut gathered, now_ms());
            handle.lock().read(|managed| {
                objects.iter().enumerate().try_for_each(|(at, object)| {
                    let event =
                        convert::object(object).map_err(|invalid| invalid.within("objects", at))?;
                    let time_ms = managed.clock().inward(event.time_ms.min(wall_ms));
                    inventory.add(&Event { time_ms, ..event }, managed.cache());
                    Ok(())
                })
            })?;
            check_addressable(inventory.memory_bytes())?;
            reservation.grow_to(inventory.memory_bytes()).map(|()| gathered)
        };
        gathered = app.block(&id.tenant, gather).await?;
        part = next().await?;
    }
    if let Some(stated) = stated.filter(|&stated| stated != received) {
        return Err(Status::invalid_argument(format!(
            "total_objects is {stated}, but {received} arrived, so nothing was changed"
        )));
    }
    caller.authorize(app, &id.tenant)?;
    let apply = move || {
        let (inventory, _reservation) = gathered;
        handle.lock().write(|managed, account| {
            managed.sync(inventory, epoch, now_ms(), account)?;
            let (objects, used_bytes) =
                (managed.cache().objects() as u64, managed.cache().used_bytes());
            Ok(SyncResponse { objects, used_bytes, epoch: managed.epoch() })
        })
    };
    let response = app.block(&id.tenant, apply).await?;
    tracing::info!(tenant = id.tenant, cache = id.cache, objects = response.objects, "synced");
    Ok(response)
}

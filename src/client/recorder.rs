//! Batches over one `RecordStream`, which is opened again whenever it must be.

use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Code, Status, Streaming};

use super::Headers;
use crate::proto::{RecordStreamRequest, RecordStreamResponse};

const BATCH_ITEMS: usize = 1024;
const BATCH_BYTES: usize = 400 << 10;

/// Takes as many items as suit one message.
pub(crate) fn take_batch<T: prost::Message>(items: &mut impl Iterator<Item = T>) -> Vec<T> {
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

#[derive(Debug)]
pub(crate) struct Recorder {
    headers: Headers,
    stream: Option<(mpsc::Sender<RecordStreamRequest>, Streaming<RecordStreamResponse>)>,
}

impl Recorder {
    pub fn new(headers: Headers) -> Self {
        Self { headers, stream: None }
    }

    /// A stream may have ended since its last use, so a batch that finds it so is sent on a new one.
    pub async fn send(
        &mut self,
        batch: &RecordStreamRequest,
    ) -> Result<RecordStreamResponse, Status> {
        let was_open = self.stream.is_some();
        let is_final =
            |code| matches!(code, Code::NotFound | Code::Aborted | Code::InvalidArgument);
        match self.exchange(batch).await {
            Err(status) if was_open && !is_final(status.code()) => self.exchange(batch).await,
            answer => answer,
        }
    }

    /// The stream is put back only after its answer, so a cancelled call cannot leave one unread.
    async fn exchange(
        &mut self,
        batch: &RecordStreamRequest,
    ) -> Result<RecordStreamResponse, Status> {
        let ended = || Status::unavailable("the service ended the stream");
        let (requests, mut responses) = if let Some((requests, responses)) = self.stream.take() {
            requests.send(batch.clone()).await.map_err(|_| ended())?;
            (requests, responses)
        } else {
            let (requests, outgoing) = mpsc::channel(1);
            requests.send(batch.clone()).await.map_err(|_| ended())?;
            let responses =
                self.headers.decisions().record_stream(ReceiverStream::new(outgoing)).await?;
            (requests, responses.into_inner())
        };
        let response = responses.message().await?.ok_or_else(ended)?;
        self.stream = Some((requests, responses));
        Ok(response)
    }
}

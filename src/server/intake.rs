//! A request's body on its way to tonic.
//!
//! A large message waits unread until there is memory for it. And a body that is cut off ends in an
//! error, where tonic would show an ordinary end.

use std::{sync::Arc, time::Duration};

use axum::body::{Body, BodyDataStream};
use bytes::{Buf, Bytes};
use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tonic::Status;

use crate::{
    net::{Party, STREAM_WINDOW_BYTES, Semaphores},
    proto::codec::MAX_REQUEST_BYTES,
};

/// tonic hides CANCELLED, so it travels as ABORTED with this message.
pub const CUT_OFF: &str = "the call was cancelled or cut off";
/// A flag for compression, and the length.
const HEADER_BYTES: usize = 5;
/// Decoded and answered, a message takes about this many times its size.
const WORKING_COPIES: usize = 6;
const MAX_GZIP_RATIO: usize = 1032;

/// The memory for large messages, in KiB. One tenant or connection may have half of it.
pub struct MessageMemory {
    all: Arc<Semaphore>,
    each: Semaphores,
    half_kib: usize,
    timeout: Duration,
}

/// Memory that is set aside for one message.
pub struct Grant(#[expect(dead_code, reason = "held until dropped")] [OwnedSemaphorePermit; 2]);

/// What the request body hands to the handler along with each message.
#[derive(Default)]
pub struct Inbox {
    pub grant: Option<Grant>,
    /// The message itself, if tonic was given an empty one in its place.
    pub message: Option<Bytes>,
}

pub type SharedInbox = Arc<Mutex<Inbox>>;

impl MessageMemory {
    /// `timeout` is how long a large message may take to arrive.
    pub fn new(bytes: u64, timeout: Duration) -> Arc<Self> {
        let half_kib = (bytes >> 11).clamp(1, 1 << 28) as usize;
        let (all, each) = (Arc::new(Semaphore::new(2 * half_kib)), Semaphores::new(half_kib));
        Arc::new(Self { all, each, half_kib, timeout })
    }

    async fn grant(&self, party: Party, bytes: usize) -> Option<Grant> {
        let kib = ((bytes * WORKING_COPIES) >> 10).min(self.half_kib) as u32;
        let own = self.each.of(party).acquire_many_owned(kib).await.ok()?;
        Some(Grant([own, self.all.clone().acquire_many_owned(kib).await.ok()?]))
    }
}

pub struct Intake {
    pub memory: Arc<MessageMemory>,
    pub party: Party,
    pub inbox: SharedInbox,
    /// Whether large messages bypass tonic through the inbox. Otherwise a stream's buffer would
    /// stay as large as its largest message.
    pub diverts: bool,
    /// Whether the call needs no token. It may then reserve nothing.
    pub is_open_to_all: bool,
}

struct Reader {
    intake: Intake,
    body: BodyDataStream,
    /// Received but not passed on.
    held: Bytes,
    /// The bytes of the current message that are still to be passed on.
    left: usize,
    deadline: Option<tokio::time::Instant>,
}

impl Intake {
    pub fn wrap(self, body: Body) -> Body {
        let reader = Reader {
            intake: self,
            body: body.into_data_stream(),
            held: Bytes::new(),
            left: 0,
            deadline: None,
        };
        Body::from_stream(stream::try_unfold(reader, async |mut reader| {
            Ok::<_, Status>(reader.next().await?.map(|bytes| (bytes, reader)))
        }))
    }
}

impl Reader {
    async fn next(&mut self) -> Result<Option<Bytes>, Status> {
        if self.left == 0 {
            self.deadline = None;
            while self.held.len() < HEADER_BYTES {
                match self.receive().await? {
                    Some(more) if self.held.is_empty() => self.held = more,
                    Some(more) => self.held = [&self.held[..], &more].concat().into(),
                    None if self.held.is_empty() => return Ok(None),
                    None => return Err(Status::aborted(CUT_OFF)),
                }
            }
            if self.open_message().await? {
                return self.divert().await.map(Some);
            }
        }
        self.piece().await.map(Some)
    }

    /// Waits for memory for the message whose header has been read. Returns whether it goes to the inbox.
    async fn open_message(&mut self) -> Result<bool, Status> {
        let Intake { memory, party, inbox, diverts, is_open_to_all } = &self.intake;
        let (is_compressed, len) = (self.held[0] != 0, (&self.held[1..]).get_u32() as usize);
        let most = if is_compressed { len.saturating_mul(MAX_GZIP_RATIO) } else { len };
        self.left = HEADER_BYTES + len;
        inbox.lock().grant = None;
        // tonic refuses one that is too long as soon as it sees the header.
        if most <= STREAM_WINDOW_BYTES || len > MAX_REQUEST_BYTES {
            return Ok(false);
        } else if *is_open_to_all {
            return Err(Status::resource_exhausted("a health check must be at most 256 KiB"));
        }
        let grant = memory.grant(*party, most.min(MAX_REQUEST_BYTES)).await;
        inbox.lock().grant = grant;
        self.deadline = tokio::time::Instant::now().checked_add(memory.timeout);
        Ok(*diverts && !is_compressed)
    }

    async fn divert(&mut self) -> Result<Bytes, Status> {
        let mut message = Vec::with_capacity(self.left);
        while self.left > 0 {
            message.extend_from_slice(&self.piece().await?);
        }
        self.intake.inbox.lock().message = Some(Bytes::from(message).slice(HEADER_BYTES..));
        Ok(Bytes::from_static(&[0; HEADER_BYTES]))
    }

    /// The next bytes of the current message, and none of the one after it.
    async fn piece(&mut self) -> Result<Bytes, Status> {
        while self.held.is_empty() {
            self.held = self.receive().await?.ok_or_else(|| Status::aborted(CUT_OFF))?;
        }
        let piece = self.held.split_to(self.left.min(self.held.len()));
        self.left -= piece.len();
        Ok(piece)
    }

    async fn receive(&mut self) -> Result<Option<Bytes>, Status> {
        let received = match self.deadline {
            None => self.body.next().await,
            Some(deadline) => {
                tokio::time::timeout_at(deadline, self.body.next()).await.map_err(|_| {
                    Status::deadline_exceeded(
                        "a message took longer than --request-timeout to arrive",
                    )
                })?
            }
        };
        received.transpose().map_err(|_| Status::aborted(CUT_OFF))
    }
}

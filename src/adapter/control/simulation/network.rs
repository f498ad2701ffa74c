//! The real service with its data directory, behind a network that delays, repeats and loses.

use std::{collections::VecDeque, time::Duration};

use prost::Message;
use tempfile::TempDir;
use tonic::Status;

use crate::{
    adapter::control::{Answer, Call, Service},
    api::{
        batch::{self, Batch},
        calls,
        inventory::SyncInProgress,
    },
    proto::{RecordStreamRequest, RecordStreamResponse, SyncRequest},
    tenants::{Quotas, Tenants},
};

/// How fast the service works.
const EVENTS_PER_MS: u64 = 20;

/// What happens to one call.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum NetworkFault {
    /// It is carried out, and the caller is told that it failed.
    LostReply,
    /// It is carried out, and the caller is told nothing.
    Silence,
    /// It is carried out twice.
    Repeat,
}

struct Packet {
    arrives_ms: u64,
    call: Call,
    /// Its caller has hung up since.
    is_orphan: bool,
}

pub struct Network {
    /// Absent while the service is down.
    pub tenants: Option<Tenants>,
    pub now_ms: u64,
    pub delay_ms: u64,
    /// These inject the next calls.
    pub faults: VecDeque<NetworkFault>,
    directory: TempDir,
    packets: VecDeque<Packet>,
    gathering: Option<SyncInProgress>,
    /// Whether a `Sync` has been begun and not answered.
    is_syncing: bool,
    /// The writer whose stream of batches is open.
    writer_id: Option<String>,
}

impl Network {
    pub fn new(now_ms: u64) -> Self {
        let mut network = Self {
            tenants: None,
            now_ms,
            delay_ms: 0,
            faults: VecDeque::new(),
            // Thousands of writes would otherwise wait for a disk.
            directory: tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap(),
            packets: VecDeque::new(),
            gathering: None,
            is_syncing: false,
            writer_id: None,
        };
        network.start();
        network
    }

    pub fn start(&mut self) {
        if self.tenants.is_none() {
            self.tenants = Some(Tenants::open(self.directory.path(), Quotas::default()).unwrap().0);
        }
    }

    pub fn kill(&mut self) {
        (self.gathering, self.writer_id, self.tenants) = (None, None, None);
    }

    pub fn stop(&mut self) {
        assert!(self.tenants.iter().flat_map(Tenants::close).next().is_none());
        self.kill();
    }

    fn serve(&mut self, call: &Call) -> Option<Answer> {
        let (tenants, now_ms) =
            (self.tenants.as_ref().ok_or(Status::unavailable("down")), self.now_ms);
        Some(match call {
            Call::CheckIn(request) => {
                let check_in = |tenants| calls::check_in(tenants, (**request).clone(), now_ms);
                Answer::CheckIn(tenants.and_then(check_in).map(Box::new))
            }
            Call::Record(request) => {
                Answer::Record(tenants.and_then(|tenants| record(tenants, request, now_ms)))
            }
            Call::Sync(part) => Answer::Sync(self.gather(part).transpose()?),
            Call::Residents(request) => Answer::Residents(tenants.and_then(|tenants| {
                let handle = tenants.get(&request.tenant, &request.cache)?;
                Ok(handle.lock().read(crate::api::queries::residents(request))?)
            })),
        })
    }

    fn gather(&mut self, part: &SyncRequest) -> Result<Option<crate::proto::SyncResponse>, Status> {
        let tenants = self.tenants.as_ref().ok_or(Status::unavailable("down"))?;
        let mut gathering = match std::mem::replace(&mut self.is_syncing, true) {
            true => self.gathering.take().ok_or(Status::unavailable("the stream has broken"))?,
            false => SyncInProgress::new(tenants.get(&part.tenant, &part.cache)?),
        };
        gathering.add(part, self.now_ms)?;
        if part.total_objects.is_some() {
            return gathering.finish(self.now_ms).map(Some);
        }
        self.gathering = Some(gathering);
        Ok(None)
    }

    fn end_sync(&mut self) {
        self.packets.retain(|packet| !matches!(packet.call, Call::Sync(_)));
        (self.gathering, self.is_syncing) = (None, false);
    }
}

impl Service for Network {
    fn send(&mut self, call: Call) {
        let work_ms = if let Call::Record(batch) = &call {
            batch.events.len() as u64 / EVENTS_PER_MS
        } else {
            0
        };
        self.packets.push_back(Packet {
            arrives_ms: self.now_ms + self.delay_ms + work_ms,
            call,
            is_orphan: false,
        });
    }

    fn has_room_for_sync(&self) -> bool {
        self.packets.len() < 2
    }

    /// A check-in or a batch that is on its way still arrives.
    fn hang_up(&mut self) {
        self.end_sync();
        self.packets.iter_mut().for_each(|packet| packet.is_orphan = true);
        if let Some(writer_id) = self.writer_id.take() {
            self.tenants.iter().flat_map(Tenants::all).for_each(|cache| cache.hang_up(&writer_id));
        }
    }

    fn answer(&mut self, _: Duration) -> Option<Answer> {
        loop {
            let due = self.packets.iter().position(|packet| packet.arrives_ms <= self.now_ms)?;
            // The messages of one stream keep their order.
            let is_sync = |packet: &Packet| matches!(packet.call, Call::Sync(_));
            let due = if is_sync(&self.packets[due]) {
                self.packets.iter().position(is_sync)?
            } else {
                due
            };
            let Packet { call, is_orphan, .. } = self.packets.remove(due)?;
            let Some(mut answer) = self.serve(&call) else { continue };
            match &call {
                _ if is_orphan => continue,
                Call::Record(request) => self.writer_id = Some(request.writer_id.clone()),
                Call::Sync(_) => self.end_sync(),
                Call::CheckIn(_) | Call::Residents(_) => {}
            }
            let lost = || Status::unavailable("the reply was lost");
            match (self.faults.pop_front(), &mut answer) {
                (Some(NetworkFault::Silence), _) => continue,
                (Some(NetworkFault::Repeat), Answer::Sync(_)) | (None, _) => {}
                (Some(NetworkFault::Repeat), _) => answer = self.serve(&call)?,
                (Some(NetworkFault::LostReply), Answer::CheckIn(result)) => *result = Err(lost()),
                (Some(NetworkFault::LostReply), Answer::Record(result)) => *result = Err(lost()),
                (Some(NetworkFault::LostReply), Answer::Sync(result)) => *result = Err(lost()),
                (Some(NetworkFault::LostReply), Answer::Residents(result)) => *result = Err(lost()),
            }
            return Some(answer);
        }
    }
}

/// Takes the server's own steps, from the request's bytes to the response's.
fn record(
    tenants: &Tenants,
    request: &RecordStreamRequest,
    now_ms: u64,
) -> Result<RecordStreamResponse, Status> {
    let mut batch = Batch::new(request.encode_to_vec().into(), now_ms)?;
    let handle = tenants.get(&batch.header.tenant, &batch.header.cache)?;
    let reply = match batch.begin(&handle)? {
        Some(reply) => reply,
        None => batch.finish(tenants, &handle)?,
    };
    Ok(RecordStreamResponse::decode(batch::response(&reply)).unwrap())
}

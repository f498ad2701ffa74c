//! `Record`'s and `RecordStream`'s messages, straight from and to the wire.
//!
//! Building a generated message for each event and victim costs about as much as deciding them. So
//! events borrow from the request's bytes, and the reply is written from the cache's own list.

use std::ops::Range;

use bytes::Bytes;
use prost::encoding::{
    DecodeContext,
    WireType::{self, LengthDelimited, Varint},
    decode_key, decode_varint, encoded_len_varint, skip_field,
};
use tonic::Status;

use super::convert;
use crate::{
    base::fingerprint,
    cache::{Cause, Event, Invalid},
    proto::{
        self,
        codec::{LARGE_BYTES, Wire},
    },
    tenants::{Reply, Sender},
};

/// A request without its events.
#[derive(prost::Message)]
pub struct Header {
    #[prost(string, tag = "1")]
    pub tenant: String,
    #[prost(string, tag = "2")]
    pub cache: String,
    #[prost(string, tag = "4")]
    pub writer_id: String,
    #[prost(uint64, tag = "5")]
    sequence: u64,
    #[prost(uint64, tag = "6")]
    expected_epoch: u64,
    #[prost(bool, tag = "7")]
    takes_evictions: bool,
}

const EVENTS: u32 = 3;

impl Header {
    /// Decodes all but the events, and checks the limit on their number.
    pub fn of(request: &Bytes) -> Result<Self, Status> {
        if request.len() <= LARGE_BYTES
            && let Some((events, false)) = events_range(request)
        {
            // prost takes longer to skip an event than `events` takes to read it.
            return Self::read([&request[..events.start], &request[events.end..]].concat().into());
        }
        Self::read(request.clone())
    }

    /// `request` is the whole message that this header was decoded from.
    pub fn sender(&self, request: &[u8]) -> Sender<'_> {
        let &Self { ref writer_id, sequence, expected_epoch, takes_evictions, .. } = self;
        let digest = if writer_id.is_empty() {
            0
        } else {
            // A retry repeats the events, whatever its other fields say.
            fingerprint(&request[events_range(request).unwrap_or_default().0])
        };
        Sender { writer_id, sequence, digest, expected_epoch, takes_evictions }
    }
}

/// From a request's first event to its last, and whether other fields lie between them.
fn events_range(request: &[u8]) -> Option<(Range<usize>, bool)> {
    let (mut fields, mut range, mut has_others) = (Fields(request), 0..0, false);
    while !fields.0.is_empty() {
        let start = request.len() - fields.0.len();
        match fields.key()? {
            (EVENTS, LengthDelimited) => {
                fields.bytes()?;
                if range.is_empty() {
                    range = start..start;
                }
                has_others |= range.end != start;
                range.end = request.len() - fields.0.len();
            }
            other => fields.skip(other)?,
        }
    }
    Some((range, has_others))
}

/// The fields of a message that have not been read yet. `None` means that it is malformed.
struct Fields<'a>(&'a [u8]);

impl<'a> Fields<'a> {
    #[inline(always)]
    fn key(&mut self) -> Option<(u32, WireType)> {
        match *self.0 {
            [key @ 8..0x80, ref rest @ ..] if key & 5 == 0 => {
                self.0 = rest;
                Some((u32::from(key >> 3), if key & 2 == 0 { Varint } else { LengthDelimited }))
            }
            _ => self.by_prost(|rest| decode_key(rest).ok()),
        }
    }

    #[inline(always)]
    fn number(&mut self) -> Option<u64> {
        let mut number = 0;
        for (at, &byte) in self.0.iter().take(9).enumerate() {
            number |= u64::from(byte & 0x7F) << (7 * at);
            if byte < 0x80 {
                self.0 = &self.0[at + 1..];
                return Some(number);
            }
        }
        self.by_prost(|rest| decode_varint(rest).ok())
    }

    /// Leaves a rare encoding to prost. It is given a copy of the position, which can thus stay in registers.
    #[inline(always)]
    fn by_prost<T>(&mut self, read: impl FnOnce(&mut &'a [u8]) -> Option<T>) -> Option<T> {
        let mut rest = self.0;
        let value = read(&mut rest);
        self.0 = rest;
        value
    }

    #[inline(always)]
    fn bytes(&mut self) -> Option<&'a [u8]> {
        let len = usize::try_from(self.number()?).ok()?;
        self.0.split_off(..len)
    }

    #[inline(always)]
    fn skip(&mut self, (tag, wire_type): (u32, WireType)) -> Option<()> {
        self.by_prost(|rest| skip_field(wire_type, tag, rest, DecodeContext::default()).ok())
    }
}

/// A request's events, checked. Those with no time are given `now_ms`.
pub fn events(request: &[u8], now_ms: u64) -> Result<Vec<Event<'_>>, Invalid> {
    let malformed = |at: usize| Invalid {
        field: format!("events[{at}]"),
        rule: "is not an Event in protobuf's encoding, with its content_type in UTF-8",
    };
    let (mut fields, mut events) = (Fields(request), Vec::with_capacity(request.len() / 64));
    while !fields.0.is_empty() {
        let at = events.len();
        let key = fields.key().ok_or_else(|| malformed(at))?;
        if key.0 != EVENTS {
            fields.skip(key).ok_or_else(|| malformed(at))?;
            continue;
        }
        let bytes = if key.1 == LengthDelimited { fields.bytes() } else { None };
        let (event, kind, outcome) = bytes.and_then(event).ok_or_else(|| malformed(at))?;
        let kind = convert::kind(kind, outcome).map_err(|invalid| invalid.within("events", at))?;
        event.check().map_err(|invalid| invalid.within("events", at))?;
        let time_ms = if event.time_ms == 0 { now_ms } else { event.time_ms };
        events.push(Event { kind, time_ms, ..event });
    }
    Ok(events)
}

/// An event, and the raw numbers of its kind and outcome. Oversized integers are truncated, as in protobuf.
#[inline(always)]
fn event(message: &[u8]) -> Option<(Event<'_>, i32, i32)> {
    let (mut fields, mut event, mut kind, mut outcome) = (Fields(message), Event::default(), 0, 0);
    while !fields.0.is_empty() {
        match fields.key()? {
            (1, Varint) => kind = fields.number()? as i32,
            (2, LengthDelimited) => event.key = fields.bytes()?,
            (3, Varint) => event.size_bytes = fields.number()?,
            (4, Varint) => event.time_ms = fields.number()?,
            (5, Varint) => outcome = fields.number()? as i32,
            (6, Varint) => event.fetch_ms = fields.number()? as u32,
            (7, LengthDelimited) => event.content_type = str::from_utf8(fields.bytes()?).ok()?,
            (8, Varint) => event.ttl_ms = fields.number()?,
            (9, Varint) => event.held_elsewhere = fields.number()? != 0,
            (10, Varint) => event.hops = fields.number()? as u32,
            (11, Varint) => event.sent_bytes = Some(fields.number()?),
            (12, Varint) => event.is_logged_apart = fields.number()? != 0,
            (13, Varint) => event.cause = Cause::from_number(fields.number()? as i32),
            (14, LengthDelimited) => event.url = fields.bytes()?,
            (1..=14, _) => return None,
            unknown => fields.skip(unknown)?,
        }
    }
    Some((event, kind, outcome))
}

pub fn response(reply: &Reply) -> Bytes {
    let Reply { decisions, victims, used_bytes, epoch, .. } = reply;
    let mut out = Vec::with_capacity(decisions.len() + victims.encoded_bytes() + 32);
    // Packed, and each is a varint of one byte.
    head(&mut out, 1, LengthDelimited, decisions.len() as u64);
    out.extend(decisions.iter().map(|&decision| proto::Decision::from(decision) as u8));
    for victim in victims.iter() {
        let key_len = victim.key.len() as u64;
        // Three tags and the reason take a byte each.
        let numbers = 4 + encoded_len_varint(key_len) + encoded_len_varint(victim.size_bytes);
        head(&mut out, 2, LengthDelimited, key_len + numbers as u64);
        head(&mut out, 1, LengthDelimited, key_len);
        out.extend_from_slice(victim.key);
        head(&mut out, 2, Varint, victim.size_bytes);
        head(&mut out, 3, Varint, proto::Reason::from(victim.reason) as u64);
    }
    head(&mut out, 3, Varint, *used_bytes);
    head(&mut out, 4, Varint, *epoch);
    head(&mut out, 5, Varint, victims.more.into());
    if let Some(warning) = reply.warning() {
        head(&mut out, 6, LengthDelimited, warning.len() as u64);
        out.extend_from_slice(warning.as_bytes());
    }
    out.into()
}

/// Writes a field's tag, and its value or length.
#[inline(always)]
fn head(out: &mut Vec<u8>, tag: u32, wire_type: WireType, mut number: u64) {
    out.push((tag << 3) as u8 | wire_type as u8);
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

#[cfg(test)]
mod tests {
    use prost::Message;

    use super::*;
    use crate::{
        cache::{Cache, Config, Victims},
        policy::parts::Random,
    };

    /// Names every field, so that a new one does not compile until it is decoded above.
    fn expected(message: &proto::Event) -> Option<Event<'_>> {
        let &proto::Event {
            kind,
            ref key,
            size_bytes,
            time_unix_ms,
            outcome,
            fetch_time_ms: fetch_ms,
            ref content_type,
            ttl_ms,
            held_elsewhere,
            hops,
            sent_bytes,
            logged_apart: is_logged_apart,
            cause,
            ref url,
        } = message;
        let kind = convert::kind(kind, outcome).ok()?;
        let time_ms = if time_unix_ms == 0 { 7 } else { time_unix_ms };
        let event = Event {
            kind,
            key,
            size_bytes,
            time_ms,
            fetch_ms,
            content_type,
            ttl_ms,
            hops,
            held_elsewhere,
            sent_bytes,
            is_logged_apart,
            cause: Cause::from_number(cause),
            url,
        };
        event.check().ok().map(|()| event)
    }

    #[test]
    fn requests_read_as_the_generated_code_reads_them_however_they_are_damaged() {
        let full = proto::Event {
            kind: 1,
            key: "http://a.example/b".into(),
            size_bytes: 70_000,
            time_unix_ms: 1 << 40,
            outcome: 2,
            fetch_time_ms: 300,
            content_type: "image/png".into(),
            ttl_ms: 9000,
            held_elsewhere: true,
            hops: 4,
            sent_bytes: Some(500),
            logged_apart: true,
            cause: 4,
            url: "a.example/b".into(),
        };
        let request = proto::RecordStreamRequest {
            tenant: "t".into(),
            cache: "c".into(),
            events: vec![full, proto::Event { key: "k".into(), ..Default::default() }],
            writer_id: "w".into(),
            sequence: 5,
            expected_epoch: 6,
            takes_evictions: true,
        };
        let (mut random, mut accepted) = (Random::new(1), 0);
        for damage in 0..40_000 {
            let mut bytes = request.encode_to_vec();
            for _ in 0..damage % 4 {
                let at = random.below(bytes.len());
                bytes[at] = random.bits() as u8 >> random.below(3);
            }
            let theirs = proto::RecordRequest::decode(&bytes[..]).ok();
            let theirs = theirs.as_ref().and_then(|request| {
                let proto::RecordRequest {
                    tenant,
                    cache,
                    events,
                    writer_id,
                    sequence,
                    expected_epoch,
                    takes_evictions,
                } = request;
                let events = events.iter().map(expected).collect::<Option<Vec<_>>>()?;
                Some((
                    events,
                    [tenant, cache, writer_id],
                    (sequence, expected_epoch, takes_evictions),
                ))
            });
            let header = Header::of(&bytes.clone().into()).ok();
            let ours = header.as_ref().and_then(|header| {
                let Header { tenant, cache, writer_id, sequence, expected_epoch, takes_evictions } =
                    header;
                Some((
                    events(&bytes, 7).ok()?,
                    [tenant, cache, writer_id],
                    (sequence, expected_epoch, takes_evictions),
                ))
            });
            assert_eq!(ours, theirs, "{bytes:?}");
            accepted += usize::from(ours.is_some());
        }
        assert!((12_000..30_000).contains(&accepted), "{accepted}");
    }

    #[test]
    fn a_response_reads_back_in_the_generated_code() {
        let mut cache = Cache::new(Config::new(1 << 40, "fifo".parse().unwrap()));
        let (mut victims, long) = (Victims::within(300), [b'x'; 300]);
        let events = [
            (&b"a"[..], 0),
            (b"a", 0),
            (b"b", 1 << 41),
            (&long, 1 << 40),
            (b"c", 1),
            (b"d", 1 << 40),
        ];
        let decide = |(key, size)| cache.record(&Event::access(key, size), &mut victims).decision;
        let decisions = events.map(decide).to_vec();
        let reply = Reply {
            decisions,
            victims,
            used_bytes: 1 << 50,
            freed_bytes: 0,
            epoch: 200,
            order_id: 0,
            is_for_direct_evictor: false,
            confirmed: Vec::new(),
            time_warning: Some("late"),
            is_at_quota: false,
        };

        let ours = proto::RecordResponse::decode(response(&reply)).unwrap();

        let (hit, store, bypass) =
            (proto::Decision::Hit, proto::Decision::Store, proto::Decision::Bypass);
        let expected = proto::RecordResponse {
            decisions: [store, hit, bypass, store, store, store].map(i32::from).to_vec(),
            victims: convert::victims(&reply),
            used_bytes: 1 << 50,
            epoch: 200,
            more_victims: true,
            warning: "late".into(),
        };
        assert_eq!((ours.victims.len(), ours), (2, expected));
    }
}

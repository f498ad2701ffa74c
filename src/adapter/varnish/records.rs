//! Gathers the records of the log into requests and fetches.

use foldhash::HashMap;

use super::{
    name::Name,
    vsl::{Record, Tag},
};
use crate::{
    adapter::{bytes::hex, freshness::Freshness, identity::OWN_ADDRESS},
    base::{fingerprint, tag},
    cache::{Cause, Outcome},
    trace::{Fields, content_type, number, thousandths},
};

/// Past this, the ends of transactions must have been lost.
const MAX_OPEN: usize = 65_536;

#[derive(Default)]
pub struct Request {
    pub name: Name,
    is_hashed: bool,
    pub is_own: bool,
    is_head: bool,
    has_other_method: bool,
    /// Whether an earlier reply has marked its URL as not to be stored.
    has_hit_marker: bool,
    /// `None` for what never reached the cache.
    pub outcome: Option<Outcome>,
    /// The object that was hit, and the milliseconds that Varnish will still keep it.
    pub hit: Option<(u64, u64)>,
    /// The fetch that it began, unless that was a pass.
    pub fetch: Option<u64>,
    status: u64,
    pub body_bytes: u64,
    pub fetch_ms: u32,
    pub content_type: String,
}

#[derive(Default)]
pub struct Fetch {
    /// The first attempt, which is the one that a request names.
    pub first: u64,
    is_pass: bool,
    /// Both are logged by evictd's VCL.
    pub digest: Option<[u8; 32]>,
    pub lease_number: Option<u64>,
    /// The storage's kind and name, unless nothing was kept.
    pub storage: Option<(String, String)>,
    /// Whether evictd's VCL has sent it to Transient for lack of room.
    pub has_overflowed: bool,
    pub is_uncacheable: bool,
    pub body_bytes: u64,
    pub header_bytes: u64,
    /// The hashes of each request header's name and value.
    headers: Vec<(u64, u64)>,
    varied: Vec<u64>,
    validators: [Vec<u8>; 2],
    /// The time to live, the grace, and the time kept for revalidating.
    seconds: [u32; 3],
    /// When the reply came, and the time that its lifetime runs from, which is earlier by its `Age`.
    pub time_ms: u64,
    origin_ms: u64,
}

pub enum Ended {
    Request(Request),
    Fetch(u64, Fetch),
    /// An object has expired, or was purged or banned.
    Gone(u64),
    /// Varnish's own LRU took an object.
    Nuked(u64),
}

/// The value of a header with this name, which is given with its colon.
#[inline]
fn value_of<'a>(name: &str, header: &'a [u8]) -> Option<&'a [u8]> {
    let (own_name, value) = header.split_at_checked(name.len())?;
    own_name.eq_ignore_ascii_case(name.as_bytes()).then(|| value.trim_ascii())
}

/// A header's name in lower case, and its value.
fn header(text: &[u8]) -> Option<(Vec<u8>, &[u8])> {
    let (name, value) = text.split_at(memchr::memchr(b':', text)?);
    Some((name.to_ascii_lowercase(), value[1..].trim_ascii()))
}

/// A time that may be negative, in milliseconds.
fn signed_ms(text: &[u8]) -> Option<i64> {
    let (sign, digits) = text.strip_prefix(b"-").map_or((1, text), |digits| (-1, digits));
    Some(sign * i64::try_from(thousandths(digits)?).ok()?)
}

impl Request {
    /// What the request shows of why its reply was not stored.
    pub fn why_unstored(&self) -> Option<Cause> {
        if self.has_other_method {
            Some(Cause::OtherMethod)
        } else if self.outcome == Some(Outcome::Uncacheable) && !self.has_hit_marker {
            Some(Cause::Bypassed)
        } else {
            Cause::of_unstored_status(self.status).filter(|&cause| cause == Cause::Error)
        }
    }

    /// Whether the client got the whole body, so that its size is the object's.
    pub fn is_whole(&self) -> bool {
        !self.is_head && !matches!(self.status, 206 | 304)
    }

    fn read(&mut self, tag: Tag, text: &[u8]) -> Option<()> {
        let mut fields = Fields::new(text);
        match tag {
            Tag::ReqStart => {
                self.is_own = str::from_utf8(fields.next()?).ok()?.parse() == Ok(OWN_ADDRESS)
            }
            Tag::ReqMethod => {
                self.is_head |= text == b"HEAD";
                self.has_other_method = !matches!(text, b"GET" | b"HEAD");
            }
            Tag::ReqURL if !self.is_hashed => self.name.url = text.into(),
            Tag::ReqHeader if !self.is_hashed => self.name.host = value_of("host:", text)?.into(),
            Tag::Hash => self.name.add(text),
            Tag::VCL_call if text == b"HASH" => self.is_hashed = true,
            Tag::VCL_call if text == b"MISS" => _ = self.outcome.get_or_insert(Outcome::Miss),
            Tag::VCL_call if text != b"PASS" => {}
            Tag::VCL_call | Tag::HitMiss | Tag::HitPass => {
                self.outcome = Some(Outcome::Uncacheable);
                self.has_hit_marker |= tag != Tag::VCL_call;
            }
            Tag::Hit => {
                let id = number(fields.next()?)?;
                let kept_ms = fields.take(3).filter_map(signed_ms).fold(0, i64::saturating_add);
                (self.outcome, self.hit) =
                    (Some(Outcome::Hit), Some((id, kept_ms.try_into().unwrap_or(0))));
            }
            Tag::Link => {
                let [b"bereq", id, b"fetch" | b"bgfetch"] = fields.take_array()? else {
                    return None;
                };
                self.fetch = number(id);
            }
            Tag::Timestamp if text.starts_with(b"Fetch:") => {
                self.fetch_ms = thousandths(fields.nth(3)?)?.max(1).try_into().ok()?
            }
            Tag::RespStatus => self.status = number(text)?,
            Tag::RespHeader => {
                self.content_type = content_type(value_of("content-type:", text)?).into()
            }
            Tag::ReqAcct => self.body_bytes = number(fields.nth(4)?)?,
            _ => {}
        }
        Some(())
    }
}

impl Fetch {
    /// Tells this object from the others with its hash. 0 if it does not vary.
    pub fn variant(&self) -> u32 {
        let value =
            |name: &u64| self.headers.iter().rfind(|header| header.0 == *name).map_or(0, |h| h.1);
        let mixed = self.varied.iter().map(value).reduce(|all, value| all.rotate_left(7) ^ value);
        mixed.map_or(0, tag)
    }

    pub fn freshness(&self) -> Freshness {
        let [ttl_s, grace_s, keep_s] = self.seconds;
        let version = match keep_s {
            0 => None,
            _ => Freshness::version_of(&self.validators.concat(), None),
        };
        let age_s =
            u32::try_from(self.time_ms.saturating_sub(self.origin_ms) / 1000).unwrap_or(u32::MAX);
        let grace_s = grace_s.saturating_sub(age_s.saturating_sub(ttl_s));
        // The log rounds to seconds.
        Freshness {
            fresh_s: Some(ttl_s.saturating_sub(age_s).saturating_add(1)),
            grace_s: Some(grace_s),
            version,
        }
    }

    fn read(&mut self, tag: Tag, text: &[u8]) -> Option<()> {
        let mut fields = Fields::new(text);
        match tag {
            Tag::Begin => self.is_pass = matches!(fields.nth(2)?, b"pass" | b"pipe"),
            Tag::VCL_Log if text == b"evictd-overflow" => self.has_overflowed = true,
            Tag::VCL_Log if let Some(digits) = text.strip_prefix(b"evictd-lease:") => {
                self.lease_number = number(digits)
            }
            Tag::VCL_Log => {
                let (high, low) = text.strip_prefix(b"evictd-hash:")?.split_at_checked(32)?;
                self.digest =
                    [hex(high)?, hex(low)?].map(u128::to_be_bytes).as_flattened().try_into().ok();
            }
            Tag::BereqHeader | Tag::BereqUnset if !self.is_pass => {
                let (name, value) = header(text)?;
                let value = if tag == Tag::BereqHeader { fingerprint(value) } else { 0 };
                self.headers.push((fingerprint(&name), value));
            }
            Tag::BerespHeader => self.read_header(text)?,
            Tag::BerespUnset => {
                self.header_bytes = self.header_bytes.saturating_sub(text.len() as u64 + 1)
            }
            Tag::TTL => {
                self.is_uncacheable = text.ends_with(b"uncacheable");
                let [source, ttl, grace, keep, time] = fields.take_array()?;
                self.seconds = [ttl, grace, keep]
                    .map(|s| number(s).map_or(0, |s| s.try_into().unwrap_or(u32::MAX)));
                self.origin_ms = thousandths(if source == b"RFC" { fields.next()? } else { time })?;
                if source == b"RFC" || self.time_ms == 0 {
                    self.time_ms = thousandths(time)?;
                }
            }
            Tag::Storage => {
                let [kind, name] =
                    fields.take_array()?.map(|word| String::from_utf8_lossy(word).into());
                self.storage = Some((kind, name));
            }
            Tag::Length => self.body_bytes = number(text)?,
            Tag::FetchError => self.storage = None,
            _ => {}
        }
        Some(())
    }

    fn read_header(&mut self, text: &[u8]) -> Option<()> {
        self.header_bytes += text.len() as u64 + 1;
        let (name, value) = header(text)?;
        match &name[..] {
            b"etag" => self.validators[0] = value.into(),
            b"last-modified" => self.validators[1] = value.into(),
            b"vary" => {
                let names = value
                    .split(|&byte| byte == b',')
                    .map(|name| name.trim_ascii().to_ascii_lowercase());
                // Varnish keeps one encoding, and converts it.
                self.varied = names
                    .filter(|name| name != b"accept-encoding")
                    .map(|name| fingerprint(&name))
                    .collect();
            }
            _ => {}
        }
        Some(())
    }
}

#[derive(Default)]
pub struct Records {
    /// The request that the last record was about. Its records mostly come together, so it stays out of the map.
    latest: Option<(u64, Request)>,
    requests: HashMap<u64, Request>,
    fetches: HashMap<u64, Fetch>,
}

/// The object that an `ExpKill` record says has left.
fn removal(text: &[u8]) -> Option<Ended> {
    let mut fields = Fields::new(text);
    let ended = match fields.next()? {
        b"LRU" => Ended::Nuked,
        b"EXP_Expired" | b"EXP_Removed" => Ended::Gone,
        _ => return None,
    };
    let id = |field: &[u8]| number(field.strip_prefix(b"x=").or(field.strip_prefix(b"xid="))?);
    fields.find_map(id).map(ended)
}

impl Records {
    #[inline]
    pub fn read(&mut self, record: Record) -> Option<Ended> {
        let Record { transaction: id, tag, is_client, text } = record;
        match tag {
            Tag::ExpBan => number(Fields::new(text).next()?).map(Ended::Gone),
            Tag::ExpKill => removal(text),
            _ if is_client => self.read_request(id, tag, text),
            _ => self.read_fetch(id, tag, text),
        }
    }

    #[inline]
    fn read_request(&mut self, id: u64, tag: Tag, text: &[u8]) -> Option<Ended> {
        if self.latest.as_ref().is_none_or(|(latest, _)| *latest != id) {
            let is_new = tag == Tag::Begin && text.starts_with(b"req ");
            let request = if is_new { Request::default() } else { self.requests.remove(&id)? };
            if self.requests.len() >= MAX_OPEN {
                self.requests.clear();
            }
            self.requests.extend(self.latest.replace((id, request)));
        }
        if tag == Tag::End {
            return self.latest.take().map(|(_, request)| Ended::Request(request));
        }
        self.latest.as_mut()?.1.read(tag, text);
        None
    }

    fn read_fetch(&mut self, id: u64, tag: Tag, text: &[u8]) -> Option<Ended> {
        match tag {
            Tag::Begin => {
                if self.fetches.len() >= MAX_OPEN {
                    self.fetches.clear();
                }
                let new = || Fetch { first: id, ..Fetch::default() };
                self.fetches.entry(id).or_insert_with(new).read(tag, text)?;
            }
            Tag::Link => {
                // A retry goes on under another id.
                let (fetch, retry) =
                    (self.fetches.remove(&id)?, number(Fields::new(text).nth(1)?)?);
                self.fetches.insert(retry, Fetch { header_bytes: 0, ..fetch });
            }
            Tag::End => {
                let fetch = self.fetches.remove(&id)?;
                return (!fetch.is_pass).then_some(Ended::Fetch(id, fetch));
            }
            _ => self.fetches.get_mut(&id)?.read(tag, text)?,
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_recorded_log_gives_each_request_and_each_fetch() {
        let tags = include_bytes!("../../../tests/fixtures/recorded/varnish-tags.txt");
        let log = include_bytes!("../../../tests/fixtures/recorded/varnish.vsl");
        let decoder = crate::adapter::varnish::vsl::Decoder::learn(|_| Some(tags.into())).unwrap();
        let mut records = Records::default();
        let mut requests = Vec::new();
        let mut fetches = Vec::new();
        let taken = decoder.decode(log, |record| match records.read(record) {
            Some(Ended::Request(request)) => {
                requests.push((request.name.url, request.outcome, request.body_bytes))
            }
            Some(Ended::Fetch(_, fetch)) => {
                fetches.push((fetch.body_bytes, fetch.is_uncacheable, fetch.variant() != 0))
            }
            _ => {}
        });
        assert_eq!(taken, log.len());
        let asked = [
            ("/plain", Outcome::Miss, 10),
            ("/plain", Outcome::Hit, 10),
            ("/varied", Outcome::Miss, 5),
            ("/private", Outcome::Miss, 3),
        ];
        assert_eq!(requests, asked.map(|(url, outcome, bytes)| (url.into(), Some(outcome), bytes)));
        assert_eq!(fetches, [(10, false, false), (5, false, true), (3, true, false)]);
    }

    #[test]
    fn a_replys_age_comes_off_its_lifetime() {
        let lifetime = |records: &[&str]| {
            let mut fetch = Fetch::default();
            records.iter().for_each(|text| fetch.read(Tag::TTL, text.as_bytes()).unwrap());
            (fetch.freshness().fresh_s, fetch.freshness().grace_s)
        };
        let aged = "RFC 100 10 0 5000 4940 5000 0 100 cacheable";
        assert_eq!(lifetime(&[aged]), (Some(41), Some(10)));
        assert_eq!(lifetime(&[aged, "VCL 55 10 0 4940 cacheable"]), (Some(1), Some(5)));
    }
}

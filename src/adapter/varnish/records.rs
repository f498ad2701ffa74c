//! Gathers the records of `varnishlog -g raw` into requests and fetches.

use foldhash::HashMap;

use super::name::Name;
use crate::{
    adapter::{OWN_ADDRESS, freshness::Freshness, hex},
    base::{fingerprint, tag},
    cache::Outcome,
    trace::{Fields, content_type, number, thousandths},
};

/// The arguments that select all that is read here.
pub const SELECTION: [&str; 18] = [
    "-g",
    "raw",
    "-i",
    "Begin,End,Link,ReqStart,ReqURL,Hash,Hit,HitMiss,HitPass,ReqAcct,RespStatus,BereqHeader,BereqUnset,BerespHeader,BerespUnset,TTL,Storage,Length,FetchError,ExpBan",
    "-I",
    "ReqHeader:(?i)^host:",
    "-I",
    "RespHeader:(?i)^content-type:",
    "-I",
    "VCL_call:^(HASH|MISS|PASS)",
    "-I",
    "VCL_Log:^evictd-(hash:|overflow)",
    "-I",
    "Timestamp:^Fetch:",
    "-I",
    "ExpKill:^(LRU|EXP_Expired|EXP_Removed) ",
    "-I",
    "ReqMethod:^HEAD",
];
/// Past this, the ends of transactions must have been lost.
const MAX_OPEN: usize = 65_536;

#[derive(Default)]
pub struct Request {
    pub name: Name,
    is_hashed: bool,
    pub is_own: bool,
    is_head: bool,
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
    pub digest: Option<[u8; 32]>,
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
    /// Whether the client got the whole body, so that its size is the object's.
    pub fn is_whole(&self) -> bool {
        !self.is_head && !matches!(self.status, 206 | 304)
    }

    fn read(&mut self, tag: &[u8], text: &[u8]) -> Option<()> {
        let mut fields = Fields::new(text);
        match tag {
            b"ReqStart" => {
                self.is_own = str::from_utf8(fields.next()?).ok()?.parse() == Ok(OWN_ADDRESS)
            }
            b"ReqMethod" => self.is_head = true,
            b"ReqURL" if !self.is_hashed => self.name.url = text.into(),
            b"ReqHeader" if !self.is_hashed => {
                self.name.host = text.get("host:".len()..)?.trim_ascii().into()
            }
            b"Hash" => self.name.add(text),
            b"VCL_call" if text == b"HASH" => self.is_hashed = true,
            b"VCL_call" if text == b"MISS" => _ = self.outcome.get_or_insert(Outcome::Miss),
            b"VCL_call" | b"HitMiss" | b"HitPass" => self.outcome = Some(Outcome::Uncacheable),
            b"Hit" => {
                let id = number(fields.next()?)?;
                let kept_ms = fields.take(3).filter_map(signed_ms).fold(0, i64::saturating_add);
                (self.outcome, self.hit) =
                    (Some(Outcome::Hit), Some((id, kept_ms.try_into().unwrap_or(0))));
            }
            b"Link" => {
                let [b"bereq", id, b"fetch" | b"bgfetch"] = fields.take_array()? else {
                    return None;
                };
                self.fetch = number(id);
            }
            b"Timestamp" => self.fetch_ms = thousandths(fields.nth(3)?)?.max(1).try_into().ok()?,
            b"RespStatus" => self.status = number(text)?,
            b"RespHeader" => {
                self.content_type =
                    content_type(text.get("content-type:".len()..)?.trim_ascii()).into()
            }
            b"ReqAcct" => self.body_bytes = number(fields.nth(4)?)?,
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

    fn read(&mut self, tag: &[u8], text: &[u8]) -> Option<()> {
        let mut fields = Fields::new(text);
        match tag {
            b"Begin" => self.is_pass = matches!(fields.nth(2)?, b"pass" | b"pipe"),
            b"VCL_Log" if text == b"evictd-overflow" => self.has_overflowed = true,
            b"VCL_Log" => {
                let (high, low) = text.strip_prefix(b"evictd-hash:")?.split_at_checked(32)?;
                self.digest =
                    [hex(high)?, hex(low)?].map(u128::to_be_bytes).as_flattened().try_into().ok();
            }
            b"BereqHeader" | b"BereqUnset" if !self.is_pass => {
                let (name, value) = header(text)?;
                let value = if tag == b"BereqHeader" { fingerprint(value) } else { 0 };
                self.headers.push((fingerprint(&name), value));
            }
            b"BerespHeader" => self.read_header(text)?,
            b"BerespUnset" => {
                self.header_bytes = self.header_bytes.saturating_sub(text.len() as u64 + 1)
            }
            b"TTL" => {
                self.is_uncacheable = text.ends_with(b"uncacheable");
                let [source, ttl, grace, keep, time] = fields.take_array()?;
                self.seconds = [ttl, grace, keep]
                    .map(|s| number(s).map_or(0, |s| s.try_into().unwrap_or(u32::MAX)));
                self.origin_ms = thousandths(if source == b"RFC" { fields.next()? } else { time })?;
                if source == b"RFC" || self.time_ms == 0 {
                    self.time_ms = thousandths(time)?;
                }
            }
            b"Storage" => {
                let [kind, name] =
                    fields.take_array()?.map(|word| String::from_utf8_lossy(word).into());
                self.storage = Some((kind, name));
            }
            b"Length" => self.body_bytes = number(text)?,
            b"FetchError" => self.storage = None,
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
    requests: HashMap<u64, Request>,
    fetches: HashMap<u64, Fetch>,
}

impl Records {
    /// Takes a line of the form `id tag side text`.
    pub fn read(&mut self, line: &[u8]) -> Option<Ended> {
        let mut fields = Fields::new(line);
        let [id, tag, side] = fields.take_array()?;
        let (id, text) = (number(id)?, fields.rest());
        if self.requests.len().max(self.fetches.len()) >= MAX_OPEN {
            *self = Self::default();
        }
        match (tag, side) {
            (b"ExpBan", _) => return number(fields.next()?).map(Ended::Gone),
            (b"ExpKill", _) => {
                let ended = if fields.next()? == b"LRU" { Ended::Nuked } else { Ended::Gone };
                return fields
                    .find_map(|field| {
                        number(field.strip_prefix(b"x=").or(field.strip_prefix(b"xid="))?)
                    })
                    .map(ended);
            }
            (b"Begin", b"c") if text.starts_with(b"req ") => {
                _ = self.requests.insert(id, Request::default())
            }
            (b"End", b"c") => return self.requests.remove(&id).map(Ended::Request),
            (_, b"c") => self.requests.get_mut(&id)?.read(tag, text)?,
            (b"Begin", _) => self
                .fetches
                .entry(id)
                .or_insert_with(|| Fetch { first: id, ..Fetch::default() })
                .read(tag, text)?,
            (b"Link", _) => {
                // A retry goes on under another id.
                let fetch = self.fetches.remove(&id)?;
                self.fetches.insert(number(fields.nth(1)?)?, Fetch { header_bytes: 0, ..fetch });
            }
            (b"End", _) => {
                return self
                    .fetches
                    .remove(&id)
                    .filter(|fetch| !fetch.is_pass)
                    .map(|fetch| Ended::Fetch(id, fetch));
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
    fn a_replys_age_comes_off_its_lifetime() {
        let lifetime = |records: &[&str]| {
            let mut fetch = Fetch::default();
            records.iter().for_each(|text| fetch.read(b"TTL", text.as_bytes()).unwrap());
            (fetch.freshness().fresh_s, fetch.freshness().grace_s)
        };
        let aged = "RFC 100 10 0 5000 4940 5000 0 100 cacheable";
        assert_eq!(lifetime(&[aged]), (Some(41), Some(10)));
        assert_eq!(lifetime(&[aged, "VCL 55 10 0 4940 cacheable"]), (Some(1), Some(5)));
    }
}

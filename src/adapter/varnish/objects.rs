//! Varnish's objects coming and going, from `varnishlog -g raw`.
//!
//! An object is named by the id of the backend fetch that made it.

use bytes::Bytes;
use foldhash::HashMap;

use crate::{
    adapter::{Id, Unit},
    policy::{
        fingerprint,
        parts::{Memo, tag},
    },
    trace::{Fields, number},
};

pub const TAGS: &str = "VCL_Log,Storage,Length,FetchError,End,ExpKill";
/// What an object takes beyond its body, with typical headers.
pub const OVERHEAD_BYTES: u64 = 330;
const MOST_FETCHES: usize = 65_536;

pub enum Change {
    Stored(Id, Unit),
    Gone(Id),
}

#[derive(Default)]
struct Fetch {
    key: Option<Bytes>,
    body_bytes: u64,
    is_kept: bool,
}

pub struct Objects {
    storage: String,
    fetches: HashMap<u64, Fetch>,
    /// A fetch's records are written when it ends, which can be after its object has gone.
    gone: Memo<()>,
}

fn tag_of(id: u64) -> u32 {
    tag(fingerprint(&id.to_le_bytes()))
}

impl Objects {
    pub fn new(storage: &str) -> Self {
        Self { storage: storage.into(), fetches: HashMap::default(), gone: Memo::default() }
    }

    /// Takes a line of the form `id tag side text`.
    pub fn read(&mut self, line: &[u8]) -> Option<Change> {
        let mut fields = Fields::new(line);
        let [id, name, side] = fields.take_array()?;
        if name == b"ExpKill" {
            fields
                .next()
                .filter(|event| matches!(*event, b"LRU" | b"EXP_Expired" | b"EXP_Removed"))?;
            let id = fields.find_map(|field| {
                number(field.strip_prefix(b"x=").or(field.strip_prefix(b"xid="))?)
            })?;
            self.gone.put(tag_of(id), (), MOST_FETCHES);
            return Some(Change::Gone(id.into()));
        }
        let id = number(id).filter(|_| side == b"b")?;
        if self.fetches.len() >= MOST_FETCHES {
            // Their ends were lost when the log overran.
            self.fetches.clear();
        }
        let fetch = self.fetches.entry(id).or_default();
        match name {
            b"VCL_Log" if fetch.key.is_none() => {
                fetch.key = fields.rest().strip_prefix(b"evictd-key:").map(Bytes::copy_from_slice)
            }
            b"Storage" => fetch.is_kept = fields.nth(1) == Some(self.storage.as_bytes()),
            b"Length" => fetch.body_bytes = number(fields.next()?)?,
            b"FetchError" => fetch.is_kept = false,
            b"End" => {
                let Fetch { key, body_bytes, is_kept } = self.fetches.remove(&id)?;
                let key = key.filter(|_| is_kept && self.gone.take(tag_of(id)).is_none())?;
                let size_bytes = body_bytes.saturating_add(OVERHEAD_BYTES);
                return Some(Change::Stored(
                    id.into(),
                    Unit { key, size_bytes, ..Unit::default() },
                ));
            }
            _ => {}
        }
        None
    }
}

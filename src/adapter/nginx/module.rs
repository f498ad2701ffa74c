//! Evicts through the purge module, so that nginx's own count of the zone stays true.
//!
//! The module looks a key up as it would for a client. So a Vary variant can be reached only with the
//! headers that it was stored for, and a file holds just their hash. Those of the common variants can be
//! guessed. A URL's first variant is found whatever the headers, so it can be given a hash of our own.

use std::{
    fs::File,
    os::unix::fs::FileExt,
    path::Path,
    time::{Duration, Instant},
};

use anyhow::{Context, bail, ensure};
use md5::{Digest, Md5};

use super::{
    file::{self, HEADER_BYTES, VARIANT_AT, VARY_AT, VERSION, id_of},
    watcher::Watcher,
};
use crate::{
    adapter::{
        Id, Ledger, Purged,
        http::{Connection, Request, Response, Source},
        identity::PROBE_PATH,
    },
    proxy::{PROBE_HOST, nginx::Zone},
};

const KEY_HEADER: &[u8] = b"Evictd-Key";
/// nginx's default `large_client_header_buffers` takes 8 KiB.
const MAX_KEY_BYTES: usize = 8000;
/// After the module has failed, files are deleted for this long.
const RETRY_AFTER: Duration = Duration::from_secs(2);
/// What common clients and CDNs send, in nginx's normal form.
const ENCODINGS: [&str; 12] = [
    "",
    "gzip",
    "gzip,deflate",
    "gzip,deflate,br",
    "gzip,deflate,br,zstd",
    "gzip,br",
    "br",
    "br,gzip",
    "deflate,gzip",
    "deflate,gzip,br",
    "deflate,gzip,br,zstd",
    "identity",
];

/// A header's name in lower case, and its value. An empty value stands for none.
type Header = (Vec<u8>, &'static str);

pub struct PurgeModule {
    connection: Connection,
    zone: String,
    failed_at: Option<Instant>,
}

/// The name of the file for the variant that these headers ask for.
fn variant_of(key: &[u8], headers: &[Header]) -> [u8; 16] {
    let add = |hash: Md5, (name, value): &Header| {
        hash.chain_update([name, &b":"[..], value.as_bytes(), b"\r\n"].concat())
    };
    headers.iter().fold(Md5::new().chain_update(id_of(key).to_be_bytes()), add).finalize().into()
}

/// The headers that reach this variant, if any can.
fn headers_for(file: &File, key: &[u8], is_first: bool) -> Option<Vec<Header>> {
    let mut header = [0; HEADER_BYTES];
    file.read_exact_at(&mut header, 0)
        .ok()
        .filter(|()| header.starts_with(&VERSION.to_ne_bytes()))?;
    let vary = header[VARY_AT + 1..VARIANT_AT].get(..header[VARY_AT].into())?.to_ascii_lowercase();
    let names = vary.split(|byte| b" ,".contains(byte)).filter(|name| !name.is_empty());
    let guess = |encoding| {
        let value = |name: &[u8]| if name == b"accept-encoding" { encoding } else { "" };
        names.clone().map(|name| (name.to_vec(), value(name))).collect::<Vec<Header>>()
    };
    let is_right =
        |headers: &Vec<Header>| header[VARIANT_AT..].starts_with(&variant_of(key, headers));
    let guessed = ENCODINGS.into_iter().map(guess).find(is_right);
    if guessed.is_some() || !is_first {
        return guessed;
    }
    // The file is relabelled as a variant of our own. A client that comes before the purge sees an
    // ordinary miss.
    let own: Vec<Header> = names.map(|name| (name.to_vec(), "evictd")).collect();
    file.write_all_at(&variant_of(key, &own), VARIANT_AT as u64).ok().map(|()| own)
}

/// The value of the header that names exactly this key, if any does.
///
/// nginx trims a header's blanks, so the printed lines take a key in quotes too. From version 2.4 the module
/// reads a last `*` as a wildcard, which would take every key that begins so.
fn spelled(key: &[u8]) -> Option<Vec<u8>> {
    let is_nameable =
        key.len() <= MAX_KEY_BYTES && !key.ends_with(b"*") && !key.iter().any(u8::is_ascii_control);
    let needs_quotes = key.is_empty() || key.trim_ascii() != key || key.starts_with(b"\"");
    is_nameable.then(|| if needs_quotes { [b"\"", key, b"\""].concat() } else { key.to_vec() })
}

impl PurgeModule {
    pub fn of(zone: &Zone) -> Option<Self> {
        let connection = Connection::new(zone.purge_address.as_ref()?, Source::Own);
        Some(Self { connection, zone: zone.name.clone(), failed_at: None })
    }

    /// A purge, and the request that frees the key after it.
    fn requests(&self, spelled_key: &[u8], varied: &[Header]) -> [Option<Request>; 2] {
        let varied = varied.iter().filter(|(_, value)| !value.is_empty());
        let mut headers: Vec<_> =
            varied.map(|(name, value)| (&name[..], value.as_bytes())).collect();
        headers.push((KEY_HEADER, spelled_key));
        // A HEAD brings no body, in case a client has just stored the object again.
        [("GET", "purge"), ("HEAD", "forget")].map(|(method, verb)| {
            let target = format!("/{verb}/{}", self.zone);
            Request::new(method, target.as_bytes(), PROBE_HOST.as_bytes(), &headers)
        })
    }

    /// Purges a file that does not vary. Returns false if no purge can name it.
    pub fn try_on(&mut self, key: &[u8], path: &Path) -> anyhow::Result<bool> {
        let Some(key) = spelled(key) else { return Ok(false) };
        let [purge, forget] = self.requests(&key, &[]);
        let status = self
            .connection
            .send(purge)
            .context("nginx drops the connection of a purge; see its error log")?
            .status;
        let _ = self.connection.send(forget);
        ensure!(
            status == 200 || !path.exists(),
            "nginx answers the purge of a stored file with {status}; print the lines again, and reload it"
        );
        Ok(true)
    }

    /// Purges a key that is not there.
    pub fn probe(&mut self) -> anyhow::Result<()> {
        let [purge, _] = self.requests(PROBE_PATH.as_bytes(), &[]);
        let (answer, address) = (self.connection.send(purge), self.connection.address());
        match answer
            .with_context(|| format!("nginx does not answer at {address}; reload it"))?
            .status
        {
            // Later forks of the module answer 412.
            404 | 412 => Ok(()),
            status => bail!(
                "nginx answers a purge with {status}; use the lines from --print-config as they are, and reload it"
            ),
        }
    }

    /// Gives nginx's answer for each unit that it could be asked about. Those of one key must be adjacent.
    pub fn purge(
        &mut self,
        ids: &[Id],
        ledger: &Ledger,
        watcher: &mut Watcher,
    ) -> Vec<Option<Purged>> {
        let mut removed = vec![None; ids.len()];
        if self.failed_at.is_some_and(|at| at.elapsed() < RETRY_AFTER) {
            return removed;
        }
        let mut units: Vec<_> =
            (0..).zip(ids).filter_map(|(at, &id)| Some((at, ledger.get(id)?))).collect();
        // nginx finds the other variants by way of the first, so that goes last.
        units.sort_by_cached_key(|(_, unit)| unit.id == id_of(&unit.key()));
        let (mut places, mut requests) = (Vec::<usize>::new(), Vec::new());
        for (at, unit) in units {
            let key = unit.key();
            let Some(spelled_key) = spelled(&key) else { continue };
            let id = unit.id;
            let first = id_of(&key);
            let headers = if unit.varies {
                let Ok(file) = file::open_to_write(&watcher.tree.path(id)) else { continue };
                watcher.hits.expect_own_open(id);
                let Some(headers) = headers_for(&file, &key, id == first) else { continue };
                headers
            } else {
                Vec::new()
            };
            let opens = if id == first { &[id][..] } else { &[id, first, first] };
            opens.iter().for_each(|&id| watcher.hits.expect_own_open(id));
            places.push(at);
            requests.extend(self.requests(&spelled_key, &headers));
        }
        let results = self.connection.purge(&requests, Response::purged);
        self.failed_at = results.contains(&Purged::Unreachable).then(Instant::now);
        for (at, result) in places.into_iter().zip(results.into_iter().step_by(2)) {
            removed[at] = Some(result);
        }
        removed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_is_named_exactly_or_not_at_all() {
        let spell =
            |key: &str| spelled(key.as_bytes()).map(|text| String::from_utf8(text).unwrap());
        assert_eq!(spell("a.test/*/b").unwrap(), "a.test/*/b");
        assert_eq!(spell("a.test/ ").unwrap(), "\"a.test/ \"");
        assert_eq!(spell("\"a\"").unwrap(), "\"\"a\"\"");
        assert_eq!([spell("a.test/*"), spell("a.test/\t")], [None, None]);
    }
}

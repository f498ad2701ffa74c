//! Varnish: demand and residency from `varnishlog`, eviction by a request that repeats an object's hash.
//!
//! Varnish cannot list its objects. A starting adapter learns what the shared log still remembers, and
//! the rest as they are hit. Those that never are, Varnish's own LRU takes first.

mod ban;
mod check;
mod log_stream;
mod name;
mod objects;
mod open;
mod overflow;
mod records;
mod tools;
mod vsl;

use anyhow::{Context, ensure};
use percent_encoding::{AsciiSet, CONTROLS, percent_encode};

use super::{
    Finding, Mode, OWN_ADDRESS, Part, Purged, Setup,
    http::{Connection, Request, Response, Source},
};
use name::MAX_PARTS;
use open::OpenVarnish;
use tools::{Storages, Tools};

const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'%').add(b'+');

pub struct Varnish {
    mode: Mode,
    connection: Connection,
    tools: Tools,
    /// The storage to manage. By default, all but Transient.
    storage: Option<String>,
}

/// The storage that leaves room for what arrives between a store and its purge.
fn store_mib(capacity_bytes: u64) -> u64 {
    (capacity_bytes + (capacity_bytes / 100).max(4 << 20)).div_ceil(1 << 20)
}

/// A request about the object for which `input` was hashed.
///
/// It has no `Host`, so that the built-in VCL refuses it, and does not pass it on to the origin.
fn request(method: &str, input: &[u8]) -> Option<Request> {
    let parts = input.strip_suffix(b"\0")?.split(|&byte| byte == 0);
    let header = |(at, part)| (format!("evictd-{at}"), percent_encode(part, ESCAPED).to_string());
    let headers: Vec<_> = (1..).zip(parts).map(header).collect();
    let headers: Vec<_> =
        headers.iter().map(|(name, value)| (name.as_bytes(), value.as_bytes())).collect();
    if headers.len() <= MAX_PARTS { Request::new(method, b"/", b"", &headers) } else { None }
}

fn is_ours(answer: &Response) -> bool {
    answer.reason == "evictd"
}

fn purged(answer: &Response) -> Purged {
    match answer.status {
        _ if !is_ours(answer) => Purged::Refused,
        400 => Purged::Unnameable,
        _ => answer.purged(),
    }
}

impl Varnish {
    pub fn new(
        mode: Mode,
        address: &str,
        instance: Option<String>,
        storage: Option<String>,
    ) -> Self {
        let connection = Connection::new(address, Source::Own);
        Self { mode, connection, tools: Tools::new(instance), storage }
    }

    fn storages(&self) -> anyhow::Result<Storages> {
        self.tools.storages(self.storage.as_deref())
    }

    /// Checks that evictd's VCL is in force, with a request that the built-in VCL refuses.
    fn check_vcl(&mut self) -> anyhow::Result<()> {
        let answer =
            self.connection.send(Request::new("EVICTD", check::long_name().as_bytes(), b"", &[]));
        let address = self.connection.address();
        let answer = answer.with_context(|| {
            format!("cannot reach Varnish at {address}; start it, or set --proxy")
        })?;
        ensure!(
            is_ours(&answer),
            "Varnish answered {} and not as evictd's VCL does; include the VCL from --print-config before your own subroutines, and point --proxy at a plain HTTP port on 127.0.0.1",
            answer.status
        );
        Ok(())
    }
}

impl Setup for Varnish {
    fn config(&mut self, capacity_bytes: u64) -> String {
        let line = |at| {
            format!(
                "        if (req.http.evictd-{at}) {{ hash_data(blob.transcode(URL, encoded=req.http.evictd-{at})); }}\n"
            )
        };
        format!(
            include_str!("varnish.vcl"),
            storage = self.storage.as_deref().unwrap_or("s0"),
            store_mib = store_mib(capacity_bytes),
            own_address = OWN_ADDRESS,
            lease_prefix = overflow::LEASE_PREFIX,
            hash_lines = (1..=MAX_PARTS).map(line).collect::<String>(),
        )
    }

    fn check(&mut self, capacity_bytes: Option<u64>) -> Vec<Finding> {
        check::run(self, capacity_bytes)
    }

    fn check_limit(&mut self) -> anyhow::Result<()> {
        self.storages()?.limit_bytes().map(drop)
    }

    fn has_configuration(&self) -> bool {
        true
    }

    /// Its storages and its VCL are followed as they change.
    fn outline(&mut self) -> String {
        "varnish".into()
    }

    fn open(self: Box<Self>, capacity_bytes: Option<u64>) -> anyhow::Result<Vec<Part>> {
        Ok(vec![Part {
            name: None,
            has_own_audience: false,
            capacity_bytes,
            proxy: Box::new(OpenVarnish::new(*self, capacity_bytes)?),
        }])
    }
}

//! A running Varnish, and the requests that the adapter sends it.

use anyhow::{Context, ensure};
use percent_encoding::{AsciiSet, CONTROLS, percent_encode};

use super::{
    name::{self, MAX_PARTS},
    tools::{Storages, Tools},
};
use crate::adapter::{
    Mode, Purged,
    http::{Connection, Request, Response, Source},
};

const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'%').add(b'+');

pub struct Varnish {
    pub(super) mode: Mode,
    pub(super) connection: Connection,
    pub(super) tools: Tools,
    /// The storage to manage. By default, all but Transient.
    pub(super) storage: Option<String>,
}

/// The storage that leaves room for what arrives between a store and its purge.
pub(super) fn store_mib(capacity_bytes: u64) -> u64 {
    (capacity_bytes + (capacity_bytes / 100).max(4 << 20)).div_ceil(1 << 20)
}

/// A request about the object for which `input` was hashed.
///
/// It has no `Host`, so that the built-in VCL refuses it, and does not pass it on to the origin.
pub(super) fn request(method: &str, input: &[u8]) -> Option<Request> {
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

pub(super) fn purged(answer: &Response) -> Purged {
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

    pub(super) fn storages(&self) -> anyhow::Result<Storages> {
        self.tools.storages(self.storage.as_deref())
    }

    /// Checks that evictd's VCL is in force, with a request that the built-in VCL refuses.
    pub(super) fn check_vcl(&mut self) -> anyhow::Result<()> {
        let answer =
            self.connection.send(Request::new("EVICTD", name::long_name().as_bytes(), b"", &[]));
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

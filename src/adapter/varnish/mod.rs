//! Varnish: demand from `varnishncsa`, residency from `varnishlog`, eviction by `PURGE`.
//!
//! Varnish cannot list its objects. A starting adapter learns what the shared log still remembers, and
//! the rest as they are hit. Those that never are, Varnish's own LRU takes first.

mod child;
mod objects;

use std::{io, process::Command};

use anyhow::{Context, anyhow, ensure};
use foldhash::HashMap;

use super::{
    Feed, Finding, Id, PROBE_HOST, Proxy, Purged, Unit,
    http::{Connection, Request},
    unescape,
};
use crate::{
    cache::Outcome,
    policy::{
        fingerprint,
        parts::{Memo, tag},
    },
    trace::feeds,
};
use child::Tool;
use objects::{Change, OVERHEAD_BYTES, Objects};

const LINES_PER_POLL: usize = 1024;
const KEYS_REMEMBERED: usize = 1 << 20;

pub struct Varnish {
    connection: Connection,
    /// varnishd's `-n`.
    instance: Option<String>,
    storage: String,
    tools: Option<[Tool; 2]>,
    objects: Objects,
    /// Keys that this adapter has known. A hit on one that is absent is a late line, not a discovery.
    known: Memo<()>,
    has_scanned: bool,
}

/// Stands in for the id of an object that was discovered by a hit.
fn adopted_id(key: &[u8]) -> Id {
    1 << 64 | u128::from(fingerprint(key))
}

/// The storage that leaves room for what arrives between a store and its purge.
fn store_mib(capacity_bytes: u64) -> u64 {
    (capacity_bytes + (capacity_bytes / 20).max(4 << 20)).div_ceil(1 << 20)
}

impl Varnish {
    pub fn new(address: &str, instance: Option<String>, storage: String) -> Self {
        let (connection, objects) = (Connection::new(address), Objects::new(&storage));
        Self {
            connection,
            instance,
            storage,
            tools: None,
            objects,
            known: Memo::default(),
            has_scanned: false,
        }
    }

    fn tool(&self, name: &str, arguments: &[&str]) -> Command {
        let mut command = Command::new(name);
        command.args(self.instance.iter().flat_map(|instance| ["-n", instance])).args(arguments);
        command
    }

    fn object_log(&self, mode: &str) -> anyhow::Result<Tool> {
        Tool::start(self.tool("varnishlog", &[mode, "-g", "raw", "-i", objects::TAGS]))
    }

    /// The storage's used and free bytes, or the status with which Varnish failed to give them.
    fn space(&mut self) -> io::Result<Result<(u64, u64), u16>> {
        let response =
            self.connection.send(Request::new("PURGE", b"/", PROBE_HOST.as_bytes(), &[]))?;
        let numbers =
            response.reason.strip_prefix("evictd ").and_then(|numbers| numbers.split_once(' '));
        Ok(numbers
            .and_then(|(used, free)| used.parse().ok().zip(free.parse().ok()))
            .ok_or(response.status))
    }

    /// Without the VCL, Varnish would pass purges on to the origin.
    fn check_vcl(&mut self) -> anyhow::Result<(u64, u64)> {
        let address = self.connection.address().to_owned();
        let space = self.space().with_context(|| {
            format!("cannot reach Varnish at {address}; start it, or set --proxy")
        })?;
        space.map_err(|status| anyhow!("a PURGE got {status} and not the adapter's answer; include the VCL from --print-config"))
    }

    fn check_parameter(
        &self,
        name: &str,
        is_right: fn(&str) -> bool,
        fix: &str,
    ) -> anyhow::Result<()> {
        let output = self
            .tool("varnishadm", &["-t", "2", "param.show", name])
            .output()
            .context("cannot run varnishadm")?;
        let text = String::from_utf8_lossy(&output.stdout);
        let (_, value) = text
            .split_once("Value is:")
            .context("varnishadm cannot reach varnishd; set --instance to its -n")?;
        ensure!(is_right(value.split("Default is").next().unwrap_or(value)), "{fix}");
        Ok(())
    }

    fn store(&mut self, id: Id, unit: Unit, feed: &mut Feed) {
        self.known.put(tag(fingerprint(&unit.key)), (), KEYS_REMEMBERED);
        feed.ledger.remove(adopted_id(&unit.key));
        feed.stored(id, unit);
    }

    fn read_access(&mut self, line: &[u8], feed: &mut Feed) {
        let Some(served) = feed.count(feeds::varnish(line)) else { return };
        let key = unescape(served.line.url);
        let is_whole_hit = served.outcome == Some(Outcome::Hit)
            && served.line.status == 200
            && served.line.method == b"GET";
        if is_whole_hit
            && self.known.get(tag(fingerprint(&key))).is_none()
            && feed.ledger.object(&key).is_none()
        {
            let size_bytes = served.line.bytes.saturating_add(OVERHEAD_BYTES);
            self.store(
                adopted_id(&key),
                Unit { key: key.clone(), size_bytes, ..Unit::default() },
                feed,
            );
        }
        feed.access(&served, key);
    }
}

impl Proxy for Varnish {
    fn config(&self, capacity_bytes: u64) -> String {
        format!(
            include_str!("varnish.vcl"),
            storage = self.storage,
            store_mib = store_mib(capacity_bytes),
            probe_host = PROBE_HOST
        )
    }

    fn check(&mut self, capacity_bytes: u64) -> Vec<Finding> {
        let (space, needs) = (self.check_vcl(), store_mib(capacity_bytes));
        let headroom = space.as_ref().ok().map(|(used, free)| {
            let has = used.saturating_add(*free) >> 20;
            (has >= needs).then_some(()).with_context(|| format!("there is too little headroom; raise the storage from {has}m to {needs}m, or lower --capacity"))
        });
        let logs_removals = |mask: &str| !mask.contains("-ExpKill");
        let is_long = |length: &str| {
            length
                .split('b')
                .next()
                .and_then(|n| n.trim().parse().ok())
                .is_none_or(|n: u64| n > 255)
        };
        let findings = [
            Finding::of("purge", space.map(drop)),
            Finding::of(
                "removal log",
                self.check_parameter(
                    "vsl_mask",
                    logs_removals,
                    "removals are not logged; start varnishd with `-p vsl_mask=+ExpKill`",
                ),
            ),
            Finding::of(
                "long URLs",
                self.check_parameter(
                    "vsl_reclen",
                    is_long,
                    "the log cuts URLs at 255 bytes; start varnishd with `-p vsl_reclen=4084b`",
                ),
            ),
        ];
        findings.into_iter().chain(headroom.map(|result| Finding::of("headroom", result))).collect()
    }

    fn open(&mut self) -> anyhow::Result<u64> {
        self.check_vcl()?;
        let accesses =
            Tool::start(self.tool("varnishncsa", &["-toff", "-F", feeds::VARNISH_FORMAT]))?;
        self.tools = Some([accesses, self.object_log("-toff")?]);
        Ok(1)
    }

    fn poll(&mut self, feed: &mut Feed) -> anyhow::Result<bool> {
        let tools = self.tools.take().context("Varnish's log is not open")?;
        let [accesses, objects] = &tools;
        let mut has_more = true;
        for _ in 0..LINES_PER_POLL {
            let object = objects.next_line().context("varnishlog has ended")?;
            if object.as_ref().is_some_and(|line| line.starts_with(b"Log reacquired")) {
                // Varnish has restarted, empty, and its new log holds all that it has stored since.
                (self.has_scanned, feed.is_in_doubt) = (false, true);
                (self.objects, self.known) = (Objects::new(&self.storage), Memo::default());
                feed.release_all();
            }
            match object.as_ref().and_then(|line| self.objects.read(line)) {
                Some(Change::Stored(id, unit)) => self.store(id, unit, feed),
                Some(Change::Gone(id)) => feed.released(id),
                None => {}
            }
            let access = accesses.next_line().context("varnishncsa has ended")?;
            access.iter().for_each(|line| self.read_access(line, feed));
            has_more = object.is_some() || access.is_some();
            if !has_more {
                break;
            }
        }
        self.tools = Some(tools);
        Ok(has_more)
    }

    fn scan(&mut self) -> anyhow::Result<Option<Vec<(Id, Unit)>>> {
        if std::mem::replace(&mut self.has_scanned, true) {
            return Ok(None);
        }
        let (mut objects, mut units) = (Objects::new(&self.storage), HashMap::default());
        for line in self.object_log("-d")?.lines() {
            match objects.read(&line) {
                Some(Change::Stored(id, unit)) => {
                    self.known.put(tag(fingerprint(&unit.key)), (), KEYS_REMEMBERED);
                    units.insert(id, unit);
                }
                Some(Change::Gone(id)) => _ = units.remove(&id),
                None => {}
            }
        }
        Ok(Some(units.into_iter().collect()))
    }

    /// One purge takes all of a URL's variants, and is answered with 200 even if there were none.
    fn purge(&mut self, units: &[(Id, &Unit)]) -> Vec<Purged> {
        let request = |(_, unit): &(Id, &Unit)| {
            let (host, target) = unit.key.split_at(memchr::memchr(b'/', &unit.key)?);
            Request::new("PURGE", target, host, &[])
        };
        self.connection.purge(&units.iter().map(request).collect::<Vec<_>>())
    }

    fn total_bytes(&mut self) -> io::Result<Option<u64>> {
        Ok(self.space()?.ok().map(|(used, _)| used))
    }
}

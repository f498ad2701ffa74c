//! A Varnish that is being followed.

use std::{
    io,
    time::{Duration, Instant},
};

use anyhow::{anyhow, ensure};

use super::{
    Varnish, ban, check,
    instance::{purged, request},
    log_stream::{Interruption, LogStream},
    objects::{LogPosition, Objects, Reader, Vcl, read_handle},
    overflow::{self, Lease},
    tools::Storages,
};
use crate::{
    adapter::{
        Ban, Feed, Finding, Id, Ledger, Mode, Observation, Profile, Proxy, Purged, Unlisted,
        http::Request, ledger::Entry,
    },
    base::now_ms,
    proxy::running,
};

/// `varnishlog` needs a moment to attach. Recalling the past must overlap with what it reads.
const ATTACHED_AFTER: Duration = Duration::from_millis(200);
const NO_VCL: &str = "Varnish's VCL does not include evictd's, so nothing can be evicted";
const FINDS_PER_TURN: usize = 128;
/// Sizes are estimates, so totals count as different only by more than this share.
const DRIFT_DIVISOR: u64 = 20;

pub struct OpenVarnish {
    varnish: Varnish,
    capacity_bytes: Option<u64>,
    storages: Storages,
    /// While evictd's VCL is not in force, Varnish is sent nothing, since it might pass that on to the origin.
    vcl: Vcl,
    objects: Objects,
    live: (LogStream, Reader),
    /// When the log's past is to be read, or the reading of it.
    recall_at: Option<Instant>,
    past: Option<(LogStream, Reader)>,
    /// By how much Varnish holds more than the ledger lists, on average, and less, at the last look.
    drift_bytes: u64,
    missing_bytes: u64,
    /// The objects that Varnish is still to be asked about.
    unverified: Vec<Id>,
    /// Searching the log is costly, so it stops once it has found nothing wrong.
    are_parameters_right: bool,
    lease: Lease,
    /// Why Varnish cannot overflow into Transient, if it cannot.
    no_overflow: Option<String>,
    /// Varnish's count of failed fetches when its settings were last checked.
    failed_fetches: u64,
}

impl OpenVarnish {
    pub fn new(mut varnish: Varnish, capacity_bytes: Option<u64>) -> anyhow::Result<Self> {
        let storages = varnish.storages()?;
        if varnish.mode == Mode::Steer {
            varnish.check_vcl()?;
            overflow::remove_leftovers();
        }
        Ok(Self {
            vcl: Vcl { includes_ours: varnish.mode == Mode::Steer, lease_number: None },
            objects: Objects::new(varnish.storage.clone(), storages.is_paged()),
            live: (varnish.tools.follow()?, Reader::default()),
            recall_at: Some(Instant::now() + ATTACHED_AFTER),
            past: None,
            drift_bytes: 0,
            missing_bytes: 0,
            unverified: Vec::new(),
            are_parameters_right: false,
            lease: Lease::default(),
            no_overflow: None,
            failed_fetches: storages.failed_fetches,
            capacity_bytes,
            storages,
            varnish,
        })
    }

    /// Has the next scan read from the log what was missed.
    fn recover(&mut self, interruption: Interruption, feed: &mut Feed) -> anyhow::Result<()> {
        match interruption {
            Interruption::Overrun => {
                tracing::warn!(
                    "Varnish's log overran, so some requests and removals were missed; raise vsl_space"
                );
                feed.observe(Observation::LineSkipped);
            }
            Interruption::Restart => {
                // It may be another release now, with other numbers for its tags.
                self.live = (self.varnish.tools.follow()?, Reader::default());
                self.objects.start_over();
                self.are_parameters_right = false;
                feed.observe(Observation::ListingBegan);
                feed.observe(Observation::ListingEnded);
            }
        }
        (self.past, self.recall_at) = (None, Some(Instant::now() + ATTACHED_AFTER));
        feed.observe(Observation::Gap);
        Ok(())
    }

    fn review_lease(&mut self, unknown_bytes: u64) {
        if self.varnish.mode == Mode::Observe {
            return;
        }
        let limit_bytes = self.storages.limit_bytes().unwrap_or(u64::MAX);
        let number = match self.vcl.lease_number {
            _ if self.capacity_bytes > Some(limit_bytes) => {
                Err(anyhow!("evictd prevents that only if --capacity fits the storage"))
            }
            Some(number) => overflow::check_storages(&self.storages).map(|()| number),
            None => Err(anyhow!("evictd prevents that only with the VCL from --print-config")),
        };
        self.lease.review(number.as_ref().ok().copied(), unknown_bytes, limit_bytes);
        let renewed = number.and_then(|_| self.lease.renew(now_ms() / 1000));
        self.no_overflow = renewed.err().map(|error| format!("{error:#}"));
    }

    /// Sends nothing while evictd's VCL is not in force. A strange answer shows that too.
    fn send(&mut self, requests: &[Option<Request>]) -> Vec<Purged> {
        if !self.vcl.includes_ours {
            return vec![Purged::Refused; requests.len()];
        }
        // The first goes alone, so that no more than one can reach a VCL that has just changed.
        let (first, rest) = requests.split_at(usize::from(!requests.is_empty()));
        let mut results = self.varnish.connection.purge(first, purged);
        self.vcl.includes_ours = !results.contains(&Purged::Refused);
        match self.vcl.includes_ours {
            true => results.extend(self.varnish.connection.purge(rest, purged)),
            false => results.resize(requests.len(), Purged::Refused),
        }
        results
    }

    fn used_bytes(&mut self, ledger: &Ledger) -> anyhow::Result<u64> {
        self.storages = self.varnish.storages()?;
        self.objects.is_paged = self.storages.is_paged();
        Ok(self.storages.used_bytes().saturating_add(self.objects.overflowed_bytes(ledger)))
    }

    /// Asks Varnish whether it still holds some objects, if many have gone unreported: the log may
    /// overrun, and the ban lurker holds its records back. Only a fresh object with no variants is
    /// sure to be found.
    fn verify(&mut self, feed: &mut Feed) {
        let (ledger, now_ms) = (feed.ledger(), now_ms());
        let is_due = std::mem::take(&mut self.missing_bytes) > ledger.bytes() / DRIFT_DIVISOR;
        let is_findable = |unit: Entry| !unit.varies && !unit.is_stale(now_ms + 2000);
        if is_due && self.varnish.mode == Mode::Steer {
            self.unverified = ledger.entries().map(|unit| unit.id).collect();
        }
        let mut ids =
            self.unverified.split_off(self.unverified.len().saturating_sub(FINDS_PER_TURN));
        ids.retain(|&id| ledger.get(id).is_some_and(is_findable));
        let finds: Vec<_> =
            ids.iter().map(|&id| request("EVICTD-FIND", &read_handle(ledger, id).1?)).collect();
        let results = self.send(&finds);
        if results.contains(&Purged::Refused) || results.contains(&Purged::Unreachable) {
            self.unverified.clear();
        }
        for (id, _) in ids.into_iter().zip(results).filter(|(_, result)| *result == Purged::Absent)
        {
            feed.observe(Observation::Released(id));
        }
    }
}

impl Proxy for OpenVarnish {
    fn profile(&self) -> Profile {
        let Varnish { connection, storage, .. } = &self.varnish;
        let parts: Vec<_> = [connection.address()].into_iter().chain(storage.as_deref()).collect();
        Profile {
            kind: "varnish",
            place: parts.join(" "),
            block_bytes: 1,
            evicts_only_when_full: true,
            shows_stores: true,
            obstacle: None,
            own_policy: "lru".into(),
            own_policy_caveat: None,
            is_logged_apart: false,
            name_of: None,
            ratios_caveat: None,
        }
    }

    fn settings(&mut self, capacity_bytes: Option<u64>) -> Vec<Finding> {
        let mut findings = Vec::new();
        if !self.are_parameters_right {
            findings = check::parameters_by_past(&self.varnish, false);
            self.are_parameters_right = findings.iter().all(|finding| finding.problem().is_none());
        }
        if self.varnish.mode == Mode::Steer {
            findings.push(Finding::require("VCL", self.vcl.includes_ours, NO_VCL));
            findings.extend(check::headroom(&self.storages, capacity_bytes));
            findings
                .extend(self.no_overflow.as_ref().map(|why| check::nuke_limit(&self.varnish, why)));
            let before = std::mem::replace(&mut self.failed_fetches, self.storages.failed_fetches);
            findings.push(check::failed_fetches(self.failed_fetches.saturating_sub(before)));
        }
        findings
    }

    fn limit_bytes(&mut self, _: &Ledger) -> anyhow::Result<u64> {
        let limit_bytes = self.storages.limit_bytes()?;
        // Sizes are estimates. A large difference is objects not yet known, which Varnish must push out.
        Ok(limit_bytes - self.drift_bytes.min(limit_bytes / 50))
    }

    fn poll(&mut self, feed: &mut Feed) -> anyhow::Result<bool> {
        // If it fails, the next audit says so.
        let _ = self.lease.renew(now_ms() / 1000);
        let (stream, reader) = &mut self.live;
        let (interruption, mut records) = (stream.take_interruption(), 0);
        let has_more = stream.read(|record| {
            records += 1;
            self.objects.read(reader, record, LogPosition::Live, feed);
        });
        feed.observe(Observation::LinesRead(records));
        ensure!(!stream.has_ended, "varnishlog has ended");
        if let Some(interruption) = interruption {
            self.recover(interruption, feed)?;
        }
        if let Some(vcl) = self.objects.vcl.take()
            && std::mem::replace(&mut self.vcl, vcl).lease_number != vcl.lease_number
        {
            self.review_lease(
                self.storages.used_bytes().saturating_sub(feed.ledger().live_bytes()),
            );
        }
        Ok(has_more)
    }

    fn wait(&mut self, pause: Duration, is_idle: bool) {
        if is_idle { self.live.0.wait(pause) } else { std::thread::sleep(pause) }
    }

    fn scan(&mut self, feed: &mut Feed, slice: Duration) -> anyhow::Result<bool> {
        let start = Instant::now();
        if self.recall_at.take_if(|at| *at <= start).is_some() {
            self.past = Some((self.varnish.tools.recall(&self.live.0)?, Reader::default()));
        }
        if let Some((stream, reader)) = &mut self.past {
            while stream
                .read(|record| self.objects.read(reader, record, LogPosition::Backlog, feed))
                && start.elapsed() < slice
            {}
        }
        self.past.take_if(|(stream, _)| stream.has_ended);
        self.verify(feed);
        Ok(self.recall_at.is_none() && self.past.is_none() && self.unverified.is_empty())
    }

    /// One request takes all of a key's variants.
    fn purge(&mut self, ids: &[Id], feed: &mut Feed) -> Vec<Purged> {
        let key = |id: &Id| feed.ledger().key(*id);
        let objects = || ids.chunk_by(|a, b| key(a) == key(b));
        let request = |units: &[Id]| {
            let input = units.iter().find_map(|&id| read_handle(feed.ledger(), id).1)?;
            request("EVICTD", &input)
        };
        let requests: Vec<_> = objects().map(request).collect();
        let results = self.send(&requests);
        let results: Vec<_> =
            objects().zip(results).flat_map(|(units, result)| vec![result; units.len()]).collect();
        for (&id, _) in ids.iter().zip(&results).filter(|(_, result)| result.has_gone()) {
            self.objects.forget(id as u64);
        }
        results
    }

    /// Varnish may hold objects that the adapter has never seen, and only a ban reaches those.
    fn ban_unlisted(&mut self, ban: &Ban, _: &mut Feed) -> Unlisted {
        let ban::Bans { expressions, are_whole } = ban::of(ban.selector);
        let request = |expression: &String| {
            Request::new("EVICTD-BAN", b"/", b"", &[(b"evictd-ban", expression.as_bytes())])
        };
        let results = self.send(&expressions.iter().map(request).collect::<Vec<_>>());
        if !self.vcl.includes_ours {
            Unlisted::Pending(NO_VCL.into())
        } else if results.contains(&Purged::Unreachable) {
            Unlisted::Pending("Varnish does not answer".into())
        } else if are_whole && results.iter().all(|&result| result == Purged::Removed) {
            Unlisted::Nothing
        } else {
            let reason = "Varnish may hold objects that the adapter has not seen, and no ban can name all of them; evict by --key-prefix";
            Unlisted::OutOfReach(reason.into())
        }
    }

    /// A Varnish that was killed leaves its counters behind.
    fn is_listening(&mut self) -> Option<bool> {
        running::is_listened_on(self.varnish.connection.address())
    }

    fn total_bytes(&mut self, feed: &mut Feed) -> io::Result<Option<u64>> {
        let (total, known) =
            (self.used_bytes(feed.ledger()).map_err(io::Error::other)?, feed.ledger().bytes());
        self.drift_bytes = (3 * self.drift_bytes + total.saturating_sub(known)) / 4;
        self.missing_bytes = known.saturating_sub(total);
        self.review_lease(total.saturating_sub(feed.ledger().live_bytes()));
        Ok(Some(total))
    }
}

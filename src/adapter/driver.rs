//! The loop that keeps a proxy and the service in step: read, report, purge.
//!
//! The steps take turns on one thread. So a purge's result is in the ledger before any later line is
//! read, and cannot undo a newer store of the same URL.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use tokio::{runtime::Handle, task::block_in_place};
use tokio_util::sync::CancellationToken;
use tonic::Code;

use super::{Feed, Metrics, Proxy, Purged};
use crate::{
    client::{self, Session},
    server::now_ms,
};

const IDLE_PAUSE: Duration = Duration::from_millis(5);
const RECONNECT_PAUSE: Duration = Duration::from_millis(500);
const AUDIT_EVERY: Duration = Duration::from_secs(1);
/// Events kept through an outage. Past this they are dropped, and a `Sync` mends the residents.
const MOST_PENDING: usize = 100_000;
/// Audits in a row that must find the totals apart before that counts.
const AUDITS_TO_BELIEVE: u32 = 3;
const LONGEST_SCAN_PAUSE: Duration = Duration::from_secs(600);

pub struct Driver {
    proxy: Box<dyn Proxy>,
    session: Session,
    feed: Feed,
    metrics: Arc<Metrics>,
    purges: bool,
    /// When to try the service again, if it is down.
    retry_at: Option<Instant>,
    audit: Audit,
}

/// The comparison of the ledger with the proxy's own total.
struct Audit {
    last_at: Instant,
    drift: i64,
    /// Audits in a row whose drift was not just lines still to be read.
    strikes: u32,
    proxy_was_down: bool,
    scanned_at: Instant,
    /// It doubles while scans fail to mend the drift.
    scan_pause: Duration,
    least_scan_pause: Duration,
}

impl Driver {
    /// `proxy` must be open. Without `purges` the driver only watches.
    pub fn new(
        proxy: Box<dyn Proxy>,
        block_bytes: u64,
        session: Session,
        purges: bool,
        metrics: Arc<Metrics>,
    ) -> Self {
        let (now, pause) = (Instant::now(), AUDIT_EVERY);
        let audit = Audit {
            last_at: now,
            drift: 0,
            strikes: 0,
            proxy_was_down: false,
            scanned_at: now,
            scan_pause: pause,
            least_scan_pause: pause,
        };
        Self {
            proxy,
            session,
            feed: Feed::new(block_bytes),
            metrics,
            purges,
            retry_at: None,
            audit,
        }
    }

    /// Blocks until `stopping` is cancelled. Only an error that retrying cannot mend ends it sooner.
    pub fn run(mut self, runtime: &Handle, stopping: &CancellationToken) -> anyhow::Result<()> {
        // An empty batch, so that a warm proxy is adopted even if it has no traffic.
        let mut is_due = true;
        while !stopping.is_cancelled() {
            let has_more = self.proxy.poll(&mut self.feed)?;
            self.feed.end_waits();
            if self.audit.last_at.elapsed() >= AUDIT_EVERY {
                self.audit();
                // It also finds out about a restarted service.
                is_due = true;
            }
            let was_idle = self.feed.events.is_empty();
            self.report(std::mem::take(&mut is_due), runtime, stopping)?;
            self.metrics.update(
                &self.feed,
                self.session.pending(),
                self.retry_at.is_none(),
                self.lag(has_more),
            );
            if was_idle && !has_more {
                std::thread::sleep(IDLE_PAUSE);
            }
        }
        Ok(())
    }

    fn lag(&self, has_more: bool) -> Duration {
        Duration::from_millis(if has_more { now_ms().saturating_sub(self.feed.time_ms) } else { 0 })
    }

    /// Sends all that is pending, and obeys the answers.
    fn report(
        &mut self,
        mut is_due: bool,
        runtime: &Handle,
        stopping: &CancellationToken,
    ) -> anyhow::Result<()> {
        self.feed.events.drain(..).for_each(|event| self.session.push(event));
        if self.session.pending() > MOST_PENDING && self.retry_at.is_some() {
            self.metrics.count_dropped(self.session.pending());
            self.session.reset();
        }
        while (is_due || self.session.pending() > 0)
            && self.retry_at.is_none_or(|at| at <= Instant::now())
        {
            let (Self { proxy, feed, session, metrics, .. }, start) = (&mut *self, Instant::now());
            let inventory = || {
                let is_first = feed.lines == 0 && feed.ledger.objects() == 0;
                let changed = block_in_place(|| scan(proxy.as_mut(), feed, metrics));
                // Pending events from before the scan could otherwise have the last word.
                changed.into_iter().filter(|_| !is_first).for_each(|key| feed.changed(key));
                tracing::info!(
                    objects = feed.ledger.objects(),
                    bytes = feed.ledger.bytes(),
                    "syncing"
                );
                feed.inventory()
            };
            match runtime.block_on(stopping.run_until_cancelled(session.flush(inventory))) {
                None => break,
                Some(Ok(answer)) => {
                    if self.retry_at.take().is_some() {
                        tracing::info!("the service is back");
                    }
                    is_due = answer.more_victims;
                    self.purge(answer.victims.into_iter().map(|victim| victim.key).collect());
                }
                Some(Err(client::Error::Rpc(status))) if status.code() != Code::InvalidArgument => {
                    // An attempt may have cost a scan, which must not run back to back.
                    let pause = (2 * start.elapsed()).clamp(RECONNECT_PAUSE, 60 * RECONNECT_PAUSE);
                    if self.retry_at.replace(Instant::now() + pause).is_none() {
                        tracing::warn!(
                            "{}; the proxy is on its own until this passes",
                            client::Error::Rpc(status)
                        );
                    }
                }
                Some(Err(error)) => return Err(error.into()),
            }
        }
        Ok(())
    }

    /// Only what the ledger lists is ever purged, whatever the service says.
    fn purge(&mut self, keys: Vec<Bytes>) {
        if !self.purges || keys.is_empty() {
            return;
        }
        let units: Vec<_> = keys.iter().flat_map(|key| self.feed.ledger.units_of(key)).collect();
        let results: Vec<_> =
            units.iter().map(|&(id, _)| id).zip(self.proxy.purge(&units)).collect();
        let had_stuck = self.feed.ledger.stuck_bytes() > 0;
        for (id, result) in results {
            self.metrics.count_purge(result);
            if matches!(result, Purged::Removed | Purged::Absent) {
                self.feed.ledger.remove(id);
            } else {
                if !had_stuck && self.feed.ledger.stuck_bytes() == 0 {
                    tracing::warn!(
                        ?result,
                        "an object could not be purged; run with --check to find out why"
                    );
                }
                self.feed.ledger.mark_stuck(id);
                self.audit.proxy_was_down |= result == Purged::Unreachable;
            }
        }
        // A store of one of these may still be on its way to the service.
        if self.session.pending() > 0 || !self.feed.events.is_empty() {
            keys.into_iter().for_each(|key| self.feed.changed(key));
        }
    }

    fn audit(&mut self) {
        let audit = &mut self.audit;
        audit.last_at = Instant::now();
        let Ok(total) = self.proxy.total_bytes() else {
            audit.proxy_was_down = true;
            return;
        };
        self.feed.is_in_doubt |= std::mem::take(&mut audit.proxy_was_down);
        let ledger = &self.feed.ledger;
        let drift = total.map_or(0, |total| total.wrapping_sub(ledger.bytes()) as i64);
        let is_real =
            drift != 0 && (drift == audit.drift || drift.unsigned_abs() > ledger.bytes() / 20);
        (audit.drift, audit.strikes) = (drift, if is_real { audit.strikes + 1 } else { 0 });
        self.metrics.set_drift(total.map(|_| drift));
        let has_drifted = audit.strikes >= AUDITS_TO_BELIEVE;
        let is_unsettled = has_drifted || ledger.stuck_bytes() > 0;
        if self.feed.is_in_doubt || (drift == 0 && !is_unsettled) {
            audit.scan_pause = audit.least_scan_pause;
        }
        let since_scan = audit.scanned_at.elapsed();
        // A proxy that gives no total is scanned now and then, to notice what it removes by itself.
        let is_routine = total.is_none() && since_scan > LONGEST_SCAN_PAUSE;
        if (self.feed.is_in_doubt || is_unsettled || is_routine) && since_scan >= audit.scan_pause {
            let changed = scan(self.proxy.as_mut(), &mut self.feed, &self.metrics);
            changed.into_iter().for_each(|key| self.feed.changed(key));
            // Scanning takes a twentieth of the time at most.
            audit.least_scan_pause = AUDIT_EVERY.max(20 * audit.last_at.elapsed());
            audit.scan_pause =
                (2 * audit.scan_pause).min(LONGEST_SCAN_PAUSE).max(audit.least_scan_pause);
            audit.scanned_at = Instant::now();
        }
    }
}

/// Rebuilds the ledger from the proxy, and returns the keys that changed.
fn scan(proxy: &mut dyn Proxy, feed: &mut Feed, metrics: &Metrics) -> Vec<Bytes> {
    metrics.count_scan();
    let found =
        proxy.scan().inspect_err(|error| tracing::error!("{error:#}; going on with what is known"));
    feed.is_in_doubt = found.is_err();
    feed.ledger.replace(found.ok().flatten())
}

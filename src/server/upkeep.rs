//! Work that runs on a timer: snapshots, reloading tokens and certificates, and what idle caches hold.

use std::{
    collections::BTreeMap,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Arc,
    time::{Duration, Instant},
};

use super::{App, Options, auth::Tokens, now_ms, tls::Tls};
use crate::{
    cache::Eviction,
    tenants::{CacheId, Handle, Status},
};

/// A cache that is over its share of the memory has this long to shrink by evicting, before
/// residents are forgotten.
const REPAYMENT_TIME: Duration = Duration::from_secs(5);

/// Runs a chore on a blocking thread, with `pause` between runs, until the server stops.
fn every(app: &Arc<App>, pause: Duration, mut chore: impl FnMut(&App) + Send + 'static) {
    let app = app.clone();
    tokio::spawn(async move {
        while app.stopping.run_until_cancelled(tokio::time::sleep(pause)).await.is_some() {
            let app = app.clone();
            let run = tokio::task::spawn_blocking(move || {
                if catch_unwind(AssertUnwindSafe(|| chore(&app))).is_err() {
                    tracing::error!("a periodic chore hit a bug; it will run again");
                }
                chore
            });
            let Ok(again) = run.await else { return };
            chore = again;
        }
    });
}

/// `attempt` gives `None` if there is nothing to load, and otherwise whether it has changed.
fn reload(app: &Arc<App>, what: &'static str, attempt: fn(&App) -> Option<anyhow::Result<bool>>) {
    let mut last_error = String::new();
    if attempt(app).is_some() {
        every(app, Duration::from_secs(1), move |app| match attempt(app) {
            Some(Ok(true)) => tracing::info!("{what} reloaded"),
            Some(Err(error)) if error.to_string() != last_error => {
                last_error = error.to_string();
                tracing::error!("{error:#}; the old {what} stay");
            }
            _ => {}
        });
    }
}

pub fn start(app: &Arc<App>, options: &Options) {
    app.replica.iter().for_each(|replica| replica.start(app));
    every(app, Duration::from_secs(5), |app| app.metrics.run_upkeep());
    every(app, options.snapshot_interval, |app| {
        for failure in app.tenants.snapshot() {
            app.metrics.count_snapshot_failure();
            tracing::error!("{failure}; the snapshot before it stays");
        }
    });
    reload(app, "tokens", |app| app.tokens.as_ref().map(Tokens::reload));
    reload(app, "certificates", |app| app.tls.as_ref().map(Tls::reload));
    let mut watch = IdleWatch::default();
    every(app, Duration::from_secs(1), move |app| {
        for (fleet, removal) in app.tenants.forget_empty_fleets(now_ms()) {
            tracing::info!(%fleet, "a fleet with no members was forgotten");
            removal.unwrap_or_else(|error| tracing::error!("{error}"));
        }
        let mut debtors = app.tenants.all();
        debtors.retain(|handle| handle.account().room(handle.status().memory_bytes) < 0);
        // A cache that evicts on request repays nothing, however busy it is.
        let repayments = |status: &Status| match status.stored.definition.config.eviction {
            Eviction::Inline => status.revision,
            Eviction::OnRequest => 0,
        };
        watch
            .idle_for(REPAYMENT_TIME, debtors, repayments)
            .iter()
            .for_each(|handle| reclaim_memory(handle));
    });
    if let Some(limit) = options.drop_idle_after {
        drop_when_idle(app, options, limit, |handle| {
            handle.status().stored.orders.pending().is_empty()
        });
    }
    if let Some(limit) = options.drop_silent_members_after {
        // Its pending evictions go with it. A replaced pod would never confirm them.
        drop_when_idle(app, options, limit, |handle| {
            handle.status().stored.definition.fleet.is_some()
                && handle.presence().is_some_and(|adapter| adapter.is_silent(now_ms()))
        });
    }
}

/// Deletes each undeclared cache that `may_go` has picked, and nothing has written to, for `limit`.
fn drop_when_idle(app: &Arc<App>, options: &Options, limit: Duration, may_go: fn(&Handle) -> bool) {
    let declared: Vec<_> = options.caches.iter().map(|(id, _)| id.clone()).collect();
    let mut watch = IdleWatch::default();
    every(app, limit / 8, move |app| {
        let mut caches = app.tenants.all();
        caches.retain(|handle| may_go(handle) && !declared.contains(handle.id()));
        watch
            .idle_for(limit, caches, |status| status.revision)
            .iter()
            .for_each(|handle| drop_unless_wanted(app, handle));
    });
}

/// Each cache's epoch and revision, and when they were first seen.
#[derive(Default)]
struct IdleWatch(BTreeMap<CacheId, ((u64, u64), Instant)>);

impl IdleWatch {
    /// Returns the caches that have been passed in, unchanged, on every call for `limit`.
    fn idle_for(
        &mut self,
        limit: Duration,
        mut caches: Vec<Arc<Handle>>,
        revision: fn(&Status) -> u64,
    ) -> Vec<Arc<Handle>> {
        let before = std::mem::take(&mut self.0);
        caches.retain(|handle| {
            let (id, status) = (handle.id(), handle.status());
            let version = (status.epoch, revision(&status));
            let unchanged = before.get(id).filter(|seen| seen.0 == version);
            let since = unchanged.map_or_else(Instant::now, |seen| seen.1);
            self.0.insert(id.clone(), (version, since));
            since.elapsed() >= limit
        });
        caches
    }
}

fn reclaim_memory(handle: &Handle) {
    let lost = handle.lock().write(|managed, account| Ok(managed.give_back_memory(account)));
    if let Ok(objects @ 1..) = lost {
        tracing::warn!(
            cache = %handle.id(),
            objects,
            "an idle cache forgot residents to give back memory; its client will sync"
        );
    }
}

fn drop_unless_wanted(app: &App, handle: &Handle) {
    let is_wanted = handle.presence().is_some_and(|adapter| !adapter.is_silent(now_ms()));
    match (!is_wanted).then(|| app.tenants.delete(handle)) {
        Some(Ok(())) => tracing::info!(cache = %handle.id(), "idle cache dropped"),
        Some(Err(error)) => {
            tracing::warn!(cache = %handle.id(), "cannot drop an idle cache: {error}")
        }
        None => {}
    }
}

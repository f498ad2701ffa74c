//! Work that runs on a timer: snapshots, reloading tokens and certificates, dropping idle caches.

use std::{
    collections::BTreeMap,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Arc,
    time::{Duration, Instant},
};

use super::{App, Options, auth::Tokens, now_ms, tls::Tls};
use crate::tenants::CacheId;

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
    every(app, Duration::from_secs(5), |app| app.metrics.run_upkeep());
    every(app, options.snapshot_interval, |app| {
        for failure in app.tenants.snapshot() {
            app.metrics.count_snapshot_failure();
            tracing::error!("{failure}; the snapshot before it stays");
        }
    });
    reload(app, "tokens", |app| app.tokens.as_ref().map(Tokens::reload));
    reload(app, "certificates", |app| app.tls.as_ref().map(Tls::reload));
    if let Some(limit) = options.drop_idle_after {
        let declared = options.caches.iter().map(|(id, _)| id.clone()).collect();
        let mut idle = Idle { limit, declared, changed: BTreeMap::new() };
        every(app, limit / 4, move |app| idle.sweep(app));
    }
}

/// Drops caches that nobody writes to, such as those of a tenant that has moved to another replica.
struct Idle {
    limit: Duration,
    declared: Vec<CacheId>,
    /// Each cache's epoch and revision, and when they were first seen.
    changed: BTreeMap<CacheId, ((u64, u64), Instant)>,
}

impl Idle {
    fn sweep(&mut self, app: &App) {
        let before = std::mem::take(&mut self.changed);
        for handle in app.tenants.all().iter().filter(|handle| !self.declared.contains(handle.id()))
        {
            let (id, status) = (handle.id(), handle.status());
            let version = (status.epoch, status.revision);
            let since = before
                .get(id)
                .filter(|seen| seen.0 == version)
                .map_or_else(Instant::now, |seen| seen.1);
            let is_wanted = !status.stored.orders.pending().is_empty()
                || handle.presence().is_some_and(|adapter| !adapter.is_silent(now_ms()));
            if since.elapsed() < self.limit || is_wanted {
                self.changed.insert(id.clone(), (version, since));
            } else if let Err(error) = app.tenants.delete(handle) {
                tracing::warn!(cache = %id, "cannot drop an idle cache: {error}");
            } else {
                tracing::info!(cache = %id, "idle cache dropped");
            }
        }
    }
}

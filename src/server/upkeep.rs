//! Work that runs on a timer: snapshots, reloading tokens and certificates, and what idle caches hold.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Arc,
    time::Duration,
};

use super::{app::App, options::Options, tls::Tls, tokens::Tokens};
use crate::{
    base::now_ms,
    tenants::{Idle, Reclaimer, Sweeper},
};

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
    if let Some(replica) = &app.replica {
        replica.start();
    }
    every(app, Duration::from_secs(5), |app| app.metrics.run_upkeep());
    every(app, options.snapshot_interval, |app| {
        for failure in app.tenants.snapshot() {
            app.metrics.count_snapshot_failure();
            tracing::error!("{failure}; the snapshot before it stays");
        }
    });
    reload(app, "tokens", |app| app.tokens.as_ref().map(Tokens::reload));
    reload(app, "certificates", |app| app.tls.as_ref().map(Tls::reload));
    let mut reclaimer = Reclaimer::default();
    every(app, Duration::from_secs(1), move |app| {
        for (fleet, removal) in app.tenants.forget_empty_fleets(now_ms()) {
            tracing::info!(%fleet, "a fleet with no members was forgotten");
            removal.unwrap_or_else(|error| tracing::error!("{error}"));
        }
        app.listings.forget_abandoned(now_ms());
        reclaimer.run(&app.tenants);
    });
    let limits = [
        (Idle::Caches, options.drop_idle_after),
        (Idle::SilentMembers, options.drop_silent_members_after),
    ];
    for (kind, limit) in limits {
        let Some(limit) = limit else { continue };
        let declared = options.caches.iter().map(|(id, _)| id.clone()).collect();
        let mut sweeper = Sweeper::new(kind, limit, declared);
        every(app, limit / 8, move |app| sweeper.run(&app.tenants, now_ms()));
    }
}

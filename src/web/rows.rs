//! A table with a row for each cache.

use std::sync::Arc;

use maud::{Markup, html};

use super::{Address, page, troubles};
use crate::{
    base::show_share,
    cache::ratio,
    misses::Tally,
    tenants::{Estimates, Handle, Presence, Status},
};

const HEADINGS: [&str; 7] = ["Cache", "Fetches/s", "HR", "BHR", "Fill", "Mode", "Gain"];
/// The time that "now" stands for.
pub const NOW_S: u64 = 60;

pub struct Row {
    pub handle: Arc<Handle>,
    pub status: Status,
    presence: Option<Presence>,
    pub troubles: Vec<String>,
    pub load: Load,
}

/// Traffic in each second, over about the last minute.
#[derive(Clone, Copy, Default)]
pub struct Load {
    pub requests: f64,
    pub fetches: f64,
    pub fetched_bytes: f64,
}

impl Load {
    fn of(tally: &Tally, seconds: u64) -> Self {
        let rate = |amount: u64| amount as f64 / seconds as f64;
        let misses = tally.misses();
        Self {
            requests: rate(tally.requests),
            fetches: rate(misses.count),
            fetched_bytes: rate(misses.bytes),
        }
    }

    pub fn of_all(rows: &[Row]) -> Self {
        rows.iter().fold(Self::default(), |sum, Row { load, .. }| Self {
            requests: sum.requests + load.requests,
            fetches: sum.fetches + load.fetches,
            fetched_bytes: sum.fetched_bytes + load.fetched_bytes,
        })
    }
}

impl Row {
    pub fn new(handle: Arc<Handle>, now_ms: u64) -> Self {
        let status = handle.status();
        let presence = handle.presence();
        let troubles = troubles::of(&handle, &status, presence.as_ref(), now_ms);
        let (tally, seconds) = status.timeline.lock().lately(status.now_s(now_ms), NOW_S);
        Self { load: Load::of(&tally, seconds), handle, status, presence, troubles }
    }

    pub fn presence(&self) -> Option<&Presence> {
        self.presence.as_ref()
    }

    pub fn is_steered(&self) -> bool {
        crate::tenants::is_steered(&self.status, self.presence())
    }

    /// An observed proxy may hold more than the capacity that it was given.
    pub fn fill(&self) -> String {
        let capacity_bytes = self.status.stored.definition.config.capacity_bytes;
        show_share(ratio(self.status.used_bytes as f64, capacity_bytes as f64))
    }

    fn gain(&self) -> String {
        if self.presence().is_some_and(|presence| !presence.troubles.obstacle.is_empty()) {
            return "cannot be steered".into();
        }
        let Some(Estimates { gain, .. }) = self.handle.estimates() else { return "busy".into() };
        match gain.saving {
            Ok(saving) if gain.is_steering => saving.to_string(),
            Ok(saving) => format!("forecast: {saving}"),
            Err(_) => "not known yet".into(),
        }
    }

    fn html(&self) -> Markup {
        let id = self.handle.id();
        let [hits, bytes] = match self.status.counters.known_ratios() {
            _ if self.status.counters.requests == 0 => ["-", "-"].map(String::from),
            Some((hits, bytes)) => [hits, bytes].map(show_share),
            None => ["not known", "not known"].map(String::from),
        };
        let mode = self.presence().map_or("no adapter", |presence| presence.adapter.mode());
        let cells =
            [page::rate(self.load.fetches), hits, bytes, self.fill(), mode.into(), self.gain()];
        html! {
            tr class=(if self.troubles.is_empty() { "well" } else { "troubled" }) {
                td {
                    a href=(Address::of_cache(&id.tenant, &id.cache).link()) { (id) }
                    @if let Some(fleet) = &self.status.stored.definition.fleet {
                        " " span.note { "in " a href=(Address::of_fleet(&id.tenant, fleet).link()) { (fleet) } }
                    }
                }
                @for cell in cells { td { (cell) } }
            }
        }
    }
}

/// The troubled come first, and then those that fetch most.
pub fn sorted(handles: impl IntoIterator<Item = Arc<Handle>>, now_ms: u64) -> Vec<Row> {
    let mut rows: Vec<_> = handles.into_iter().map(|handle| Row::new(handle, now_ms)).collect();
    // Loads that are about equal keep the order of their names, so that rows do not jump about.
    rows.sort_by_key(|row| {
        (row.troubles.is_empty(), -(row.load.fetches.max(0.01).log10().floor() as i32))
    });
    rows
}

pub fn table(rows: &[Row]) -> Markup {
    html! {
        div.scroll {
            table.caches {
                tr { @for heading in HEADINGS { th { (heading) } } }
                @for row in rows { (row.html()) }
            }
        }
        p.note { "Fetches are those of the last minute. HR and BHR cover each cache's lifetime." }
    }
}

/// The first few troubles of these caches, each with its cache's name.
pub fn troubles(rows: &[Row]) -> Markup {
    const SHOWN: usize = 4;
    let troubled: Vec<_> = rows.iter().filter(|row| !row.troubles.is_empty()).collect();
    html! {
        @for Row { handle, troubles, .. } in troubled.iter().take(SHOWN) {
            @let id = handle.id();
            p.warning {
                a href=(Address::of_cache(&id.tenant, &id.cache).link()) { (id) } ": "
                (page::with_code(&troubles.join(" ")))
            }
        }
        @if troubled.len() > SHOWN {
            p.warning { "More caches in trouble: " (troubled.len() - SHOWN) ". They come first in the table." }
        }
    }
}

//! The traffic of one cache or of several: the load on the origin, the causes of misses, and their history.

use maud::{Markup, html};

use super::{
    Address, Paths,
    page::{self, Layer, Slots},
    rows::{Load, Row},
};
use crate::{
    base::{show_bytes, show_change, show_count, show_key, show_share, show_span},
    cache::{Cause, ratio},
    misses::{Entry, Report, Tally},
    shadows::Saving,
};

/// The causes that have a colour of their own. The rest share one.
const COLOURED_CAUSES: usize = 6;
const SHOWN_PLACES: usize = 8;
/// A gain is worked out for this many of the busiest caches, since that takes each one's lock.
const MAX_GAINS: usize = 100;

pub struct Traffic<'a> {
    rows: &'a [Row],
    address: Address<'a>,
    paths: Paths,
    report: Report,
    slots: Slots,
    tallies: Vec<Tally>,
}

impl<'a> Traffic<'a> {
    pub fn of(rows: &'a [Row], address: Address<'a>, paths: Paths, now_ms: u64) -> Self {
        let (count, length_s) = if address.is_day { (48, 1800) } else { (60, 60) };
        let mut report =
            if paths == Paths::Shown { Report::default() } else { Report::without_places() };
        let mut tallies = vec![Tally::default(); count];
        for Row { status, .. } in rows {
            status.report_misses(&mut report, now_ms, count as u64 * length_s);
            status.timeline.lock().fill(&mut tallies, length_s, status.now_s(now_ms));
        }
        let now_s = rows.first().map_or(now_ms / 1000, |row| row.status.now_s(now_ms));
        let slots = Slots { length_s, last_s: (now_s % length_s + 1).min(report.length_s.max(1)) };
        Self { rows, address, paths, report, slots, tallies }
    }

    fn are_ratios_known(&self) -> bool {
        self.rows.iter().all(|row| !row.status.counters.is_partial)
    }

    fn span(&self) -> String {
        show_span(self.report.length_s)
    }

    /// The figures that a page opens with, and what has just changed.
    pub fn lead(&self) -> Markup {
        let load = Load::of_all(self.rows);
        let tally = self.report.tally();
        let (requests, hit_ratio) = match self.are_ratios_known() {
            true if tally.requests > 0 => {
                let bytes = show_share(tally.byte_hit_ratio());
                let detail = format!("{bytes} of the bytes, in the last {}", self.span());
                ("last minute".into(), (show_share(tally.hit_ratio()), detail))
            }
            true => ("last minute".into(), ("-".into(), "no requests".into())),
            false => (
                "last minute, of those that are seen".into(),
                ("not known".into(), "some requests go unseen".into()),
            ),
        };
        let (gain_name, gain, gain_detail) = self.gain();
        let fetched = show_bytes(load.fetched_bytes as u64);
        html! {
            (page::facts([
                ("At the origin", format!("{} fetches/s", page::rate(load.fetches)), format!("{fetched}/s, last minute")),
                (gain_name, gain, gain_detail),
                ("Requests", format!("{}/s", page::rate(load.requests)), requests),
                ("Hit ratio", hit_ratio.0, hit_ratio.1),
            ]))
            @if let Some(rise) = self.report.rise() {
                p.warning.rise { (rise.sentence(rise.path.as_deref().map(show_key).as_deref())) }
            }
        }
    }

    /// That of the steered caches, or if there is none, the forecast for the others.
    fn gain(&self) -> (&'static str, String, String) {
        let is_steered = self.rows.iter().any(Row::is_steered);
        let name = if is_steered { "Steering has meant" } else { "Steering would mean" };
        let mut rows: Vec<_> =
            self.rows.iter().filter(|row| row.is_steered() == is_steered).collect();
        rows.sort_by(|a, b| b.load.fetches.total_cmp(&a.load.fetches));
        let saving = |row: &&'a Row| Some((*row, row.handle.estimates()?.gain.saving.ok()?));
        let known: Vec<(&Row, Saving)> = rows.iter().take(MAX_GAINS).filter_map(saving).collect();
        if known.is_empty() {
            return (name, "not known yet".into(), String::new());
        }
        // Each cache's share counts by what its baseline would have fetched.
        let mean = |of: fn(&Row, &Saving) -> (f64, f64)| {
            let (saved, baseline) = known.iter().fold((0.0, 0.0), |(saved, all), (row, saving)| {
                let (share, fetched) = of(row, saving);
                let baseline = fetched / if is_steered { (1.0 - share).max(0.01) } else { 1.0 };
                (saved + share * baseline, all + baseline)
            });
            show_change(ratio(saved, baseline))
        };
        let fetches = mean(|row, saving| {
            (saving.fetches.value, (row.status.counters.requests - row.status.counters.hits) as f64)
        });
        let bytes =
            mean(|row, saving| (saving.bytes.value, row.status.counters.fetched_bytes as f64));
        let mut detail = format!("and {bytes} bytes");
        if known.len() < self.rows.len() {
            detail +=
                &format!(", in {} of {} caches", known.len(), show_count(self.rows.len() as u64));
        }
        (name, format!("{fetches} fetches"), detail)
    }

    pub fn sections(&self) -> Markup {
        let link = |is_day: bool, text: &str| {
            html! {
                @if is_day == self.address.is_day { b { (text) } }
                @else { a href=(Address { is_day, ..self.address }.link()) { (text) } }
            }
        };
        html! {
            div.heading {
                h2 { "Why it misses" }
                nav { (link(false, "The last hour")) (link(true, "The last day")) }
            }
            @if self.report.tally().requests == 0 {
                p.note { "There were no requests in that time." }
            } @else {
                div.charts { (self.misses_chart()) (self.requests_chart()) }
                (self.causes())
                (self.places())
                @if self.are_ratios_known() { (self.ratio_charts()) }
            }
        }
    }

    fn layer(&self, name: &str, count: impl Fn(&Tally) -> u64) -> Layer {
        Layer { name: name.into(), counts: self.tallies.iter().map(count).collect() }
    }

    fn misses_chart(&self) -> Markup {
        let mut causes = self.report.tally().causes();
        let rest = causes.split_off(causes.len().min(COLOURED_CAUSES));
        // Their order gives the colours, so it must not change with each refresh.
        causes.sort_by_key(|&(cause, _)| cause);
        let layer =
            |&(cause, _): &(Cause, _)| self.layer(cause.name(), |tally| tally.of(cause).count);
        let mut layers: Vec<_> = causes.iter().map(layer).collect();
        if !rest.is_empty() {
            layers.push(self.layer("the rest", |tally| {
                rest.iter().map(|&(cause, _)| tally.of(cause).count).sum()
            }));
        }
        page::stacks("Misses a second", self.slots, &layers)
    }

    fn requests_chart(&self) -> Markup {
        let hits = self.layer("hits", |tally| tally.requests.saturating_sub(tally.misses().count));
        let misses = self.layer("misses", |tally| tally.misses().count);
        page::stacks("Requests a second", self.slots, &[hits, misses])
    }

    fn ratio_charts(&self) -> Markup {
        let slots_ago = self.tallies.iter().rev().zip(0..).filter(|(tally, _)| tally.requests > 0);
        let point = |(tally, ago): (&Tally, u64)| page::Point {
            at: ago * self.slots.length_s,
            ratios: [tally.hit_ratio(), tally.byte_hit_ratio()],
        };
        let line = page::Line {
            name: "Scored".into(),
            is_reference: false,
            points: slots_ago.map(point).collect(),
        };
        let step_s = self.slots.length_s;
        page::charts(
            page::Axis::Past { step_s, span_s: step_s * self.tallies.len() as u64 },
            &[line],
        )
    }

    fn causes(&self) -> Markup {
        let (tally, previous) = (self.report.tally(), &self.report.previous);
        let row = |cause: Cause| {
            let before = if previous.requests > 0 {
                show_share(previous.share_of(cause))
            } else {
                "-".into()
            };
            html! {
                tr {
                    td { b { (cause.name()) } " " span.note { (cause.description()) } }
                    td { (show_count(tally.of(cause).count)) }
                    td { (show_bytes(tally.of(cause).bytes)) }
                    td { (show_share(tally.share_of(cause))) }
                    td { (before) }
                }
            }
        };
        html! {
            div.scroll {
                table.prose #causes {
                    tr { @for heading in ["Cause", "Fetches", "Bytes", "Share", "Before"] { th { (heading) } } }
                    @for cause in self.report.causes() { (row(cause)) }
                }
            }
            p.note {
                "Shares are of all requests, in the last " (self.span()) " and in the time before. "
                "Where many miss, the figures for paths and hosts are estimates."
                @if let revalidations @ 1.. = tally.of(Cause::Revalidated).count {
                    " The origin also revalidated " (show_count(revalidations)) " hits."
                }
            }
        }
    }

    fn places(&self) -> Markup {
        let table = |heading: &str, entries: Vec<Entry>| {
            let row = |Entry { cause, name, weight }: &Entry| {
                let amounts =
                    [show_count(weight.fetches.round() as u64), show_bytes(weight.bytes as u64)];
                [[show_key(name), cause.name().into()], amounts].concat()
            };
            let rows = entries.iter().take(SHOWN_PLACES).map(row);
            html! { @if !entries.is_empty() { (page::table(&[heading, "Cause", "Fetches", "Bytes"], rows)) } }
        };
        let elsewhere = "`evictd cache misses` shows the paths and hosts that miss.";
        html! {
            @match self.paths {
                Paths::Shown => div.charts #places { (table("Path", self.report.paths())) (table("Host", self.report.hosts())) },
                Paths::NeedToken => p.note {
                    a href=(Address { signs_in: true, ..self.address }.link()) { "Sign in" }
                    " with a token as the password, to see the paths and hosts that miss."
                },
                Paths::Hidden => p.note { (page::with_code(elsewhere)) },
            }
        }
    }
}

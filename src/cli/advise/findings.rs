//! The advice in words, as the terminal and the report both give it.

use crate::{
    advice::{Advice, Capacity, Inquiry, MIN_REQUESTS, Saving},
    base::{show_bytes, show_change, show_count},
    cache::ratio,
    model::{Knowledge, Load, Reproduction, Section},
    trace::{CacheStatus, ProxyKind, Report},
};

/// With fewer requests than this, or fewer fillings of the cache, a policy has had no time to tell.
const ENOUGH_REQUESTS: u64 = 10_000;
const ENOUGH_FILLINGS: f64 = 3.0;
/// The shares by which the simulated proxy may differ from the real one without a warning.
const MAX_MISMATCH: f64 = 0.05;
const MAX_SECTION_MISMATCH: f64 = 0.1;
const MONTH_MS: f64 = 30.0 * 86_400_000.0;

pub struct Findings {
    pub advice: Advice,
    pub requests: u64,
    pub capacity: Capacity,
    pub members: usize,
    /// Without a cache status on every line, it has no causes and no sections.
    pub reproduction: Reproduction,
    /// The proxy that the lines are for.
    pub proxy: ProxyKind,
    /// What the figures assume.
    pub basis: String,
    /// Reasons to doubt them.
    pub doubts: Vec<String>,
    has_statuses: bool,
    is_too_short: bool,
    /// The times that the scored part of the log fits in 30 days, unless it is too brief to say.
    per_month: Option<f64>,
}

fn basis(advice: &Advice, inquiry: &Inquiry, is_proxy_given: bool) -> String {
    let caches = match inquiry.model.members() {
        1 => "a cache".into(),
        members => format!("{} caches, each", show_count(members as u64)),
    };
    let size = match inquiry.capacity {
        Capacity::Given(bytes) => format!("of {}", show_bytes(bytes)),
        Capacity::Estimated(_) => "of the size at which it evicts as much as the log shows; --config or --capacity gives the real one".into(),
        Capacity::Ample => "with room for everything, since the log shows no eviction".into(),
        Capacity::Example(_) => "of a tenth of the log's objects, which is only an example; --config or --capacity gives the real size".into(),
    };
    let proxy = match inquiry.model.setup.kind {
        _ if is_proxy_given || advice.changes.is_empty() => String::new(),
        Some(proxy) => {
            format!(" The log looks like {}'s; if it is not, pass --proxy.", proxy.name())
        }
        None => " The lines are for nginx, unless you pass --proxy.".into(),
    };
    format!(
        "Savings are shares of all that the origin serves, simulated in {caches} {size}.{proxy}"
    )
}

/// Where the model does not reproduce the log.
fn mismatches(inquiry: &Inquiry) -> Vec<String> {
    let Reproduction { origin, sections, .. } = &inquiry.reproduction;
    let whole = Section {
        name: String::new(),
        logged_fetches: origin.of_proxy().fetches,
        simulated_fetches: origin.simulated.fetches,
    };
    let describe = |section: &Section| {
        let place =
            if section.name.is_empty() { String::new() } else { format!(" for {}", section.name) };
        format!(
            "The simulated proxy makes {} fetches{place} where yours made {}. The difference is unexplained.",
            show_count(section.simulated_fetches),
            show_count(section.logged_fetches)
        )
    };
    let in_all = (whole.error().abs() > MAX_MISMATCH).then_some(&whole);
    let in_sections = sections
        .iter()
        .filter(|own| sections.len() > 1 && own.error().abs() > MAX_SECTION_MISMATCH);
    in_all.into_iter().chain(in_sections.take(3)).map(describe).collect()
}

fn doubts(inquiry: &Inquiry, reading: &Report) -> Vec<String> {
    let model = &inquiry.model;
    let summary = model.spool.summary();
    let mut doubts = Vec::new();
    let held_bytes = inquiry.capacity.bytes().map(|bytes| bytes as f64 * model.members() as f64);
    let fillings = held_bytes.map(|bytes| ratio(inquiry.origin().bytes as f64, bytes));
    let fills_seldom = inquiry.evictions() > 0 && fillings.is_some_and(|own| own < ENOUGH_FILLINGS);
    if summary.requests < ENOUGH_REQUESTS || fills_seldom {
        let fills = fillings
            .map(|own| format!(", which fill the cache {own:.1} times"))
            .unwrap_or_default();
        let requests = show_count(summary.requests);
        doubts.push(format!("The log is short: it has {requests} cacheable requests{fills}. A longer one may say otherwise."));
    }
    if !summary.is_exact {
        doubts.push(
            "Only the first 14 million URLs were followed. The rest are taken as fit to keep."
                .into(),
        );
    }
    if summary.logged.requests == 0 || model.knowledge == Knowledge::Assumed {
        doubts.push(
            "The log's hits do not show what can be kept or for how long, so these savings are upper bounds. \
             Log the cache status to mend that.".into(),
        );
    }
    if inquiry.has_statuses() {
        doubts.extend(mismatches(inquiry));
    }
    if summary.unsized_ranges > summary.lines / 1000 && model.setup.kind != Some(ProxyKind::Squid) {
        doubts.push(format!(
            "{} ranges are of objects whose size is not logged, so the origin may have sent far more bytes, and the \
             room that they take is not simulated. Log the reply's Content-Range.",
            show_count(summary.unsized_ranges)
        ));
    }
    if reading.stripped_queries.lines > 0 {
        doubts.push("Squid logged no query strings, so nothing is known of them. Set `strip_query_terms off`.".into());
    }
    if model.setup.kind == Some(ProxyKind::Varnish)
        && !summary.has_lifetimes
        && summary.with_status(CacheStatus::Hit) > 0
    {
        doubts.push(
            "Varnish logs a stale object as a hit while it is in grace, so the fetches behind those are not counted. \
             Log the reply's Cache-Control to mend that.".into(),
        );
    }
    doubts.extend(model.setup.caveats.iter().cloned());
    doubts
}

impl Findings {
    pub fn new(advice: Advice, inquiry: Inquiry, reading: &Report, is_proxy_given: bool) -> Self {
        let summary = inquiry.model.spool.summary();
        let scored = 1.0 - ratio(inquiry.job.warm_up_requests as f64, summary.requests as f64);
        let scored_ms = scored * summary.duration_ms as f64;
        let mut findings = Self {
            requests: summary.lines,
            capacity: inquiry.capacity,
            members: inquiry.model.members(),
            proxy: inquiry.model.setup.kind.unwrap_or(ProxyKind::Nginx),
            basis: basis(&advice, &inquiry, is_proxy_given),
            doubts: doubts(&inquiry, reading),
            has_statuses: inquiry.has_statuses(),
            is_too_short: summary.requests < MIN_REQUESTS,
            per_month: (scored_ms >= 60_000.0).then(|| MONTH_MS / scored_ms),
            reproduction: inquiry.reproduction,
            advice,
        };
        if !findings.has_statuses {
            findings.reproduction.causes.clear();
            findings.reproduction.sections.clear();
        }
        findings
    }

    pub fn origin(&self) -> Load {
        self.reproduction.origin.of_proxy()
    }

    pub fn origin_sentence(&self) -> String {
        let verb = if self.has_statuses { "served" } else { "would serve" };
        format!(
            "For these {} requests, the origin {verb} {}.",
            show_count(self.requests),
            self.origin()
        )
    }

    pub fn money_per_month(&self, saving: &Saving) -> Option<f64> {
        Some(saving.money? * self.per_month?)
    }

    pub fn show(&self, saving: &Saving) -> String {
        let show = |money: f64, span| {
            format!(
                ", {:.2} {} {span}",
                money.abs(),
                if money < 0.0 { "more spent" } else { "saved" }
            )
        };
        let money = match (self.money_per_month(saving), saving.money) {
            (Some(money), _) => show(money, "a month"),
            (None, Some(money)) => show(money, "over the log"),
            (None, None) => String::new(),
        };
        format!(
            "{} fetches, {} bytes{money}",
            show_change(saving.fetches),
            show_change(saving.bytes)
        )
    }

    /// Why no change is advised.
    pub fn nothing_to_do(&self) -> String {
        match self.is_too_short {
            true => format!(
                "This log is too short to advise on. It takes {MIN_REQUESTS} cacheable requests at least."
            ),
            false => {
                "Nothing is worth changing: no change that is safe to advise saves 1% of that."
                    .into()
            }
        }
    }

    /// Such as "1, 2 and 4".
    pub fn together_places(places: &[usize]) -> String {
        let numbers: Vec<_> = places.iter().map(|place| (place + 1).to_string()).collect();
        match numbers.split_last() {
            Some((last, rest @ [_, ..])) => format!("{} and {last}", rest.join(", ")),
            _ => numbers.concat(),
        }
    }
}

//! The advice in words, as the terminal and the report both give it.

use super::doubts::{doubts, wants_fuller_log};
use crate::{
    advice::{
        Advice, Capacity, Change, Effect, Inquiry, MIN_REQUESTS, Proposal, Saving,
        patch::{Editor, Patch},
    },
    base::{show_bytes, show_change, show_count},
    cache::ratio,
    model::{Load, Reproduction},
    proxy::log_format,
    trace::{ProxyKind, Summary},
};

const MONTH_MS: f64 = 30.0 * 86_400_000.0;

/// How one change is made in the proxy's configuration.
#[derive(Default)]
pub struct Remedy {
    /// A diff against the user's own configuration, or else lines that are safe in any.
    pub lines: String,
    /// Why there is no diff.
    pub refusal: String,
}

pub struct Findings {
    pub advice: Advice,
    /// One for each change.
    pub remedies: Vec<Remedy>,
    pub patch: Option<Patch>,
    pub summary: Summary,
    pub capacity: Capacity,
    pub members: usize,
    /// Without a cache status on every line, it has no causes and no sections.
    pub reproduction: Reproduction,
    /// The proxy that the lines are for.
    pub proxy: ProxyKind,
    pub cdn: Option<&'static str>,
    /// What the figures assume.
    pub basis: String,
    /// Reasons to doubt them.
    pub doubts: Vec<String>,
    /// The lines for a log that would settle some of those.
    pub log_format: Option<String>,
    pub has_statuses: bool,
    /// The times that the scored part of the log fits in 30 days, unless it is too brief to say.
    per_month: Option<f64>,
}

impl Remedy {
    fn of(proposal: &Proposal, editor: Option<&Editor>) -> Self {
        let refused = |reason: &str| Self {
            refusal: format!("No patch is made for this: {reason}."),
            ..Self::default()
        };
        match editor.and_then(|editor| editor.diff_for(proposal)) {
            Some(Ok(diff)) => {
                Self { lines: String::from_utf8_lossy(&diff).into(), ..Self::default() }
            }
            Some(Err(error)) => refused(&format!("{error:#}")),
            None if editor.is_some() && !proposal.refusal.is_empty() => refused(proposal.refusal),
            None => Self { lines: proposal.lines.clone(), ..Self::default() },
        }
    }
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
    };
    let proxy = match (inquiry.model.setup.kind, inquiry.reading.cdn) {
        _ if is_proxy_given || advice.changes.is_empty() => String::new(),
        (_, Some(cdn)) => format!(" The log is {}'s.", cdn.name()),
        (Some(proxy), _) => format!(
            " The log looks like {}'s; --config gives lines for your own configuration.",
            proxy.name()
        ),
        (None, _) => " The advice is for nginx, unless you pass --proxy or --config.".into(),
    };
    format!(
        "Savings are shares of all that the origin serves, simulated in {caches} {size}.{proxy}"
    )
}

impl Findings {
    pub fn new(
        advice: Advice,
        inquiry: Inquiry,
        editor: Option<&Editor>,
        is_proxy_given: bool,
    ) -> Self {
        let summary = inquiry.model.spool.summary();
        let scored = 1.0 - ratio(inquiry.job.warm_up_requests as f64, summary.requests as f64);
        let scored_ms = scored * summary.duration_ms as f64;
        let proposals = || advice.changes.iter().map(|change| &change.proposal);
        let wants_fuller_log =
            wants_fuller_log(&inquiry) || proposals().any(|own| own.wants_fuller_log);
        let mut findings = Self {
            remedies: proposals().map(|proposal| Remedy::of(proposal, editor)).collect(),
            patch: None,
            summary: summary.clone(),
            capacity: inquiry.capacity,
            members: inquiry.model.members(),
            proxy: inquiry.proxy(),
            cdn: inquiry.reading.cdn.map(|cdn| cdn.name()),
            basis: basis(&advice, &inquiry, is_proxy_given),
            doubts: doubts(&inquiry),
            log_format: log_format(inquiry.proxy()).filter(|_| wants_fuller_log),
            has_statuses: inquiry.has_statuses(),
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

    pub fn changes(&self) -> impl Iterator<Item = (&Change, &Remedy)> {
        self.advice.changes.iter().zip(&self.remedies)
    }

    pub fn show_saving(&self, change: &Change) -> String {
        match (&change.saving, &change.proposal.effect) {
            (None, _) => "the saving is not known".into(),
            (Some(saving), Effect::AtMost(_)) => format!("at most {}", self.show(saving)),
            (Some(saving), _) => self.show(saving),
        }
    }

    pub fn origin(&self) -> Load {
        self.reproduction.origin.of_proxy()
    }

    pub fn origin_sentence(&self) -> String {
        let verb = if self.has_statuses { "served" } else { "would serve" };
        format!(
            "For these {} requests, the origin {verb} {}.",
            show_count(self.summary.lines),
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
        match self.summary.lines < MIN_REQUESTS {
            true => format!(
                "This log is too short to advise on. It takes {MIN_REQUESTS} requests at least."
            ),
            false => {
                "Nothing is worth changing: no change that the log speaks for saves 1% of that."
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

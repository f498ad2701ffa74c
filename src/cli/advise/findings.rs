//! The advice in words, as the terminal and the report both give it.

use crate::{
    advice::{Advice, Capacity, MIN_REQUESTS, Options, Saving, Traffic},
    base::{show_bytes, show_change, show_count},
    cache::ratio,
    trace::{Amount, ProxyKind, Report},
};

/// With fewer requests than this, or fewer fillings of the cache, a policy has had no time to tell.
const ENOUGH_REQUESTS: usize = 10_000;
const ENOUGH_FILLINGS: f64 = 3.0;
/// The share by which the simulated proxy may differ from the real one without a warning.
const MAX_MISMATCH: f64 = 0.05;
const MONTH_MS: f64 = 30.0 * 86_400_000.0;

pub struct Findings {
    pub advice: Advice,
    pub requests: u64,
    /// The proxy that the lines are for.
    pub proxy: ProxyKind,
    /// What the figures assume.
    pub basis: String,
    /// Reasons to doubt them.
    pub doubts: Vec<String>,
    is_too_short: bool,
    /// The times that the scored part of the log fits in 30 days, unless it is too brief to say.
    per_month: Option<f64>,
}

pub fn show_amount(Amount { lines, bytes }: Amount) -> String {
    format!(
        "{} fetches and {}",
        show_count(lines),
        show_bytes(u64::try_from(bytes).unwrap_or(u64::MAX))
    )
}

fn basis(advice: &Advice, options: &Options, is_proxy_given: bool) -> String {
    let size = match advice.capacity {
        Capacity::Given(bytes) => show_bytes(bytes),
        Capacity::Estimated(_) => {
            "the size at which it misses as often as yours; --capacity gives the real one".into()
        }
        Capacity::Example(_) => {
            "a tenth of the log's objects, which is only an example; --capacity gives the real size"
                .into()
        }
    };
    let proxy = match options.proxy {
        _ if is_proxy_given || advice.changes.is_empty() => String::new(),
        Some(proxy) => {
            format!(" The log looks like {}'s; if it is not, pass --proxy.", proxy.name())
        }
        None => " The lines are for nginx, unless you pass --proxy.".into(),
    };
    format!(
        "Savings are shares of all that the origin serves, simulated against a stock LRU proxy of {size}.{proxy}"
    )
}

fn doubts(advice: &Advice, traffic: &Traffic, reading: &Report, options: &Options) -> Vec<String> {
    let fillings = ratio(advice.simulated.bytes as f64, advice.capacity.bytes() as f64);
    let is_short = traffic.requests.len() < ENOUGH_REQUESTS || fillings < ENOUGH_FILLINGS;
    let mismatch = advice.logged.filter(|logged| {
        options.warm_up_requests == 0
            && traffic.knows_lifetimes()
            && ratio(logged.lines.abs_diff(advice.simulated.lines) as f64, logged.lines as f64)
                > MAX_MISMATCH
    });
    let doubts = [
        is_short.then(|| format!(
            "The log is short: it has {} cacheable requests, which fill the cache {fillings:.1} times. A longer one may say otherwise.",
            show_count(traffic.requests.len() as u64)
        )),
        traffic.is_cut.then(|| format!("Only the first {} requests were used.", show_count(traffic.requests.len() as u64))),
        (!traffic.knows_lifetimes()).then(|| {
            "The log's hits do not show what can be kept or for how long, so these savings are upper bounds. \
             Log the cache status to mend that.".into()
        }),
        mismatch.map(|logged| format!(
            "The simulated proxy makes {} fetches where yours made {}. Yours may have another size or policy, or miss for reasons that the log does not show.",
            show_count(advice.simulated.lines),
            show_count(logged.lines)
        )),
        (reading.stripped_queries.lines > 0).then(|| {
            "Squid logged no query strings, so nothing is known of them. Set `strip_query_terms off`.".into()
        }),
        (options.proxy == Some(ProxyKind::Varnish)).then(|| {
            "Varnish logs a stale object as a hit while it is in grace, so the fetches behind those are not counted.".into()
        }),
    ];
    doubts.into_iter().flatten().collect()
}

impl Findings {
    pub fn new(
        advice: Advice,
        traffic: &Traffic,
        reading: &Report,
        options: &Options,
        is_proxy_given: bool,
    ) -> Self {
        let scored_ms = traffic.duration_ms_from(options.warm_up_requests);
        Self {
            requests: traffic.requests.len() as u64 + options.others.lines,
            proxy: options.proxy.unwrap_or(ProxyKind::Nginx),
            basis: basis(&advice, options, is_proxy_given),
            doubts: doubts(&advice, traffic, reading, options),
            is_too_short: traffic.requests.len() < MIN_REQUESTS,
            per_month: (scored_ms >= 60_000).then(|| MONTH_MS / scored_ms as f64),
            advice,
        }
    }

    pub fn origin(&self) -> Amount {
        self.advice.logged.unwrap_or(self.advice.simulated)
    }

    pub fn origin_sentence(&self) -> String {
        let verb = if self.advice.logged.is_some() { "served" } else { "would serve" };
        format!(
            "For these {} requests, the origin {verb} {}.",
            show_count(self.requests),
            show_amount(self.origin())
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

//! Finds the query parameters that split one object into many.
//!
//! URLs that differ only in such a parameter have one size. Those that differ in a page number or an
//! image's width do not. A version may keep the size, but its values follow each other in time.

mod merges;
mod names;
mod sample;

use std::io;

use foldhash::HashMap;

use crate::{
    advice::{
        inquiry::Inquiry,
        proposal::{Effect, Proposal},
        terms::{self, Term},
    },
    base::{show_count, show_ratio},
    cache::ratio,
    proxy::{Edit, KeyRules},
    trace::ProxyKind,
};
use merges::{Merges, Trial, are_telling};
use sample::{Names, Sample, members};

/// Two parameters are one change if this share of the URLs that have either have both.
const TOGETHER: f64 = 0.7;
/// A value this long could be a signature.
const SECRET_LENGTH: usize = 16;
const SAME_SIZE_CONDITION: &str =
    "The origin must ignore it. Equal sizes do not prove equal content.";
const SECRET_CONDITION: &str = "It may be a signature or a token. If so, it must be checked before the cache, \
    or anyone gets the object without it.";

/// The most candidates that can be ignored at once, with no merge that the sizes speak against.
fn harmless(sample: &Sample, inquiry: &Inquiry) -> Names {
    let trial = |ignored| Trial::of(sample, &inquiry.facts, ignored);
    let all = (0..sample.candidates.len()).fold(0, |names, name| names | 1 << name);
    // Parameters that come together show nothing until all of them are ignored, so this starts from all.
    let mut ignored: Names = all;
    loop {
        let trial = trial(ignored);
        let rate = |name: &usize| trial.by_name[*name].conflict_rate();
        let refuted = members(ignored).filter(|&name| trial.refutes(&trial.by_name[name]));
        let unproven = || {
            members(ignored & !sample.tracking_tags())
                .find(|&name| !trial.supports(&trial.by_name[name]))
        };
        match refuted.max_by(|a, b| rate(a).total_cmp(&rate(b))).or_else(unproven) {
            Some(name) => ignored &= !(1 << name),
            None => break,
        }
    }
    // A parameter may have been blamed for another's conflicts, so each is tried again.
    for name in members(all & !ignored) {
        let (more, trial) = (ignored | 1 << name, trial(ignored | 1 << name));
        let is_sound = |name: usize| {
            trial.supports(&trial.by_name[name])
                || sample.tracking_tags() & 1 << name != 0 && !trial.refutes(&trial.by_name[name])
        };
        if members(more).all(is_sound) {
            ignored = more;
        }
    }
    ignored
}

/// How the requests for one object use a parameter's values.
#[derive(Default)]
struct Usage {
    requests: f64,
    /// Requests with a value that the object has had before, and those with the same as its last request's.
    repeats: f64,
    runs: f64,
    /// The runs that the same values would make in a random order.
    runs_by_chance: f64,
}

impl Usage {
    fn of(sample: &Sample, inquiry: &Inquiry, ignored: Names, name: usize) -> Self {
        let (mut objects, mut values) =
            (HashMap::default(), HashMap::<(usize, u64), f64>::default());
        let mut uses = HashMap::default();
        for (url, value) in sample.urls.iter().filter_map(|url| Some((url, url.value(name)?))) {
            let next = objects.len();
            let object = *objects.entry((url.path, url.key_without(ignored))).or_insert(next);
            *values.entry((object, value)).or_default() +=
                f64::from(inquiry.facts.objects[url.object].requests);
            uses.insert(url.object as u32, (object, value));
        }
        let (mut usage, mut last, mut requests) =
            (Self::default(), vec![0; objects.len()], vec![0.0; objects.len()]);
        for &(object, value) in sample.requests.iter().filter_map(|object| uses.get(object)) {
            usage.runs += f64::from(std::mem::replace(&mut last[object], value) == value);
            requests[object] += 1.0;
        }
        for ((object, _), count) in values {
            usage.requests += count;
            usage.repeats += count - 1.0;
            usage.runs_by_chance += count * (count - 1.0) / requests[object];
        }
        usage
    }

    fn is_mostly_once(&self) -> bool {
        self.repeats < 0.3 * self.requests
    }

    /// One value is used for a while, and then the next.
    fn is_like_a_version(&self) -> bool {
        !self.is_mostly_once()
            && self.runs - self.runs_by_chance > 0.4 * (self.repeats - self.runs_by_chance)
    }
}

/// Splits parameters into those that come together.
fn companions(sample: &Sample, mut names: Names) -> Vec<Names> {
    let mut groups = Vec::new();
    while let Some(first) = members(names).next() {
        let comes_along = |&other: &usize| {
            let pair = 1 << first | 1 << other;
            let count = |test: &dyn Fn(Names) -> bool| {
                sample.urls.iter().filter(|url| test(url.names() & pair)).count() as f64
            };
            count(&|own| own == pair) >= TOGETHER * count(&|own| own != 0)
        };
        let group =
            members(names).filter(comes_along).fold(1 << first, |group, name| group | 1 << name);
        names &= !group;
        groups.push(group);
    }
    groups
}

fn agreement(merges: &Merges) -> String {
    format!(
        "Of {} pairs that were compared, on {} paths, {} have the same size.",
        show_count(merges.count),
        show_count(merges.paths() as u64),
        show_ratio(1.0 - ratio(merges.conflicts as f64, merges.count as f64))
    )
}

/// A change to the keys, with all but its words.
fn rekeying(inquiry: &Inquiry, rules: KeyRules) -> Proposal {
    let place = match inquiry.proxy() {
        ProxyKind::Squid => "with a Store-ID helper, which `evictd store-id` can be".into(),
        ProxyKind::Nginx => "in each cache key that you have, keeping its other parts".into(),
        ProxyKind::Varnish => "where your VCL builds the hash".into(),
        ProxyKind::Apache => "in a RewriteRule, with `CacheQuickHandler off`".into(),
        ProxyKind::Cdn => format!("in {}", terms::at(inquiry.reading.cdn, Term::Key)),
    };
    Proposal {
        how: format!(
            "Do this {place}. Keep redirects out of the cache where the keys merge, or one may lead to itself."
        ),
        effect: Effect::of(move |model, _, _| model.apply_key_rules(&rules)),
        ..Proposal::default()
    }
}

fn ignoring(inquiry: &Inquiry, sample: &Sample, trial: &Trial, group: Names) -> Option<Proposal> {
    let commonest = members(group).next()?;
    let each = members(group).map(|name| &sample.candidates[name]);
    let are_tags = group & !sample.tracking_tags() == 0;
    let is_named_secret = !are_tags && each.clone().any(|own| names::may_be_secret(&own.name));
    let is_long = each.clone().any(|own| own.longest_value > SECRET_LENGTH);
    let mut names: Vec<_> = each.map(|own| own.name.clone()).collect();
    names.sort();
    // A URL that gets the same reply with no query at all needs no token.
    let is_optional = are_tags || trial.by_name[commonest].has_bare_twin();
    let may_grant_access = is_named_secret || is_long && !is_optional;
    let doubt = if is_named_secret || is_long { SECRET_CONDITION } else { SAME_SIZE_CONDITION };
    Some(Proposal {
        kind: "ignore_param",
        subject: names.join(","),
        title: format!("Leave {} out of the cache key", names.join(", ")),
        evidence: format!(
            "{} URLs have {}. {}",
            show_count(sample.candidates[commonest].urls),
            sample.candidates[commonest].name,
            agreement(&trial.by_name[commonest])
        ),
        condition: if are_tags { "" } else { doubt }.into(),
        refusal: "without its signature in the key, a private file would be served to anyone",
        edit: (!may_grant_access).then(|| Edit::IgnoreParams(names.clone())),
        ..rekeying(inquiry, KeyRules { ignored_params: names, ..KeyRules::default() })
    })
}

fn sorting(inquiry: &Inquiry, sample: &Sample) -> Option<Proposal> {
    let trial = Trial::of(sample, &inquiry.facts, 0);
    let (names, _) =
        sample.unsorted.iter().max_by(|a, b| a.1.cmp(b.1).then_with(|| b.0.cmp(a.0)))?;
    trial.supports(&trial.reordered).then(|| Proposal {
        kind: "sort_params",
        subject: names.join(","),
        title: "Sort query parameters in the cache key".into(),
        evidence: format!(
            "URLs differ only in the order of their parameters. {}",
            agreement(&trial.reordered)
        ),
        condition: "The origin must not care about their order.".into(),
        edit: Some(Edit::SortParams),
        ..rekeying(inquiry, KeyRules { sorts_params: true, ..KeyRules::default() })
    })
}

pub fn proposals(inquiry: &Inquiry) -> io::Result<Vec<Proposal>> {
    let sample = Sample::of(inquiry)?;
    let harmless = harmless(&sample, inquiry);
    let trial = Trial::of(&sample, &inquiry.facts, harmless);
    let has_telling_sizes =
        are_telling(inquiry.model.spool.objects().iter().take(1 << 20).map(|own| own.bytes as f32));
    let is_proven = |&name: &usize| {
        let (merges, usage) = (&trial.by_name[name], Usage::of(&sample, inquiry, harmless, name));
        // Map tiles on one path may all have one size. But their values repeat, and the parameter
        // is never absent.
        let is_no_selector = merges.has_bare_twin() || usage.is_mostly_once();
        !usage.is_like_a_version()
            && (merges.has_telling_sizes() || has_telling_sizes && is_no_selector)
    };
    let tags = harmless & sample.tracking_tags();
    let others =
        members(harmless & !tags).filter(is_proven).fold(0, |names, name| names | 1 << name);
    let groups = companions(&sample, others).into_iter().chain([tags]);
    let each = groups.filter_map(|group| ignoring(inquiry, &sample, &trial, group));
    Ok(each.chain(sorting(inquiry, &sample)).collect())
}

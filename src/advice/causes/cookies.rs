//! Cookies that keep replies out of the cache, though every user gets the same.

use std::io;

use foldhash::HashMap;

use crate::{
    advice::{
        facts::ObjectFacts,
        inquiry::Inquiry,
        proposal::{Effect, Proposal},
        terms::{self, Term},
    },
    base::show_count,
    cache::Cause,
    model::Lifetime,
    proxy::Edit,
    trace::ProxyKind,
};

/// The share of an object's replies that may differ in size from the one before.
const MAX_CHANGED: f64 = 0.02;
/// For a reply that has never been stored, and states no lifetime.
const ASSUMED_LIFETIME_MS: u32 = 600_000;

fn is_same_for_all(facts: &ObjectFacts) -> bool {
    !facts.may_be_private
        && f64::from(facts.size_changes) <= MAX_CHANGED * f64::from(facts.requests)
}

/// The families of objects in which the same URL is a hit for some clients, and is passed for others.
fn mixed_families(inquiry: &Inquiry) -> HashMap<u32, u64> {
    let mut passes: HashMap<u32, [u64; 2]> = HashMap::default();
    for (object, facts) in inquiry.model.spool.objects().iter().zip(&inquiry.facts.objects) {
        if facts.passes > 0 {
            let [all, needless] = passes.entry(object.family()).or_default();
            *all += u64::from(facts.passes);
            if facts.was_cacheable && is_same_for_all(facts) {
                *needless += u64::from(facts.passes);
            }
        }
    }
    let mixed = passes.into_iter().filter(|(_, [all, needless])| 2 * needless > *all);
    mixed.map(|(family, [_, needless])| (family, needless)).collect()
}

fn in_requests(inquiry: &Inquiry) -> Option<Proposal> {
    let passed = inquiry.load_of(Cause::Bypassed);
    let counts = &inquiry.facts.counts;
    let logs_cookies = counts.with_cookie > 0;
    if !inquiry.matters(passed) || logs_cookies && 2 * counts.passed_with_cookie < passed.fetches {
        return None;
    }
    let families = mixed_families(inquiry);
    let needless: u64 = families.values().sum();
    let place = match inquiry.proxy() {
        ProxyKind::Varnish => "Take those cookies out of the request in vcl_recv, since the built-in VCL passes any request that has one.".into(),
        ProxyKind::Nginx => "Have proxy_cache_bypass and proxy_no_cache test your session's cookie, and not $http_cookie.".into(),
        ProxyKind::Squid => "Have `cache deny` test your session's cookie, and not any cookie.".into(),
        ProxyKind::Apache => "Set `no-cache` only where your session's cookie is sent, and not for any cookie.".into(),
        ProxyKind::Cdn => format!("Name only your session's cookie in {}.", terms::at(inquiry.reading.cdn, Term::Cookies)),
    };
    let doubt = "The log does not show that cookies are the reason. They usually are.";
    (needless > 0).then(|| Proposal {
        kind: "cookies",
        subject: "Cookie".into(),
        title: "Stop passing requests for cookies that do not matter".into(),
        evidence: format!("{} requests were passed for URLs that other clients get from the cache, at the same size.", show_count(needless)),
        condition: "Those clients must have only cookies that the origin ignores, such as those of analytics.".into(),
        warning: if logs_cookies { "" } else { doubt }.into(),
        how: place,
        edit: Some(Edit::StripAnalyticsCookies),
        effect: Effect::of(move |model, _, facts| {
            let objects = model.spool.objects();
            for ((entry, object), facts) in model.entries_mut().iter_mut().zip(objects).zip(&facts.objects) {
                if facts.passes > 0 && is_same_for_all(facts) && families.contains_key(&object.family()) {
                    entry.is_forced = true;
                    if entry.lifetime == Lifetime::NeverKept {
                        entry.lifetime = Lifetime::Endless;
                    }
                }
            }
            Ok(())
        }),
        wants_fuller_log: !logs_cookies,
        ..Proposal::default()
    })
}

fn in_replies(inquiry: &Inquiry) -> Option<Proposal> {
    let load = inquiry.load_of(Cause::SetCookie);
    inquiry.matters(load).then(|| Proposal {
        kind: "cookies",
        subject: "Set-Cookie".into(),
        title: "Set no cookie in replies that could be cached".into(),
        evidence: format!(
            "{} replies were not stored because they set a cookie.",
            show_count(load.fetches)
        ),
        condition: "Those replies must be the same for every user, but for the cookie.".into(),
        how: "Have the origin set the cookie from a script, or in a reply that is never cached."
            .into(),
        effect: Effect::of(|model, _, facts| {
            model.setup.stores_cookies = true;
            for (entry, facts) in model.entries_mut().iter_mut().zip(&facts.objects) {
                if facts.has_users
                    && facts.was_cacheable
                    && !entry.has_stated_lifetime
                    && entry.lifetime == Lifetime::NeverKept
                {
                    entry.lifetime = Lifetime::Ms(ASSUMED_LIFETIME_MS);
                }
            }
            Ok(())
        }),
        ..Proposal::default()
    })
}

pub fn proposals(inquiry: &Inquiry) -> io::Result<Vec<Proposal>> {
    Ok(in_requests(inquiry).into_iter().chain(in_replies(inquiry)).collect())
}

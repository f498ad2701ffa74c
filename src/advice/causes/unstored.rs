//! Replies that are asked for again and again, and never stored.

use std::io;

use super::sections::{ScopeEvidence, has_private_word, sound_scopes};
use crate::{
    advice::{
        facts::ObjectFacts,
        inquiry::Inquiry,
        proposal::{Effect, Proposal},
        scope::Scope,
    },
    base::{show_count, show_seconds},
    cache::Cause,
    model::{Knowledge, Lifetime},
    trace::ProxyKind,
};

const NEW_LIFETIME_S: u32 = 600;
/// What is taken for a proxy that stores nothing, whose replies' lifetimes are not known.
const ASSUMED_LIFETIME_S: u32 = 300;

fn evidence_of(facts: &ObjectFacts, is_too_large: bool) -> ScopeEvidence {
    let requests = u64::from(facts.requests);
    let may_be_private = facts.may_be_private || facts.has_users && facts.is_never_kept;
    let case = ScopeEvidence { may_be_private, ..ScopeEvidence::default() };
    if is_too_large {
        case
    } else if facts.is_never_kept {
        ScopeEvidence {
            wasted: requests.saturating_sub(1),
            changed: facts.size_changes.into(),
            affected: requests,
            ..case
        }
    } else {
        ScopeEvidence { unaffected: if facts.was_hit { requests } else { 0 }, ..case }
    }
}

/// Stores the objects that were never kept, of those that `is_meant` picks.
fn storing(
    seconds: u32,
    is_meant: impl Fn(&[u8], &ObjectFacts) -> bool + Send + Sync + 'static,
) -> Effect {
    Effect::of(move |model, _, facts| {
        let spool = model.spool;
        let entries = model.entries_mut();
        spool.for_each_key(|object, key| {
            let facts = &facts.objects[object];
            if facts.requests > 0 && facts.is_never_kept && is_meant(key, facts) {
                entries[object].lifetime = Lifetime::Ms(seconds * 1000);
                entries[object].is_forced = true;
            }
        })
    })
}

fn in_scope(inquiry: &Inquiry, scope: Scope, case: &ScopeEvidence) -> Proposal {
    let logs_headers = inquiry.model.spool.summary().has_lifetimes;
    let reasons = "The usual reasons are Set-Cookie, Cache-Control, and a rule of yours that bypasses the cache. The log does not show which.";
    Proposal {
        kind: "uncacheable",
        subject: scope.to_string(),
        title: format!("Cache {scope} for {}", show_seconds(NEW_LIFETIME_S)),
        evidence: format!(
            "It was asked for again {} times and never served from the cache. {} came back at the same size.",
            show_count(case.wasted),
            case.unchanged()
        ),
        condition: "Every user must get the same reply, which a log cannot prove.".into(),
        warning: if logs_headers { "" } else { reasons }.into(),
        how: format!(
            "Have the origin send `Cache-Control: public, max-age={NEW_LIFETIME_S}` for it, and no Set-Cookie. Take out any rule that bypasses the cache there."
        ),
        refusal: "overruling a refusal to store could share one user's page",
        effect: storing(NEW_LIFETIME_S, move |key, _| scope.contains(key)),
        wants_fuller_log: !logs_headers,
        ..Proposal::default()
    }
}

fn nothing_at_all(inquiry: &Inquiry) -> Proposal {
    let checks = match inquiry.proxy() {
        ProxyKind::Nginx => {
            "that proxy_buffering is on, that proxy_cache_valid or the origin gives a lifetime, and that nothing bypasses the cache"
        }
        ProxyKind::Squid => {
            "that no `cache deny` matches, that maximum_object_size is large enough, and that the origin gives a lifetime"
        }
        ProxyKind::Varnish => {
            "that vcl_recv does not pass, which it does for any cookie, and that the origin gives a lifetime"
        }
        ProxyKind::Apache => {
            "that `CacheEnable disk` covers these paths, that CacheMaxFileSize is large enough, and that the origin gives a lifetime"
        }
        ProxyKind::Cdn => {
            "that caching is on for these paths, and that the origin gives a lifetime"
        }
    };
    Proposal {
        kind: "stores_nothing",
        title: "Find out why nothing is stored".into(),
        evidence: format!(
            "URLs were asked for again {} times, and not one request was a hit.",
            show_count(inquiry.load_of(Cause::Uncacheable).fetches)
        ),
        condition: "The replies must be fit to share.".into(),
        warning: format!("The saving is for a lifetime of {}.", show_seconds(ASSUMED_LIFETIME_S)),
        how: format!(
            "Check {checks}. A reply with Set-Cookie or `Cache-Control: private` is not stored either."
        ),
        effect: storing(ASSUMED_LIFETIME_S, |key, facts| {
            !facts.may_be_private && !has_private_word(key)
        }),
        wants_fuller_log: !inquiry.model.spool.summary().has_lifetimes,
        ..Proposal::default()
    }
}

pub fn proposals(inquiry: &Inquiry) -> io::Result<Vec<Proposal>> {
    if inquiry.model.knowledge == Knowledge::NothingStored {
        return Ok(vec![nothing_at_all(inquiry)]);
    }
    let size_limit = super::storage::size_limit(inquiry);
    let objects = inquiry.model.spool.objects();
    let scopes = sound_scopes(inquiry, |object, facts| {
        evidence_of(facts, objects[object].bytes > size_limit)
    })?;
    Ok(scopes.into_iter().map(|(scope, case)| in_scope(inquiry, scope, &case)).collect())
}

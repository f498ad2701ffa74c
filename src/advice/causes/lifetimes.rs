//! Copies that expire, and come back unchanged.

use std::io;

use super::sections::{ScopeEvidence, sound_scopes};
use crate::{
    advice::{
        facts::ObjectFacts,
        inquiry::Inquiry,
        proposal::{Effect, Proposal},
        scope::Scope,
    },
    base::{show_count, show_seconds},
    cache::ratio,
    model::Lifetime,
    proxy::Edit,
};

const LIFETIMES_S: [u32; 6] = [60, 600, 3600, 6 * 3600, 86_400, 7 * 86_400];
/// No more than this is proposed merely because the log is long.
const AMPLE_S: u32 = 3600;

fn evidence_of(inquiry: &Inquiry, object: usize, facts: &ObjectFacts) -> ScopeEvidence {
    let lifetime = inquiry.model.catalog.entry(object as u32).lifetime;
    let requests = u64::from(facts.requests);
    let is_lasting = facts.was_hit && lifetime == Lifetime::Endless;
    match (facts.expiries, lifetime) {
        // A reply that must be checked each time may be one user's, and is left as it is.
        (_, Lifetime::NeverFresh) => ScopeEvidence::default(),
        (1.., _) => ScopeEvidence {
            wasted: facts.expiries.into(),
            changed: facts.changed_expiries.into(),
            affected: requests,
            may_be_private: facts.may_be_private,
            log_lifetimes: match lifetime {
                Lifetime::Ms(ms) => ((f64::from(ms) / 1e3).ln(), 1),
                _ => (0.0, 0),
            },
            ..ScopeEvidence::default()
        },
        _ if is_lasting || facts.is_never_kept => {
            ScopeEvidence { unaffected: requests.saturating_sub(1), ..ScopeEvidence::default() }
        }
        _ => ScopeEvidence::default(),
    }
}

/// At least six times the present one, and as long as the log can vouch for.
fn longer_lifetime(now_s: u32, log_ms: u64) -> Option<u32> {
    let least = LIFETIMES_S.into_iter().find(|&longer| longer / 6 >= now_s)?;
    let is_vouched_for = |&seconds: &u32| seconds <= AMPLE_S && 1600 * u64::from(seconds) <= log_ms;
    LIFETIMES_S.into_iter().filter(is_vouched_for).chain([least]).max()
}

fn effect(scope: Scope, seconds: u32) -> Effect {
    Effect::of(move |model, _, facts| {
        let spool = model.spool;
        let entries = model.entries_mut();
        spool.for_each_key(|object, key| {
            let entry = &mut entries[object];
            let is_shorter = match entry.lifetime {
                Lifetime::Ms(ms) => ms / 1000 < seconds,
                Lifetime::Endless => facts.objects[object].expiries > 0,
                Lifetime::NeverKept => !facts.objects[object].is_never_kept,
                Lifetime::NeverFresh => false,
            };
            if is_shorter && scope.contains(key) {
                entry.lifetime = Lifetime::Ms(seconds.saturating_mul(1000));
                entry.has_new_lifetime = true;
            }
        })
    })
}

pub fn proposals(inquiry: &Inquiry) -> io::Result<Vec<Proposal>> {
    let has_etags = inquiry.facts.counts.with_etag > 0;
    let propose = |(scope, case): (Scope, ScopeEvidence)| {
        let (sum, count) = case.log_lifetimes;
        let now_s = ratio(sum, count as f64).exp().round() as u32;
        let seconds = longer_lifetime(now_s, inquiry.model.spool.summary().duration_ms)?;
        let longer = show_seconds(seconds);
        let after =
            if count > 0 { format!(" after about {}", show_seconds(now_s)) } else { String::new() };
        let unchanged = if has_etags { "unchanged" } else { "at the same size" };
        let unseen = "A change that keeps the size is not in the log. The ETag would show it.";
        Some(Proposal {
            kind: "lifetime",
            subject: scope.to_string(),
            title: format!("Keep {scope} fresh for {longer}"),
            evidence: format!(
                "Its copies expired {} times{after}, and {} came back {unchanged}.",
                show_count(case.wasted),
                case.unchanged()
            ),
            condition: format!("A copy that is {longer} old must be good enough."),
            warning: if has_etags { "" } else { unseen }.into(),
            how: format!("Have the origin send `Cache-Control: s-maxage={seconds}` for it."),
            edit: Some(Edit::Lifetime {
                host: scope.host.clone(),
                paths: scope.pattern(),
                seconds,
            }),
            effect: effect(scope, seconds),
            wants_fuller_log: !has_etags,
            ..Proposal::default()
        })
    };
    let scopes = sound_scopes(inquiry, |object, facts| evidence_of(inquiry, object, facts))?;
    Ok(scopes.into_iter().filter_map(propose).collect())
}

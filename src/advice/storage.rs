//! The changes to how much is stored, and to which objects deserve it.

use super::{
    inquiry::{Candidate, Capacity, Inquiry},
    setting::Setting,
};
use crate::{
    base::{show_bytes, show_count, show_ratio},
    cache::ratio,
    proxy::squid::ReplacementPolicy,
    trace::ProxyKind,
};

const MAX_SIZE_LIMITS: usize = 4;

/// The size above which Squid stores nothing, as it does at its `maximum_object_size`.
pub fn size_limit(Inquiry { model, facts, .. }: &Inquiry) -> u64 {
    if model.setup.is_configured || model.setup.kind != Some(ProxyKind::Squid) {
        return model.setup.rules[0].max_object_bytes;
    }
    let objects = model.spool.objects().iter().zip(&facts.objects);
    let kept = objects.filter(|(_, facts)| facts.was_hit || facts.expiries > 0);
    kept.map(|(object, _)| object.bytes).max().unwrap_or(u64::MAX)
}

fn raised_limit(inquiry: &Inquiry) -> Option<Candidate> {
    let from = size_limit(inquiry);
    let sizes = from.saturating_add(1)..inquiry.job.config.capacity_bytes / 2;
    let objects = inquiry.model.spool.objects().iter().zip(&inquiry.facts.objects);
    let refused = objects.filter(|(object, facts)| {
        sizes.contains(&object.bytes) && facts.was_cacheable && !facts.was_hit
    });
    let repeats: u64 = refused.clone().map(|(_, facts)| u64::from(facts.requests) - 1).sum();
    let largest = refused.map(|(object, _)| object.bytes).max()?;
    let doubt = "The log does not show that their size is what kept them out.";
    Some(Candidate {
        setting: Setting::RaiseSizeLimit { from, to: (largest + 4096).next_multiple_of(1 << 20) },
        evidence: format!(
            "No object above {} was ever a hit, and such objects were asked for again {} times.",
            show_bytes(from),
            show_count(repeats)
        ),
        warning: if inquiry.model.setup.is_configured { "" } else { doubt }.into(),
    })
}

/// Limits of one digit and some zeros, which a pattern on `Content-Length` can test.
fn lower_limits(inquiry: &Inquiry) -> impl Iterator<Item = Candidate> {
    let spool = inquiry.model.spool;
    let summary = spool.summary();
    let highest = summary.largest_bytes.min(inquiry.job.config.capacity_bytes / 4);
    let limits = (4..15).rev().flat_map(|zeros| [3, 1].map(|digit| digit * 10u64.pow(zeros)));
    limits.filter(move |&limit| limit <= highest).take(MAX_SIZE_LIMITS).map(move |limit| {
        let large = spool.objects().iter().filter(|object| object.bytes >= limit);
        let bytes: f64 = large.clone().map(|object| object.bytes as f64).sum();
        let evidence = format!(
            "Such objects are {} of the URLs, and {} of their bytes.",
            show_ratio(ratio(large.count() as f64, summary.objects as f64)),
            show_ratio(ratio(bytes, summary.distinct_bytes as f64))
        );
        Candidate { setting: Setting::LowerSizeLimit(limit), evidence, warning: String::new() }
    })
}

pub fn candidates(inquiry: &Inquiry) -> Vec<Candidate> {
    let mut candidates: Vec<_> = raised_limit(inquiry).into_iter().collect();
    if inquiry.evictions() == 0 {
        return candidates;
    }
    let setup = &inquiry.model.setup;
    let evicted = format!(
        "{} fetches are for objects that had been evicted.",
        show_count(inquiry.evictions())
    );
    let mut add = |setting, evidence: &str| {
        candidates.push(Candidate { setting, evidence: evidence.into(), warning: String::new() });
    };
    add(Setting::Steer, &evicted);
    let is_known = matches!(inquiry.capacity, Capacity::Given(_));
    add(
        Setting::Capacity { bytes: inquiry.job.config.capacity_bytes.saturating_mul(2), is_known },
        &evicted,
    );
    match setup.kind {
        Some(ProxyKind::Squid) => {
            for policy in
                ReplacementPolicy::ALL.into_iter().filter(|own| own.choice() != setup.policy)
            {
                add(Setting::ProxyPolicy(policy), &evicted);
            }
        }
        Some(ProxyKind::Nginx) | None => {
            let objects = &inquiry.facts.objects;
            let once = objects.iter().filter(|object| object.requests == 1).count();
            let once = show_ratio(ratio(once as f64, objects.len() as f64));
            let evidence = format!("{once} of the URLs are asked for once, and push others out.");
            for more in [1, 2] {
                add(Setting::MinUses(setup.min_uses + more), &evidence);
            }
        }
        Some(ProxyKind::Varnish | ProxyKind::Cdn) => {}
    }
    candidates.extend(lower_limits(inquiry));
    candidates
}

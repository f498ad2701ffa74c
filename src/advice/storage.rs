//! The changes to how much is stored, and to which objects deserve it.

use super::{
    Candidate, Evidence,
    setting::{HeapPolicy, Setting},
};
use crate::{
    base::{show_bytes, show_count, show_ratio},
    cache::ratio,
    trace::ProxyKind,
};

const MAX_SIZE_LIMITS: usize = 4;

/// The size above which Squid seems to store nothing, as it does at its `maximum_object_size`.
pub fn size_limit_seen(Evidence { traffic, facts, options, .. }: &Evidence) -> f32 {
    let sized = || traffic.objects.iter().map(|object| object.bytes).zip(&facts.objects);
    let kept = sized().filter(|(_, facts)| facts.was_hit || facts.expiries > 0);
    let largest = kept.map(|(bytes, _)| bytes).fold(0.0, f32::max);
    match options.proxy == Some(ProxyKind::Squid) && largest > 0.0 {
        true => largest,
        false => f32::INFINITY,
    }
}

fn raised_limit(evidence: &Evidence, from: f32, capacity_bytes: u64) -> Option<Candidate> {
    let Evidence { traffic, facts, .. } = evidence;
    let is_refused = |&object: &usize| {
        let (own, bytes) = (&facts.objects[object], traffic.objects[object].bytes);
        bytes > from
            && bytes < capacity_bytes as f32 / 2.0
            && own.was_cacheable
            && own.is_never_kept(traffic.lifetime(object))
    };
    let refused = (0..traffic.objects.len()).filter(is_refused);
    let repeats: u64 =
        refused.clone().map(|object| u64::from(facts.objects[object].requests) - 1).sum();
    let largest = refused.map(|object| traffic.objects[object].bytes as u64).max()?;
    Some(Candidate {
        setting: Setting::RaiseSizeLimit {
            from: from as u64,
            to: (largest + 4096).next_multiple_of(1 << 20),
        },
        evidence: format!(
            "No object above {} was ever a hit, and such objects were asked for again {} times.",
            show_bytes(from as u64),
            show_count(repeats)
        ),
        warning: "The log does not show that their size is what kept them out.".into(),
    })
}

/// Limits of one digit and some zeros, which a pattern on `Content-Length` can test.
fn lower_limits(evidence: &Evidence, capacity_bytes: u64) -> impl Iterator<Item = Candidate> {
    let objects = &evidence.traffic.objects;
    let largest = objects.iter().map(|object| object.bytes as u64).max().unwrap_or(0);
    let limits = (4..15).rev().flat_map(|zeros| [3, 1].map(|digit| digit * 10u64.pow(zeros)));
    let limits = limits.filter(move |&limit| limit <= largest.min(capacity_bytes / 4));
    limits.take(MAX_SIZE_LIMITS).map(|limit| {
        let large = objects.iter().filter(|object| object.bytes >= limit as f32);
        let bytes: f64 = large.clone().map(|object| f64::from(object.bytes)).sum();
        let evidence = format!(
            "Such objects are {} of the URLs, and {} of their bytes.",
            show_ratio(ratio(large.count() as f64, objects.len() as f64)),
            show_ratio(ratio(bytes, evidence.traffic.distinct_bytes() as f64))
        );
        Candidate { setting: Setting::LowerSizeLimit(limit), evidence, warning: String::new() }
    })
}

/// `evictions` is the number of fetches that a cache of any size would have saved.
pub fn candidates(evidence: &Evidence, capacity_bytes: u64, evictions: u64) -> Vec<Candidate> {
    let Evidence { facts, options, .. } = evidence;
    let mut candidates: Vec<_> =
        raised_limit(evidence, size_limit_seen(evidence), capacity_bytes).into_iter().collect();
    if evictions == 0 {
        return candidates;
    }
    let evicted =
        format!("{} fetches are for objects that LRU has evicted.", show_count(evictions));
    let mut add = |setting, evidence: &str| {
        candidates.push(Candidate { setting, evidence: evidence.into(), warning: String::new() });
    };
    add(Setting::Steer, &evicted);
    let is_known = options.capacity_bytes.is_some();
    add(Setting::Capacity { bytes: capacity_bytes.saturating_mul(2), is_known }, &evicted);
    match options.proxy {
        Some(ProxyKind::Squid) => {
            add(Setting::ProxyPolicy(HeapPolicy::Gdsf), &evicted);
            add(Setting::ProxyPolicy(HeapPolicy::Lfuda), &evicted);
        }
        Some(ProxyKind::Nginx) | None => {
            let once = facts.objects.iter().filter(|object| object.requests == 1).count();
            let once = show_ratio(ratio(once as f64, facts.objects.len() as f64));
            let evidence = format!("{once} of the URLs are asked for once, and push others out.");
            [2, 3].into_iter().for_each(|uses| add(Setting::MinUses(uses), &evidence));
        }
        Some(ProxyKind::Varnish) => {}
    }
    candidates.extend(lower_limits(evidence, capacity_bytes));
    candidates
}

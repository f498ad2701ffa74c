//! Objects that were evicted, or refused for their size.

use std::io;

use crate::{
    advice::{
        inquiry::{Capacity, Inquiry},
        proposal::{Effect, Proposal, Rivalry},
    },
    base::{show_bytes, show_count, show_ratio},
    cache::{MAX_SIZE_BYTES, ratio},
    model::Lifetime,
    policy::Choice,
    proxy::{Edit, squid::ReplacementPolicy},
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

fn squid_size_limit(inquiry: &Inquiry, bytes: u64) -> String {
    match inquiry.proxy() {
        ProxyKind::Squid => format!("# Before cache_dir:\nmaximum_object_size {bytes} bytes"),
        ProxyKind::Apache => format!("CacheMaxFileSize {bytes}"),
        _ => String::new(),
    }
}

fn raised_limit(inquiry: &Inquiry) -> Option<Proposal> {
    let from = size_limit(inquiry);
    let sizes = from.saturating_add(1)..inquiry.job.config.capacity_bytes / 2;
    let objects = inquiry.model.spool.objects().iter().zip(&inquiry.facts.objects);
    let refused = objects.filter(|(object, facts)| {
        sizes.contains(&object.bytes) && facts.was_cacheable && !facts.was_hit && facts.requests > 1
    });
    let repeats: u64 = refused.clone().map(|(_, facts)| u64::from(facts.requests) - 1).sum();
    let to = (refused.map(|(object, _)| object.bytes).max()? + 4096).next_multiple_of(1 << 20);
    let doubt = "The log does not show that their size is what kept them out.";
    Some(Proposal {
        kind: "max_object_size",
        subject: to.to_string(),
        title: format!("Store objects of up to {}", show_bytes(to)),
        evidence: format!(
            "No object above {} was ever a hit, and such objects were asked for again {} times.",
            show_bytes(from),
            show_count(repeats)
        ),
        warning: if inquiry.model.setup.is_configured { "" } else { doubt }.into(),
        lines: squid_size_limit(inquiry, to),
        edit: Some(Edit::RaiseSizeLimit(to)),
        effect: Effect::on_model(move |model| {
            for rule in &mut model.setup.rules {
                rule.max_object_bytes = rule.max_object_bytes.max(to);
            }
            let objects = model.spool.objects();
            for (entry, object) in model.entries_mut().iter_mut().zip(objects) {
                if object.bytes > from && entry.lifetime == Lifetime::NeverKept {
                    entry.lifetime = Lifetime::Endless;
                }
            }
        }),
        ..Proposal::default()
    })
}

fn lower_limit(inquiry: &Inquiry, limit: u64) -> Proposal {
    let spool = inquiry.model.spool;
    let large = spool.objects().iter().filter(|object| object.bytes >= limit);
    let bytes: f64 = large.clone().map(|object| object.bytes as f64).sum();
    let how = match inquiry.proxy() {
        ProxyKind::Nginx => {
            "Map $upstream_http_content_length to a variable, and add that to each proxy_no_cache that is in force."
        }
        ProxyKind::Varnish => {
            "First in vcl_backend_response, set beresp.uncacheable where Content-Length is that large."
        }
        _ => "",
    };
    Proposal {
        kind: "max_object_size",
        subject: limit.to_string(),
        title: format!("Store no object of {} bytes or more", show_count(limit)),
        evidence: format!(
            "Such objects are {} of the URLs, and {} of their bytes.",
            show_ratio(ratio(large.count() as f64, spool.summary().objects as f64)),
            show_ratio(ratio(bytes, spool.summary().distinct_bytes as f64))
        ),
        how: how.into(),
        lines: squid_size_limit(inquiry, limit - 1),
        edit: Some(Edit::LowerSizeLimit(limit)),
        effect: Effect::on_model(move |model| {
            for rule in &mut model.setup.rules {
                rule.max_object_bytes = rule.max_object_bytes.min(limit - 1);
            }
        }),
        rivalry: Some(Rivalry::Residents),
        ..Proposal::default()
    }
}

/// Limits of one digit and some zeros, which a pattern on `Content-Length` can test.
fn lower_limits(inquiry: &Inquiry) -> impl Iterator<Item = Proposal> {
    let highest =
        inquiry.model.spool.summary().largest_bytes.min(inquiry.job.config.capacity_bytes / 4);
    let limits = (4..15).rev().flat_map(|zeros| [3, 1].map(|digit| digit * 10u64.pow(zeros)));
    limits
        .filter(move |&limit| limit <= highest)
        .take(MAX_SIZE_LIMITS)
        .map(|limit| lower_limit(inquiry, limit))
}

fn steering(inquiry: &Inquiry, evidence: &str) -> Proposal {
    Proposal {
        kind: "steer",
        subject: Choice::default().to_string(),
        title: "Let evictd steer".into(),
        evidence: evidence.into(),
        lines: format!(
            "# Install evictd and follow its guide for {}, which begins by only observing.",
            inquiry.proxy().name()
        ),
        effect: Effect::on_job(|job| job.config.policy = Choice::default()),
        rivalry: Some(Rivalry::Residents),
        has_cost: true,
        ..Proposal::default()
    }
}

fn doubling(inquiry: &Inquiry, evidence: &str) -> Proposal {
    let bytes = inquiry.job.config.capacity_bytes.saturating_mul(2).min(MAX_SIZE_BYTES);
    let as_multiple = Proposal {
        kind: "capacity",
        subject: "2x".into(),
        title: "Double the cache".into(),
        evidence: evidence.into(),
        condition: "The machine must have room for that.".into(),
        how: "Give the store twice the size that it has.".into(),
        effect: Effect::on_job(move |job| job.config.capacity_bytes = bytes),
        has_cost: true,
        ..Proposal::default()
    };
    if !matches!(inquiry.capacity, Capacity::Given(_)) {
        return as_multiple;
    }
    let mib = bytes.div_ceil(1 << 20);
    Proposal {
        subject: bytes.to_string(),
        title: format!("Double the cache, to {}", show_bytes(bytes)),
        lines: match inquiry.proxy() {
            ProxyKind::Squid => format!("# In cache_dir, set the size to {mib} MB"),
            ProxyKind::Varnish => format!("# In varnishd's -s, set the size to {mib}m"),
            ProxyKind::Apache => format!("# In htcacheclean's -l, set the size to {mib}M"),
            _ => format!("# In proxy_cache_path, set max_size={mib}m"),
        },
        edit: Some(Edit::Capacity { bytes }),
        ..as_multiple
    }
}

fn squid_policy(policy: ReplacementPolicy, evidence: &str) -> Proposal {
    Proposal {
        kind: "proxy_policy",
        subject: policy.name().into(),
        title: format!("Use Squid's {}", policy.name()),
        evidence: evidence.into(),
        warning: "Squid needs a restart.".into(),
        lines: format!("# Before cache_dir:\ncache_replacement_policy {}", policy.name()),
        edit: Some(Edit::Policy(policy)),
        effect: Effect::on_job(move |job| job.config.policy = policy.choice()),
        rivalry: Some(Rivalry::Residents),
        ..Proposal::default()
    }
}

fn min_uses(inquiry: &Inquiry, uses: u32) -> Proposal {
    let objects = &inquiry.facts.objects;
    let once = objects.iter().filter(|object| object.requests == 1).count();
    Proposal {
        kind: "min_uses",
        subject: uses.to_string(),
        title: format!("Store an object only after {uses} requests"),
        evidence: format!(
            "{} of the URLs are asked for once, and push others out.",
            show_ratio(ratio(once as f64, objects.len() as f64))
        ),
        lines: format!("# In the http block:\nproxy_cache_min_uses {uses};"),
        edit: Some(Edit::MinUses(uses)),
        effect: Effect::on_model(move |model| model.setup.min_uses = uses),
        rivalry: Some(Rivalry::Residents),
        ..Proposal::default()
    }
}

pub fn proposals(inquiry: &Inquiry) -> io::Result<Vec<Proposal>> {
    let mut proposals = Vec::from_iter(raised_limit(inquiry));
    // A CDN's store is not its customer's to change.
    let may_have_evicted = inquiry.capacity != Capacity::Ample && inquiry.proxy() != ProxyKind::Cdn;
    if !may_have_evicted || inquiry.evictions() == 0 {
        return Ok(proposals);
    }
    let setup = &inquiry.model.setup;
    let evidence = format!(
        "{} fetches are for objects that had been evicted.",
        show_count(inquiry.evictions())
    );
    proposals.extend([steering(inquiry, &evidence), doubling(inquiry, &evidence)]);
    match inquiry.proxy() {
        ProxyKind::Squid => {
            let others =
                ReplacementPolicy::ALL.into_iter().filter(|own| own.choice() != setup.policy);
            proposals.extend(others.map(|policy| squid_policy(policy, &evidence)));
        }
        ProxyKind::Nginx => {
            proposals.extend([1, 2].map(|more| min_uses(inquiry, setup.min_uses + more)))
        }
        ProxyKind::Varnish | ProxyKind::Apache | ProxyKind::Cdn => {}
    }
    proposals.extend(lower_limits(inquiry));
    Ok(proposals)
}

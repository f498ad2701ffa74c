//! Requests that arrive while their object is being fetched, and each fetch it again.

use std::io;

use crate::{
    advice::{
        inquiry::Inquiry,
        proposal::{Effect, Proposal},
    },
    base::show_count,
    cache::Cause,
    proxy::{Edit, Lock},
    trace::ProxyKind,
};

pub fn proposals(inquiry: &Inquiry) -> io::Result<Vec<Proposal>> {
    let load = inquiry.load_of(Cause::Concurrent);
    let has_unlocked = inquiry.model.setup.rules.iter().any(|rule| rule.lock == Lock::None);
    let (lock, lines, how) = match inquiry.proxy() {
        _ if !has_unlocked || !inquiry.matters(load) => return Ok(Vec::new()),
        ProxyKind::Nginx => (Lock::NewObjects, "# In the http block:\nproxy_cache_lock on;", ""),
        ProxyKind::Squid => (Lock::All, "collapsed_forwarding on", ""),
        ProxyKind::Varnish => (
            Lock::All,
            "",
            "Varnish does so unless the VCL sets req.hash_ignore_busy, or has marked the object as uncacheable.",
        ),
        ProxyKind::Apache => (
            Lock::All,
            "",
            "Apache cannot. `CacheLock on` spares the origin only where a stale copy can be served.",
        ),
        ProxyKind::Cdn => (Lock::All, "", "Turn on the CDN's request collapsing."),
    };
    Ok(vec![Proposal {
        kind: "lock",
        title: "Let requests wait for a fetch that is under way".into(),
        evidence: format!(
            "{} misses came while the same object was being fetched.",
            show_count(load.fetches)
        ),
        warning: "Requests for a reply that turns out not to be stored wait too.".into(),
        how: how.into(),
        lines: lines.into(),
        edit: Some(Edit::Lock),
        effect: Effect::on_model(move |model| {
            for rule in model.setup.rules.iter_mut().filter(|rule| rule.lock == Lock::None) {
                rule.lock = lock;
            }
        }),
        ..Proposal::default()
    }])
}

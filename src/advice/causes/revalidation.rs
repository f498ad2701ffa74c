//! Expired copies that nginx fetches whole, where the origin could say that they have not changed.

use std::io;

use crate::{
    advice::{
        inquiry::Inquiry,
        proposal::{Effect, Proposal},
    },
    base::show_count,
    cache::Cause,
    model::Lifetime,
    proxy::Edit,
    trace::ProxyKind,
};

pub fn proposals(inquiry: &Inquiry) -> io::Result<Vec<Proposal>> {
    let load = inquiry.load_of(Cause::Expired);
    let does_not = inquiry.model.setup.rules.iter().any(|rule| !rule.revalidates);
    if inquiry.model.setup.kind != Some(ProxyKind::Nginx) || !does_not || !inquiry.matters(load) {
        return Ok(Vec::new());
    }
    let logs_etags = inquiry.facts.counts.with_etag > 0;
    let changed: u64 =
        inquiry.facts.objects.iter().map(|own| u64::from(own.changed_expiries)).sum();
    let doubt = "The saving assumes that the origin sends ETag or Last-Modified, which the log does not show.";
    Ok(vec![Proposal {
        kind: "revalidate",
        title: "Ask the origin whether an expired copy has changed".into(),
        evidence: format!(
            "{} expired copies were fetched whole, and {} of them were seen to have changed.",
            show_count(load.fetches),
            show_count(changed)
        ),
        warning: if logs_etags { "" } else { doubt }.into(),
        lines: "# In the http block:\nproxy_cache_revalidate on;".into(),
        edit: Some(Edit::Revalidate),
        effect: Effect::on_model(move |model| {
            for rule in &mut model.setup.rules {
                rule.revalidates = true;
            }
            for entry in model.entries_mut() {
                entry.has_validator |= !logs_etags && entry.lifetime != Lifetime::NeverFresh;
            }
        }),
        wants_fuller_log: !logs_etags,
        ..Proposal::default()
    }])
}

//! Copies that nginx deletes after a time without requests, however much room it has.

use std::io;

use crate::{
    advice::{
        inquiry::{Capacity, Inquiry},
        proposal::{Effect, Proposal},
    },
    base::{show_count, show_seconds},
    cache::Cause,
    proxy::Edit,
};

const WEEK_S: u32 = 7 * 86_400;

pub fn proposals(inquiry: &Inquiry) -> io::Result<Vec<Proposal>> {
    let load = inquiry.load_of(Cause::Inactive);
    let Some(now_ms) = inquiry.model.setup.inactive_ms.filter(|_| inquiry.matters(load)) else {
        return Ok(Vec::new());
    };
    let now_s = u32::try_from(now_ms / 1000).unwrap_or(u32::MAX);
    let seconds = WEEK_S.max(now_s.saturating_mul(4));
    let about = if inquiry.model.setup.is_configured { "" } else { "about " };
    let doubt = "The saving assumes that max_size has room for them. Make sure that the zone has a max_size.";
    Ok(vec![Proposal {
        kind: "inactive",
        subject: show_seconds(seconds),
        title: format!("Keep idle copies for {}", show_seconds(seconds)),
        evidence: format!(
            "No hit follows a pause of over {about}{}, and {} misses do.",
            show_seconds(now_s),
            show_count(load.fetches)
        ),
        warning: if inquiry.capacity == Capacity::Ample { doubt } else { "" }.into(),
        how: format!(
            "In proxy_cache_path, set inactive={}. That does not change how long a copy is fresh.",
            show_seconds(seconds)
        ),
        edit: Some(Edit::Inactive { seconds }),
        effect: Effect::on_model(move |model| {
            model.setup.inactive_ms = Some(1000 * u64::from(seconds))
        }),
        ..Proposal::default()
    }])
}

//! Purges that take copies which are then fetched again.

use std::io;

use crate::{
    advice::{
        inquiry::Inquiry,
        proposal::{Effect, Proposal},
    },
    base::show_count,
    cache::Cause,
    trace::Role,
};

pub fn proposals(inquiry: &Inquiry) -> io::Result<Vec<Proposal>> {
    let load = inquiry.load_of(Cause::Purged);
    if !inquiry.matters(load) {
        return Ok(Vec::new());
    }
    let mut purges = 0;
    inquiry.model.spool.replay(|requests| {
        purges +=
            requests.iter().filter(|request| request.exchange.role == Role::Purge).count() as u64;
    })?;
    Ok(vec![Proposal {
        kind: "purges",
        title: "Purge less".into(),
        evidence: format!("The log has {} purges, and {} misses are for what they took.", show_count(purges), show_count(load.fetches)),
        condition: "What is purged must mostly not have changed. The saving is for no purges at all.".into(),
        how: "Find who sends them. Stop a job that repeats, and purge only the URLs that have changed.".into(),
        effect: Effect::on_model(|model| model.overrides.ignores_purges = true),
        ..Proposal::default()
    }])
}

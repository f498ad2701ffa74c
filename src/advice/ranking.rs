//! Prices the proposals, and puts the best first.

use std::io;

use rayon::prelude::*;

use super::{
    causes,
    inquiry::{Inquiry, Saving},
    proposal::Proposal,
};

/// Below this many requests, nothing is advised.
pub const MIN_REQUESTS: u64 = 500;
/// A free change that comes this near to one that is not free ranks before it.
const AS_GOOD: f64 = 0.01;
const LEAST_LEFT: f64 = 0.1;
const CHANGES_TOGETHER: usize = 3;
/// About how many simulations it takes, each over all requests.
pub const USUAL_SIMULATIONS: u64 = 18;

pub struct Change {
    pub proposal: Proposal,
    /// `None` if the log cannot show it.
    pub saving: Option<Saving>,
}

pub struct Together {
    /// Indices into [`Advice::changes`].
    pub changes: Vec<usize>,
    pub saving: Saving,
}

pub struct Advice {
    /// The best first.
    pub changes: Vec<Change>,
    pub together: Option<Together>,
}

impl Change {
    fn rank(&self) -> f64 {
        self.saving.map_or(0.0, |saving| saving.rank)
    }
}

/// Keeps the best of each setting's values.
fn ranked(mut changes: Vec<Change>) -> Vec<Change> {
    // A small change that costs nothing may matter once the others have been made.
    let left = |share: fn(&Saving) -> f64| {
        let savings = changes.iter().filter_map(|change| change.saving.as_ref().map(share));
        savings.map(|saved| 1.0 - saved.max(0.0)).product::<f64>().max(LEAST_LEFT)
    };
    let left = [left(|saving| saving.fetches), left(|saving| saving.bytes)];
    changes.retain(|Change { proposal, saving }| {
        let is_free = proposal.is_safe() && proposal.rivalry.is_none();
        saving.is_none_or(|saving| saving.is_worth_it(if is_free { left } else { [1.0; 2] }))
    });
    changes.sort_by(|a, b| b.rank().total_cmp(&a.rank()));
    let mut ranked: Vec<Change> = Vec::new();
    for change in changes {
        let own = &change.proposal;
        let is_other_value =
            |better: &Change| own.rivals(&better.proposal) && own.kind == better.proposal.kind;
        let is_outdone = |other: &&Change| {
            !own.has_cost && other.proposal.has_cost && other.rank() <= change.rank() + AS_GOOD
        };
        if !ranked.iter().any(is_other_value) {
            let outdone = ranked.iter().rev().take_while(is_outdone).count();
            ranked.insert(ranked.len() - outdone, change);
        }
    }
    ranked
}

/// The indices of the best changes that can be made at once.
fn compatible(changes: &[Change]) -> Vec<usize> {
    let mut places: Vec<usize> = Vec::new();
    for (place, Change { proposal, .. }) in changes.iter().enumerate() {
        let has_rival = places.iter().any(|&other| proposal.rivals(&changes[other].proposal));
        if places.len() < CHANGES_TOGETHER && proposal.is_simulated() && !has_rival {
            places.push(place);
        }
    }
    places
}

pub fn advise(inquiry: &Inquiry) -> io::Result<Advice> {
    let is_long_enough = inquiry.model.spool.summary().lines >= MIN_REQUESTS;
    let proposals = if is_long_enough { causes::proposals(inquiry)? } else { Vec::new() };
    let price = |proposal| Ok(Change { saving: inquiry.price(&proposal)?, proposal });
    let priced = proposals.into_par_iter().with_max_len(1).map(price);
    let changes = ranked(priced.collect::<io::Result<_>>()?);

    let places = compatible(&changes);
    let proposals: Vec<_> = places.iter().map(|&place| &changes[place].proposal).collect();
    let together = match proposals.len() {
        0 | 1 => None,
        _ => Some(Together { saving: inquiry.price_together(&proposals)?, changes: places }),
    };
    Ok(Advice { changes, together })
}

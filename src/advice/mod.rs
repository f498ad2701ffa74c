//! Why a cache misses, and what each change to its proxy would save at the origin.
//!
//! `params`, `sections` and `storage` propose changes from what the log shows. `inquiry` prices each
//! one on the model of the proxy, and `lines` writes it down.

mod facts;
mod inquiry;
mod lines;
mod params;
mod scope;
mod sections;
mod setting;
mod storage;

use std::io;

use rayon::prelude::*;

pub use inquiry::{Capacity, Inquiry, Saving};
pub use setting::Setting;

use crate::trace::ProxyKind;
use inquiry::Candidate;

/// Below this many requests, nothing is advised.
pub const MIN_REQUESTS: u64 = 500;
/// A free change that comes this near to one that is not free ranks before it.
const AS_GOOD: f64 = 0.01;
const CHANGES_TOGETHER: usize = 3;
/// About how many simulations it takes, each over all requests.
pub const USUAL_SIMULATIONS: u64 = 18;

pub struct Change {
    pub setting: Setting,
    pub saving: Saving,
    pub evidence: String,
    /// What the log cannot prove about this change. May be empty.
    pub warning: String,
    /// A change has either lines for the proxy, or words.
    pub lines: String,
    pub how: String,
}

pub struct Together {
    /// Indices into [`Advice::changes`].
    pub changes: Vec<usize>,
    pub saving: Saving,
    pub lines: String,
}

pub struct Advice {
    /// The best first.
    pub changes: Vec<Change>,
    pub together: Option<Together>,
}

/// Keeps the best of each setting's values, and puts the best changes first.
fn ranked(mut changes: Vec<Change>) -> Vec<Change> {
    changes.retain(|change| change.saving.is_worth_it());
    changes.sort_by(|a, b| b.saving.rank.total_cmp(&a.saving.rank));
    let mut ranked: Vec<Change> = Vec::new();
    for change in changes {
        let is_other_value = |better: &Change| {
            change.setting.picks_residents() && better.setting.kind() == change.setting.kind()
        };
        let is_outdone = |other: &&Change| {
            change.setting.is_free()
                && !other.setting.is_free()
                && other.saving.rank <= change.saving.rank + AS_GOOD
        };
        if !ranked.iter().any(is_other_value) {
            ranked
                .insert(ranked.len() - ranked.iter().rev().take_while(is_outdone).count(), change);
        }
    }
    ranked
}

/// The indices of the best changes that can be made at once.
fn compatible(changes: &[Change]) -> Vec<usize> {
    let mut places: Vec<usize> = Vec::new();
    for (place, Change { setting, .. }) in changes.iter().enumerate() {
        let is_rival =
            |&other: &usize| setting.picks_residents() && changes[other].setting.picks_residents();
        if places.len() < CHANGES_TOGETHER && !places.iter().any(is_rival) {
            places.push(place);
        }
    }
    places
}

fn candidates(inquiry: &Inquiry) -> io::Result<Vec<Candidate>> {
    if inquiry.model.spool.summary().requests < MIN_REQUESTS {
        return Ok(Vec::new());
    }
    let mut found = storage::candidates(inquiry);
    found.extend(params::candidates(inquiry)?);
    found.extend(sections::short_lifetimes(inquiry)?);
    found.extend(sections::never_kept(inquiry, storage::size_limit(inquiry))?);
    Ok(found)
}

pub fn advise(inquiry: &Inquiry) -> io::Result<Advice> {
    let proxy = inquiry.model.setup.kind.unwrap_or(ProxyKind::Nginx);
    let price = |Candidate { setting, evidence, warning }| {
        let saving = inquiry.price(&[&setting])?;
        let lines = lines::lines(proxy, &setting);
        let how = lines::words(proxy, &setting);
        Ok(Change { setting, saving, evidence, warning, lines, how })
    };
    let priced = candidates(inquiry)?.into_par_iter().with_max_len(1).map(price);
    let changes = ranked(priced.collect::<io::Result<_>>()?);

    let places = compatible(&changes);
    let settings: Vec<_> = places.iter().map(|&place| &changes[place].setting).collect();
    let each_lines = places.iter().map(|&place| changes[place].lines.as_str());
    let all_lines: Vec<_> = each_lines.filter(|lines| !lines.is_empty()).collect();
    let together = match settings.len() {
        0 | 1 => None,
        _ => Some(Together {
            saving: inquiry.price(&settings)?,
            lines: all_lines.join("\n"),
            changes: places,
        }),
    };
    Ok(Advice { changes, together })
}

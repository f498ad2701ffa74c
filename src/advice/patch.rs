//! Makes the chosen changes in the user's own configuration.

use std::{io, path::Path, str::FromStr};

use anyhow::{Context, ensure};

use super::{
    inquiry::{Inquiry, Saving},
    proposal::{HASH_BALANCING, Proposal, Rivalry},
    ranking::Advice,
};
use crate::proxy::{self, Edit};

/// So many of the log's URLs show which parts of the configuration it is about.
const SAMPLED_URLS: u64 = 5000;

/// The changes that are not safe, and that the operator wants all the same.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Accepted {
    All,
    /// As the advice numbers them, from 1.
    Number(usize),
}

pub struct Editor<'a> {
    file: &'a Path,
    urls: Vec<Vec<u8>>,
}

pub struct Patch {
    pub diff: Vec<u8>,
    /// Indices into [`Advice::changes`].
    pub changes: Vec<usize>,
    /// Of those among them that can be simulated.
    pub saving: Saving,
}

impl FromStr for Accepted {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.parse() {
            Ok(number @ 1..) => Ok(Self::Number(number)),
            _ if text == "all" => Ok(Self::All),
            _ => Err("give the numbers of changes, such as 2,3, or `all`"),
        }
    }
}

impl<'a> Editor<'a> {
    pub fn new(file: &'a Path, inquiry: &Inquiry) -> io::Result<Self> {
        let spool = inquiry.model.spool;
        let step = spool.summary().lines / SAMPLED_URLS + 1;
        let mut requests = 0;
        let mut urls = Vec::new();
        spool.for_each_key(|object, key| {
            requests += u64::from(spool.objects()[object].requests);
            if requests >= step {
                requests = 0;
                urls.push(key.into());
            }
        })?;
        Ok(Self { file, urls })
    }

    /// The diff for one change alone, or why it cannot be made safely. `None` if it is no change to the file.
    pub fn diff_for(&self, proposal: &Proposal) -> Option<anyhow::Result<Vec<u8>>> {
        proposal.edit.as_ref().map(|edit| proxy::diff(self.file, &[edit], &self.urls))
    }

    /// Has the safe changes and the accepted ones.
    pub fn patch(
        &self,
        inquiry: &Inquiry,
        advice: &Advice,
        accepted: &[Accepted],
    ) -> anyhow::Result<Patch> {
        let proposal = |place: usize| &advice.changes[place].proposal;
        for &number in accepted {
            let Accepted::Number(number) = number else { continue };
            ensure!(
                number <= advice.changes.len(),
                "--accept names change {number}, but there are {}",
                advice.changes.len()
            );
            let refusal = || format!("change {number} cannot go in the patch");
            let diff = self
                .diff_for(proposal(number - 1))
                .context("it is no change to this configuration");
            diff.flatten().with_context(refusal)?;
        }
        let is_named = |place: usize| accepted.contains(&Accepted::Number(place + 1));
        let is_wanted = |&place: &usize| {
            proposal(place).is_safe() || accepted.contains(&Accepted::All) || is_named(place)
        };
        let mut places: Vec<_> = (0..advice.changes.len()).filter(is_wanted).collect();
        // What keeps objects out may do harm once the other changes have made room, so it is tried last.
        let keeps_out = |place: usize| proposal(place).rivalry == Some(Rivalry::Residents);
        places.sort_by_key(|&place| keeps_out(place));

        let mut chosen: Vec<usize> = Vec::new();
        let mut diff = Vec::new();
        for place in places {
            if proposal(place).edit.is_none()
                || chosen.iter().any(|&other| proposal(other).rivals(proposal(place)))
            {
                continue;
            }
            let edits: Vec<&Edit> = chosen
                .iter()
                .chain([&place])
                .filter_map(|&own| proposal(own).edit.as_ref())
                .collect();
            let Ok(longer) = proxy::diff(self.file, &edits, &self.urls) else { continue };
            if !keeps_out(place) || is_named(place) || still_helps(inquiry, advice, &chosen, place)?
            {
                chosen.push(place);
                diff = longer;
            }
        }
        chosen.sort_unstable();
        let saving = inquiry
            .price_together(&chosen.iter().map(|&place| proposal(place)).collect::<Vec<_>>())?;
        Ok(Patch { diff, changes: chosen, saving })
    }
}

/// Whether a change saves both fetches and bytes after the chosen ones, and after hashing if that is advised.
fn still_helps(
    inquiry: &Inquiry,
    advice: &Advice,
    chosen: &[usize],
    place: usize,
) -> io::Result<bool> {
    let proposals = advice.changes.iter().map(|change| &change.proposal).enumerate();
    let before = proposals.filter(|(at, own)| chosen.contains(at) || own.kind == HASH_BALANCING);
    let before: Vec<_> = before.map(|(_, proposal)| proposal).collect();
    let after = [&before[..], &[&advice.changes[place].proposal]].concat();
    let (before, after) =
        rayon::join(|| inquiry.price_together(&before), || inquiry.price_together(&after));
    let (before, after) = (before?, after?);
    Ok(match after.money {
        Some(_) => after.rank > before.rank,
        None => after.fetches > before.fetches && after.bytes >= before.bytes,
    })
}

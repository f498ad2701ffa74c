//! A file for each cause of misses, with its evidence and its change to the model.

mod cookies;
mod crawler;
mod crowds;
mod errors;
mod idleness;
mod lifetimes;
mod mirrors;
mod params;
mod purges;
mod ranges;
mod revalidation;
mod sections;
mod siblings;
mod storage;
mod tunnels;
mod unstored;
mod variants;

use std::io;

use rayon::prelude::*;

use super::{inquiry::Inquiry, proposal::Proposal};

type Finder = fn(&Inquiry) -> io::Result<Vec<Proposal>>;

const FINDERS: &[Finder] = &[
    cookies::proposals,
    crawler::proposals,
    crowds::proposals,
    errors::proposals,
    idleness::proposals,
    lifetimes::proposals,
    mirrors::proposals,
    params::proposals,
    purges::proposals,
    ranges::proposals,
    revalidation::proposals,
    siblings::proposals,
    storage::proposals,
    tunnels::proposals,
    unstored::proposals,
    variants::proposals,
];

pub fn proposals(inquiry: &Inquiry) -> io::Result<Vec<Proposal>> {
    let found: io::Result<Vec<_>> =
        FINDERS.par_iter().with_max_len(1).map(|find| find(inquiry)).collect();
    Ok(found?.into_iter().flatten().collect())
}

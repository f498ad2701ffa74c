//! Version 1 of the stored state, which had a longer past and kept all of a key's inputs.

use serde::Deserialize;

use super::{BySize, Column, Entry, Reviews, Role, Search};
use crate::{
    base::Memo,
    policy::modern::learned::{
        entry::Newcomer,
        features::{Context, Inputs},
        horizon::{BUCKETS, Curve},
        past::Mark,
    },
};

#[derive(Clone, Copy, Deserialize)]
pub struct Past {
    last: u32,
    first: u32,
    count: u32,
    decayed: [f32; 4],
    gaps: [u8; 3],
    marks: u8,
}

#[derive(Deserialize)]
struct Record(Past, Inputs);

#[derive(Deserialize)]
struct Standing {
    curve: (f32, [u8; BUCKETS]),
    value: f32,
    _last: u32,
    edition: u16,
    is_resident: bool,
    is_candidate: bool,
}

#[derive(Deserialize)]
pub struct LastMiss(Record, Standing, u32);

#[derive(Deserialize)]
pub struct Absent(Memo<Past>);

#[derive(Deserialize)]
pub struct Residents {
    standings: Vec<Standing>,
    records: Vec<Record>,
    /// The tag, the class and the place in it.
    listings: Vec<(u32, u8, u32)>,
    by_size: BySize,
    reviews: Reviews,
    len: usize,
    search: Search,
}

impl From<Past> for super::Past {
    fn from(Past { last, first, count, decayed, gaps, marks }: Past) -> Self {
        let mut past = Self::new(last, count, decayed, gaps, last.wrapping_sub(first));
        let kept =
            [Mark::Sampled, Mark::Rejected].into_iter().filter(|&mark| marks & mark as u8 != 0);
        kept.for_each(|mark| past.mark(mark));
        past
    }
}

fn entry(Record(past, inputs): Record, standing: Standing, class: u8) -> Entry {
    let Standing { curve: (peak, drops), value, edition, .. } = standing;
    let role = match (standing.is_resident, standing.is_candidate) {
        (false, _) => Role::Absent,
        (true, false) => Role::Resident,
        (true, true) => Role::Candidate,
    };
    let (past, context, curve) =
        (past.into(), Context::of(&inputs), Curve::from_parts(peak, drops));
    Entry { past, context, value, curve, edition, role, class }
}

impl From<LastMiss> for Newcomer {
    fn from(LastMiss(record, standing, tag): LastMiss) -> Self {
        Self { tag, entry: entry(record, standing, 0) }
    }
}

impl From<Absent> for Memo<super::Past> {
    fn from(Absent(pasts): Absent) -> Self {
        pasts.map(Into::into)
    }
}

impl From<Residents> for super::Residents {
    fn from(old: Residents) -> Self {
        let Residents { by_size, reviews, len, search, .. } = old;
        let (mut entries, mut listings) = (Column::default(), Column::default());
        let columns = old.records.into_iter().zip(old.standings).zip(old.listings);
        for (slot, ((record, standing), (tag, class, place))) in (0..).zip(columns) {
            entries.set(slot, entry(record, standing, class));
            listings.set(slot, (tag, place));
        }
        Self { entries, listings, by_size, reviews, len, search }
    }
}

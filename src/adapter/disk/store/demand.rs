//! Tells requests from the other opens of a store's files.

use std::collections::VecDeque;

use super::units::File;
use crate::{
    adapter::Id,
    base::{Memo, tag_of},
};

/// A fetcher that reads its file back does so this soon, and before so many others have been stored.
const READ_BACK_WITHIN_MS: u64 = 1000;
const LATEST_STORES: usize = 8;
/// Where this share of the new files is read at once, that is taken for the program's habit.
const HABITUAL_SHARE: f64 = 0.8;
const STORES_AVERAGED: f64 = 16.0;
/// The files of a folder that are opened within this time serve one request, until the first comes again.
const VISIT_MS: u64 = 10_000;
const VISITS_REMEMBERED: usize = 1 << 14;

struct Store {
    id: Id,
    at_ms: u64,
    is_read: bool,
}

#[derive(Clone, Copy, Default)]
struct Visit {
    began_ms: u64,
    first_file: u32,
}

#[derive(Default)]
pub struct Demand {
    latest: VecDeque<Store>,
    read_back_share: f64,
    visits: Memo<Visit>,
}

impl Demand {
    pub fn stored(&mut self, id: Id, at_ms: u64) {
        self.latest.push_back(Store { id, at_ms, is_read: false });
        if self.latest.len() > LATEST_STORES
            && let Some(Store { is_read, .. }) = self.latest.pop_front()
        {
            self.read_back_share +=
                (f64::from(u8::from(is_read)) - self.read_back_share) / STORES_AVERAGED;
        }
    }

    pub fn is_request(&mut self, file: &File, at_ms: u64) -> bool {
        if file.is_in_folder() && !self.begins_visit(file, at_ms) {
            return false;
        }
        let id = file.id();
        let is_new =
            |store: &&mut Store| store.id == id && at_ms < store.at_ms + READ_BACK_WITHIN_MS;
        let Some(store) = self.latest.iter_mut().find(is_new) else { return true };
        std::mem::replace(&mut store.is_read, true) || self.read_back_share < HABITUAL_SHARE
    }

    fn begins_visit(&mut self, file: &File, at_ms: u64) -> bool {
        let folder = tag_of(file.place());
        let first_file = tag_of(&file.path);
        let goes_on =
            |visit: Visit| visit.first_file != first_file && at_ms < visit.began_ms + VISIT_MS;
        if self.visits.get(folder).is_some_and(goes_on) {
            return false;
        }
        self.visits.put(folder, Visit { began_ms: at_ms, first_file }, VISITS_REMEMBERED);
        true
    }
}

#[test]
fn the_fetcher_s_own_read_is_no_hit_once_that_is_its_habit() {
    let units = crate::adapter::directory::Directory::new(None, &[], "/cache".as_ref()).unwrap();
    let hits = |reads_back: fn(u64) -> bool| {
        let mut demand = Demand::default();
        let mut fetch = |n: u64| {
            let file = File::at(n.to_string().into(), &units).unwrap();
            demand.stored(file.id(), n);
            reads_back(n) && demand.is_request(&file, n)
        };
        (0..200).map(|n| fetch(n) && n >= 100).filter(|&is_hit| is_hit).count()
    };
    assert_eq!(hits(|_| true), 0);
    assert_eq!(hits(|n| n % 2 == 0), 50);
}

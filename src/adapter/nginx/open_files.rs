//! With `open_file_cache`, nginx serves a file that has left the directory until it next looks there.
//!
//! That does no harm when an object is evicted for room. It does when someone has asked for it to go.

use std::{
    collections::VecDeque,
    fs::File,
    os::unix::fs::FileExt,
    time::{Duration, Instant},
};

use foldhash::HashSet;

use crate::{
    adapter::{Id, Ledger, ledger::Key},
    cache::Selector,
};

#[derive(Default)]
pub struct OpenFiles {
    /// The evicted files that nginx may still serve, and until when.
    lingering: VecDeque<(Instant, Id, Key)>,
    /// The files that someone has asked to have evicted, and that are still there.
    pub banned: HashSet<Id>,
}

/// Zeroes the version in a file's header, which nginx reads anew for each request. A reply that is
/// being sent is not touched.
pub fn invalidate(file: &File) -> std::io::Result<()> {
    file.write_all_at(&[0; 8], 0)
}

impl OpenFiles {
    pub fn deleted(&mut self, id: Id, key: &Key, validity: Duration) {
        let now = Instant::now();
        while self.lingering.pop_front_if(|(until, ..)| *until < now).is_some() {}
        // nginx counts in whole seconds.
        let until = now.checked_add(validity + Duration::from_secs(1)).unwrap_or(now);
        self.lingering.push_back((until, id, key.clone()));
    }

    /// How much longer nginx may serve an evicted file that `selector` matches.
    pub fn last_to_close(&self, selector: &Selector, ledger: &Ledger) -> Option<Duration> {
        let matches = selector.matcher();
        // nginx opens a file anew once it has stored a new copy.
        let mut lingering = self.lingering.iter().filter(|(_, id, _)| ledger.get(*id).is_none());
        let (until, ..) = lingering.rfind(|(.., key)| matches(key))?;
        until.checked_duration_since(Instant::now())
    }
}

//! Whether a newcomer is worth the evictions that it would cost.

use super::{
    Entry, Member, Model, Residents,
    search::{Candidate, Search},
};
use crate::policy::{Room, Slot};

/// The draws by size that stand for all residents, when a newcomer is large enough for so few to
/// show its victims.
const ADMISSION_DRAWS: usize = 64;

impl Residents {
    /// Whether the newcomer is worth more than the residents that it would displace.
    #[inline(always)]
    pub fn should_admit(
        &mut self,
        newcomer: &mut Entry,
        room: &Room,
        model: &Model,
        fleet: Option<&Member>,
    ) -> bool {
        let worth = newcomer.worth(model);
        let share = room.needed as f32 / room.whole as f32;
        if share * ADMISSION_DRAWS as f32 > 1.0 {
            return self.should_admit_huge(newcomer, worth, share, model, fleet);
        }
        self.least(model, fleet);
        let limit = Candidate::new(worth, 0);
        let live =
            self.search.candidates.iter().rev().filter(|c| self.entries[c.slot()].is_candidate());
        // If it is worth more than every candidate, enough other residents are taken to be worth less too.
        self.search.candidates.first().is_none_or(|&best| best < limit)
            || room.is_made_by(live.take_while(|&&c| c < limit).map(|c| c.slot()))
    }

    /// Whether a huge newcomer beats the `share` of all bytes that is worth least.
    ///
    /// What it displaces is lost for good. So it must earn more in all, and not only for a moment.
    #[inline(never)]
    fn should_admit_huge(
        &mut self,
        newcomer: &Entry,
        worth: f32,
        share: f32,
        model: &Model,
        fleet: Option<&Member>,
    ) -> bool {
        self.search.drawn.clear();
        self.by_size.draw(ADMISSION_DRAWS, &mut self.search.random, &mut self.search.drawn);
        self.refresh_drawn(model, fleet);
        let Self { search: Search { drawn, .. }, entries, .. } = self;
        let score = |&slot: &Slot| Candidate::new(entries[slot].worth(model), slot);
        let mut lowest: Vec<Candidate> = drawn.iter().map(score).collect();
        lowest.sort_unstable();
        lowest.truncate((share * ADMISSION_DRAWS as f32).ceil() as usize);
        let (Some(least), Some(highest)) = (lowest.first(), lowest.last()) else { return true };
        let surplus = |lost: &Candidate| entries[lost.slot()].surplus(least.worth(), model);
        let lost = lowest.iter().map(surplus).sum::<f32>() / lowest.len() as f32;
        // Once it is in, it keeps its room only while it beats the best of what it displaced.
        worth > highest.worth() && newcomer.surplus(highest.worth(), model) >= lost
    }
}

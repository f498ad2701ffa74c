//! Lets go of the drawn residents that are plainly worth keeping, before they cost a prediction.
//!
//! A resident keeps its last curve through later requests and new editions of the model. A request
//! seldom lowers an object's worth, so that curve is good enough to say that it is no victim yet.

use super::{Model, Residents, Role};

/// A resident is let go if its last curve puts it this many octaves above the price.
const MARGIN: f32 = 0.2;
/// One that is under review must also stay there for this share of the reach.
const MIN_REVIEW_DELAY: f32 = 0.1;

impl Residents {
    /// Screens those under review, and the blind draws, which start at `blind_from`. Returns where
    /// the remaining blind draws start.
    #[inline(always)]
    pub(super) fn screen(&mut self, blind_from: usize, model: &Model) -> usize {
        let (limit, reach) = (self.search.price + MARGIN, self.reach(model));
        let Self { search, entries, reviews, .. } = self;
        let (drawn, mut kept, mut reviewed) = (&mut search.drawn, 0, 0);
        for at in 0..drawn.len() {
            let (slot, entry) = (drawn[at], &mut entries[drawn[at]]);
            let mut is_kept = entry.rough_worth(model) < limit;
            if at < blind_from {
                is_kept |= !entry.is_stale(model);
                if !is_kept {
                    let delay = entry.time_until(limit, reach, model);
                    is_kept = delay <= MIN_REVIEW_DELAY * reach;
                    reviews.set(slot, model.now(), delay);
                }
                reviewed += usize::from(is_kept);
            }
            entry.role = if is_kept { Role::Candidate } else { Role::Resident };
            drawn[kept] = slot;
            kept += usize::from(is_kept);
        }
        drawn.truncate(kept);
        reviewed
    }
}

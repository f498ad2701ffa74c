//! SVM-LRU (Ali, Shamsuddin and Ismail, 2012) and LRU-C (Koskela, Heikkonen and Kaski, 2003).
//!
//! An object that is predicted to return goes to the top of the LRU stack, and any other to the
//! middle. O(1).
//!
//! Departures: the middle is by count. LRU-C read each page's HTML, which no access event carries, so
//! ours is only a variant: a perceptron over SVM-LRU's features, with SVM-LRU's rule.

use super::*;

pub const SVM_LRU: Spec = Spec {
    name: "svm-lru",
    family: Family::Assisted,
    summary: "LRU, where what an SVM does not expect back starts halfway down",
    params: &[SVM, WINDOW],
    footprint: FOOTPRINT,
    build: |settings| assist(Midpoint(Segments::new(2)), settings, &SVM, FeatureSet::Six),
};

pub const LRU_C: Spec = Spec {
    name: "lru-c",
    family: Family::Assisted,
    summary: "LRU, where what a perceptron does not expect back starts halfway down",
    params: &[MLP, WINDOW],
    footprint: FOOTPRINT,
    build: |settings| assist(Midpoint(Segments::new(2)), settings, &MLP, FeatureSet::Six),
};

const SVM: Param = classifier("svm");
const MLP: Param = classifier("mlp");

const LOWER: usize = 0;
const UPPER: usize = 1;

/// The two halves of the stack, in which every member weighs 1.
#[derive(Serialize, Deserialize)]
struct Midpoint(Segments);

impl Policy for Midpoint {
    fn hit(&mut self, slot: Slot, request: &Request) {
        self.remove(slot);
        self.insert(slot, request);
    }

    fn insert(&mut self, slot: Slot, request: &Request) {
        let halves = &mut self.0;
        while halves.weight(UPPER) > halves.weight(LOWER)
            && let Some(oldest) = halves.oldest(UPPER)
        {
            halves.move_to(LOWER, oldest);
        }
        while halves.weight(LOWER) > halves.weight(UPPER) + 1
            && let Some(newest) = halves.newest(LOWER)
        {
            halves.move_to_oldest(UPPER, newest);
        }
        halves.push(if request.will_return() == Some(false) { LOWER } else { UPPER }, slot, 1);
    }

    fn remove(&mut self, slot: Slot) {
        self.0.remove(slot);
    }

    fn evict(&mut self, _now_ms: u64) -> Option<Slot> {
        self.0.oldest(LOWER).or(self.0.oldest(UPPER)).inspect(|&slot| self.remove(slot))
    }

    fn order(&self, _now_ms: u64) -> Order<'_> {
        Box::new(self.0.iter(LOWER).chain(self.0.iter(UPPER)))
    }
}

//! How often some requests found a copy.

#[derive(Debug, Clone, Copy, Default)]
pub struct Odds {
    pub hits: u64,
    pub tries: u64,
}

impl Odds {
    pub fn count(&mut self, is_hit: bool) {
        self.hits += u64::from(is_hit);
        self.tries += 1;
    }

    pub fn misses(self) -> u64 {
        self.tries - self.hits
    }

    pub fn rate(self) -> f64 {
        crate::cache::ratio(self.hits as f64, self.tries as f64)
    }
}

impl FromIterator<bool> for Odds {
    fn from_iter<I: IntoIterator<Item = bool>>(outcomes: I) -> Self {
        let mut odds = Self::default();
        outcomes.into_iter().for_each(|is_hit| odds.count(is_hit));
        odds
    }
}

//! What is remembered of one key's requests, in 20 bytes.

use serde::{Deserialize, Serialize};

use super::math::{at_least, exp2, log2, round};

const HALF_LIVES: [f32; 4] = [256.0, 4096.0, 65_536.0, 1_048_576.0];
const GAP_STEPS_PER_OCTAVE: f32 = 7.0;
/// The low bits of a float that a decayed count and a lifetime do without.
const COUNT_CUT: u32 = 11;
const LIFETIME_CUT: u32 = 20;
/// The bits of a tally that hold marks.
const MARK_BITS: u32 = 2;

/// Its times are the low bits of the clock, and wrap.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Past {
    pub last: u32,
    /// The requests, above the marks.
    tally: u32,
    decayed: [u16; 4],
    /// The last three gaps as logarithms, newest first. Zero is no gap.
    gaps: [u8; 3],
    /// From the first request to the last.
    lifetime: u8,
}

/// What has become of a key since its last request.
#[derive(Clone, Copy)]
pub enum Mark {
    /// A training sample waits for its return.
    Sampled = 1,
    /// The policy evicted it or turned it away.
    Rejected = 2,
}

/// A number of at least 1, as its exponent and leading digits. `nudge` is added to the digits that are cut.
#[inline(always)]
fn shorten(number: f32, cut: u32, nudge: u32) -> u32 {
    (at_least(number, 1.0).to_bits() - 1f32.to_bits() + nudge) >> cut
}

#[inline(always)]
fn lengthen(short: u32, cut: u32) -> f32 {
    f32::from_bits((short << cut) + 1f32.to_bits())
}

#[inline(always)]
fn shorten_count(count: f32) -> u16 {
    shorten(count, COUNT_CUT, 1 << (COUNT_CUT - 1)).min(u16::MAX.into()) as u16
}

/// Rounds up or down by chance, so that many short gaps still add up.
#[inline(always)]
fn shorten_lifetime(lifetime: f32, now: u32) -> u8 {
    let nudge = now.wrapping_mul(0x9E37_79B9) >> (32 - LIFETIME_CUT);
    shorten(lifetime, LIFETIME_CUT, nudge).min(u8::MAX.into()) as u8
}

impl Past {
    pub fn new(last: u32, count: u32, decayed: [f32; 4], gaps: [u8; 3], lifetime: u32) -> Self {
        let tally = count.min(u32::MAX >> MARK_BITS) << MARK_BITS;
        let lifetime = shorten_lifetime(lifetime as f32, last);
        Self { last, tally, decayed: decayed.map(shorten_count), gaps, lifetime }
    }

    /// The past of an object that is stored with no request for it in sight.
    pub fn assumed(now: u32, count: u32) -> Self {
        Self::new(now, count, [1.0, 1.0, 1.0, count as f32], [0; 3], 0)
    }

    /// Counts a request, and clears the marks. `octaves` stretches the half-lives for a large cache.
    #[inline(always)]
    pub fn visit(&mut self, now: u32, octaves: f32) {
        if self.count() > 0 {
            let gap = now.wrapping_sub(self.last).max(1) as f32;
            let stretched = gap * exp2(-octaves);
            for (short, half_life) in self.decayed.iter_mut().zip(HALF_LIVES) {
                let count = lengthen((*short).into(), COUNT_CUT);
                *short = shorten_count(1.0 + count * exp2(stretched * (-1.0 / half_life)));
            }
            let steps = round(log2(gap) * GAP_STEPS_PER_OCTAVE).1 as u8;
            self.gaps = [steps + 1, self.gaps[0], self.gaps[1]];
            self.lifetime = shorten_lifetime(self.lifetime() + gap, now);
        }
        self.last = now;
        self.tally = (self.count() + 1).min(u32::MAX >> MARK_BITS) << MARK_BITS;
    }

    #[inline(always)]
    pub fn count(&self) -> u32 {
        self.tally >> MARK_BITS
    }

    #[inline(always)]
    pub fn has(&self, mark: Mark) -> bool {
        self.tally & mark as u32 != 0
    }

    #[inline(always)]
    pub fn mark(&mut self, mark: Mark) {
        self.tally |= mark as u32;
    }

    /// The requests within each half-life, roughly. At least 1.
    #[inline(always)]
    pub fn decayed(&self) -> [f32; 4] {
        self.decayed.map(|short| lengthen(short.into(), COUNT_CUT))
    }

    /// Requests in about the last million.
    #[inline(always)]
    pub fn frequency(&self) -> f32 {
        lengthen(self.decayed[3].into(), COUNT_CUT)
    }

    #[inline(always)]
    pub fn lifetime(&self) -> f32 {
        lengthen(self.lifetime.into(), LIFETIME_CUT)
    }

    /// 1 if there have been so many gaps before the latest, and else 0.
    #[inline(always)]
    pub fn has_gap(&self, which: usize) -> f32 {
        f32::from(self.gaps[which].min(1))
    }

    #[inline(always)]
    pub fn log_gap(&self, which: usize) -> f32 {
        f32::from(self.gaps[which]) * (1.0 / GAP_STEPS_PER_OCTAVE)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn short_numbers_keep_count_of_many_small_steps() {
        let mut past = Past::default();
        (1..=1000).for_each(|request| past.visit(request * 100, 0.0));
        past.mark(Mark::Rejected);

        assert_eq!(
            (past.count(), past.has(Mark::Rejected), past.has(Mark::Sampled)),
            (1000, true, false)
        );
        assert!((60_000.0..160_000.0).contains(&past.lifetime()), "{}", past.lifetime());
        assert!((past.decayed()[0] - 4.215).abs() < 0.01, "{:?}", past.decayed());
        assert!((past.frequency() - 968.0).abs() < 30.0, "{}", past.frequency());
    }
}

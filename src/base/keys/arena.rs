//! Byte strings in one buffer, with no allocation or header of their own.

use prefetch_index::prefetch_index;

const UNIT: usize = 8;
const NONE: u32 = u32::MAX;

/// Cells come in size classes. A free cell holds the position of the next free one in its class.
#[derive(Debug, Default)]
pub struct Arena {
    bytes: Vec<u8>,
    free: Vec<u32>,
    live_bytes: usize,
}

/// The units that a string takes: exact up to 256 bytes, then rounded up by at most an eighth.
#[inline]
fn units(len: usize) -> usize {
    let units = len.div_ceil(UNIT).max(1);
    if units <= 32 { units } else { units.next_multiple_of(1 << (units.ilog2() - 3)) }
}

impl Arena {
    /// Positions are 32 bits, which reach this far.
    pub const MAX_BYTES: u64 = UNIT as u64 * NONE as u64;

    /// The memory that a string of this length takes.
    #[inline]
    pub fn bytes_for(len: usize) -> u64 {
        (units(len) * UNIT) as u64
    }

    #[inline]
    pub fn get(&self, at: u32, len: usize) -> &[u8] {
        &self.bytes[at as usize * UNIT..][..len]
    }

    /// Starts to fetch both ends of a string.
    #[inline]
    pub fn prefetch(&self, at: u32, len: usize) {
        prefetch_index(&self.bytes, at as usize * UNIT);
        prefetch_index(&self.bytes, at as usize * UNIT + len.saturating_sub(1));
    }

    #[inline(always)]
    pub fn add(&mut self, text: &[u8]) -> u32 {
        let units = units(text.len());
        self.live_bytes += units * UNIT;
        let at = match self.free.get(units) {
            Some(&at) if at != NONE => {
                let next = self.bytes[at as usize * UNIT..].first_chunk();
                self.free[units] = next.map_or(NONE, |next| u32::from_ne_bytes(*next));
                at
            }
            _ => {
                let end = self.bytes.len();
                self.bytes.resize(end + units * UNIT, 0);
                (end / UNIT) as u32
            }
        };
        self.bytes[at as usize * UNIT..][..text.len()].copy_from_slice(text);
        at
    }

    #[inline(always)]
    pub fn release(&mut self, at: u32, len: usize) {
        let units = units(len);
        self.live_bytes -= units * UNIT;
        if self.free.len() <= units {
            self.free.resize(units + 1, NONE);
        }
        let next = std::mem::replace(&mut self.free[units], at);
        self.bytes[at as usize * UNIT..][..4].copy_from_slice(&next.to_ne_bytes());
    }

    pub fn live_bytes(&self) -> usize {
        self.live_bytes
    }

    pub fn is_nearly_sparse(&self) -> bool {
        self.bytes.len() + self.live_bytes / 16 > self.sparse_above_bytes()
    }

    /// Whether free cells dominate, as they do after the lengths have shifted.
    #[inline]
    pub fn is_sparse(&self) -> bool {
        self.bytes.len() > self.sparse_above_bytes()
    }

    #[inline]
    fn sparse_above_bytes(&self) -> usize {
        2 * self.live_bytes + (1 << 20)
    }
}

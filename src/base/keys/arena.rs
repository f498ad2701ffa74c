//! Byte strings in large pages, with no allocation or header of their own.

use prefetch_index::prefetch_index;

const UNIT: usize = 8;
const NONE: u32 = u32::MAX;
/// One buffer would be copied as it grew, and take twice its memory meanwhile.
const PAGE_BYTES: usize = 1 << 20;

/// Cells come in size classes. A free cell holds the position of the next free one in its class.
#[derive(Debug, Default)]
pub struct Arena {
    pages: Vec<Vec<u8>>,
    free: Vec<u32>,
    /// Of all cells, free ones too.
    used_bytes: usize,
    live_bytes: usize,
}

/// The units that a string takes: exact up to 256 bytes, then rounded up by at most an eighth.
#[inline]
fn units(len: usize) -> usize {
    let units = len.div_ceil(UNIT).max(1);
    if units <= 32 { units } else { units.next_multiple_of(1 << (units.ilog2() - 3)) }
}

/// The page of a position, and the offset in that.
#[inline]
fn locate(at: u32) -> (usize, usize) {
    let offset = at as usize * UNIT;
    (offset / PAGE_BYTES, offset % PAGE_BYTES)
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
        let (page, start) = locate(at);
        &self.pages[page][start..start + len]
    }

    #[inline]
    fn write(&mut self, at: u32, bytes: &[u8]) {
        let (page, start) = locate(at);
        self.pages[page][start..start + bytes.len()].copy_from_slice(bytes);
    }

    /// Starts to fetch both ends of a string.
    #[inline]
    pub fn prefetch(&self, at: u32, len: usize) {
        let (page, start) = locate(at);
        if let Some(page) = self.pages.get(page) {
            prefetch_index(page, start);
            prefetch_index(page, start + len.saturating_sub(1));
        }
    }

    #[inline(always)]
    pub fn add(&mut self, text: &[u8]) -> u32 {
        let units = units(text.len());
        self.live_bytes += units * UNIT;
        let at = match self.free.get(units) {
            Some(&at) if at != NONE => {
                let next = self.get(at, UNIT).first_chunk();
                self.free[units] = next.map_or(NONE, |next| u32::from_ne_bytes(*next));
                at
            }
            _ => self.new_cell(units * UNIT),
        };
        self.write(at, text);
        at
    }

    fn new_cell(&mut self, bytes: usize) -> u32 {
        if self.pages.last().is_none_or(|page| page.len() + bytes > PAGE_BYTES) {
            // The first page starts small, since most caches are.
            self.pages.push(Vec::with_capacity(if self.pages.is_empty() { 0 } else { PAGE_BYTES }));
        }
        let page = self.pages.len() - 1;
        let start = self.pages[page].len();
        self.pages[page].resize(start + bytes, 0);
        self.used_bytes += bytes;
        ((page * PAGE_BYTES + start) / UNIT) as u32
    }

    #[inline(always)]
    pub fn release(&mut self, at: u32, len: usize) {
        let units = units(len);
        self.live_bytes -= units * UNIT;
        if self.free.len() <= units {
            self.free.resize(units + 1, NONE);
        }
        let next = std::mem::replace(&mut self.free[units], at);
        self.write(at, &next.to_ne_bytes());
    }

    pub fn live_bytes(&self) -> usize {
        self.live_bytes
    }

    pub fn is_nearly_sparse(&self) -> bool {
        self.used_bytes + self.live_bytes / 16 > self.sparse_above_bytes()
    }

    /// Whether free cells dominate, as they do after the lengths have shifted.
    #[inline]
    pub fn is_sparse(&self) -> bool {
        self.used_bytes > self.sparse_above_bytes()
    }

    #[inline]
    fn sparse_above_bytes(&self) -> usize {
        2 * self.live_bytes + (1 << 20)
    }
}

//! The keys of a cache. In a large one they are compressed, since URLs have much in common.

mod arena;
mod compressor;

use std::borrow::Cow;

use arena::Arena;
use compressor::Compressor;

/// Compression takes time at each use of a key, so it begins only when the keys take this much.
const PLAIN_BYTES: usize = 8 << 20;
const MIN_LENGTH_TO_COMPRESS: usize = 24;

/// Where a key is, and in what form. Its owner keeps this, in as few bits as it can.
#[derive(Debug, Clone, Copy, Default)]
pub struct Cell {
    pub at: u32,
    /// The length as stored. A compressed key is shorter than the key itself, and is never empty.
    pub len: usize,
    pub is_compressed: bool,
}

#[derive(Default)]
pub struct Keys {
    arena: Arena,
    compressor: Option<Box<Compressor>>,
}

impl Keys {
    pub const MAX_BYTES: u64 = Arena::MAX_BYTES;

    /// The most memory that a key of this length takes.
    #[inline]
    pub fn bytes_for(len: usize) -> u64 {
        Arena::bytes_for(len)
    }

    #[inline(always)]
    pub fn add(&mut self, key: &[u8]) -> Cell {
        if key.len() >= MIN_LENGTH_TO_COMPRESS
            && self.arena.live_bytes() > PLAIN_BYTES
            && let Some(cell) = self.add_compressed(key)
        {
            return cell;
        }
        Cell { at: self.arena.add(key), len: key.len(), is_compressed: false }
    }

    #[inline(never)]
    fn add_compressed(&mut self, key: &[u8]) -> Option<Cell> {
        let codes = self.compressor.get_or_insert_default().compress(key)?;
        Some(Cell { at: self.arena.add(&codes), len: codes.len(), is_compressed: true })
    }

    #[inline(always)]
    pub fn get(&self, cell: Cell) -> Cow<'_, [u8]> {
        let stored = self.arena.get(cell.at, cell.len);
        if cell.is_compressed { self.expand(stored).into() } else { stored.into() }
    }

    #[inline(always)]
    pub fn is(&self, cell: Cell, key: &[u8]) -> bool {
        let stored = self.arena.get(cell.at, cell.len);
        if cell.is_compressed { self.expand(stored) == key } else { stored == key }
    }

    #[inline(never)]
    fn expand(&self, codes: &[u8]) -> Vec<u8> {
        self.compressor.as_ref().map_or_else(Vec::new, |compressor| compressor.expand(codes))
    }

    #[inline]
    pub fn prefetch(&self, cell: Cell) {
        self.arena.prefetch(cell.at, cell.len);
    }

    #[inline(always)]
    pub fn release(&mut self, cell: Cell) {
        self.arena.release(cell.at, cell.len);
    }

    pub fn live_bytes(&self) -> usize {
        self.arena.live_bytes()
    }

    /// Whether it is time for [`Self::begin_compaction`].
    #[inline]
    pub fn is_sparse(&self) -> bool {
        self.arena.is_sparse()
    }

    pub fn is_nearly_sparse(&self) -> bool {
        self.arena.is_nearly_sparse()
    }

    /// Takes all keys out. Each must then be brought back by [`Self::carry_over`].
    pub fn begin_compaction(&mut self) -> Arena {
        std::mem::take(&mut self.arena)
    }

    pub fn carry_over(&mut self, old: &Arena, cell: Cell) -> Cell {
        Cell { at: self.arena.add(old.get(cell.at, cell.len)), ..cell }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::fingerprint;

    fn noise(n: u64, length: usize) -> Vec<u8> {
        let word = |at: u64| fingerprint(&(n << 16 | at).to_le_bytes()).to_le_bytes();
        (0..).flat_map(word).take(length).collect()
    }

    #[test]
    fn keys_come_back_whole_and_take_less_also_after_their_kind_has_changed() {
        let kinds: [fn(u64) -> Vec<u8>; 3] = [
            |n| format!("https://img.shop.example/catalog/product/large/{n}.webp?w=640").into(),
            |n| format!("HTTPGET-VIDEO.TEST_LIVE_CHANNEL_SEVEN_SEGMENT_{n}_HIGH.M4S").into(),
            |n| noise(n, n as usize % 80),
        ];
        let mut keys = Keys::default();
        let mut cells = Vec::new();
        for (kind, most_share) in kinds.into_iter().zip([0.5, 0.5, 1.0]) {
            cells.extend((0..200_000).map(|n| keys.add(&kind(n))));
            let (before, mut plain_bytes) = (keys.live_bytes(), 0);
            for key in (200_000..210_000).map(kind) {
                cells.push(keys.add(&key));
                plain_bytes += Keys::bytes_for(key.len());
            }
            assert!((keys.live_bytes() - before) as f64 <= most_share * plain_bytes as f64);
        }

        let old = keys.begin_compaction();
        let cells: Vec<Cell> = cells.into_iter().map(|cell| keys.carry_over(&old, cell)).collect();

        let added = kinds.into_iter().flat_map(|kind| (0..210_000).map(kind));
        for (cell, key) in cells.into_iter().zip(added) {
            assert_eq!(keys.get(cell), key);
            assert!(keys.is(cell, &key) && !keys.is(cell, b"another key"));
        }
    }
}

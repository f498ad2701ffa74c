//! Compresses each key by itself with FSST (Boncz, Neumann and Leis, 2020), which replaces common
//! strings of up to eight bytes with one.
//!
//! A table of such strings is learned from a sample of the keys. When they change in kind, another is
//! learned. Each key names its table in its first byte, so none is ever compressed again.

use fsst::{Decompressor, Symbol};

const SAMPLED_KEYS: usize = 256;
/// One key in so many is sampled, once there is a table.
const SAMPLE_EVERY: usize = 128;
/// A long key would crowd the others out of the sample.
const MAX_SAMPLED_BYTES: usize = 512;
/// A new table must shrink the sample to this share of what the current one does.
const REQUIRED_GAIN: f64 = 0.8;
const SYMBOLS: usize = 255;

struct Table {
    symbols: [Symbol; SYMBOLS],
    lengths: [u8; SYMBOLS],
}

#[derive(Default)]
pub struct Compressor {
    tables: Vec<Table>,
    /// The last table, with its number, in the form that compresses.
    current: Option<(u8, fsst::Compressor)>,
    sample: Vec<Vec<u8>>,
    offered: usize,
}

fn bytes_under(table: &fsst::Compressor, keys: &[Vec<u8>]) -> f64 {
    keys.iter().map(|key| table.compress(key).len() as f64).sum()
}

impl Compressor {
    /// `None` if that would not make it shorter.
    pub fn compress(&mut self, key: &[u8]) -> Option<Vec<u8>> {
        self.offered += 1;
        if self.current.is_none() || self.offered.is_multiple_of(SAMPLE_EVERY) {
            self.sample.push(key[..key.len().min(MAX_SAMPLED_BYTES)].into());
        }
        if self.sample.len() == SAMPLED_KEYS {
            self.learn();
        }
        let (number, table) = self.current.as_ref()?;
        let mut codes = table.compress(key);
        codes.insert(0, *number);
        (codes.len() < key.len()).then_some(codes)
    }

    pub fn expand(&self, compressed: &[u8]) -> Vec<u8> {
        let Some((&number, codes)) = compressed.split_first() else { return Vec::new() };
        let Table { symbols, lengths } = &self.tables[usize::from(number)];
        Decompressor::new(symbols, lengths).decompress(codes)
    }

    /// A table is judged on keys that it was not learned from.
    #[cold]
    fn learn(&mut self) {
        let sample = std::mem::take(&mut self.sample);
        let Ok(number) = u8::try_from(self.tables.len()) else { return };
        let (learned_from, held_out) = sample.split_at(SAMPLED_KEYS * 3 / 4);
        let new = fsst::Compressor::train(&learned_from.iter().map(Vec::as_slice).collect());
        let is_better = |(_, old): &(u8, fsst::Compressor)| {
            bytes_under(&new, held_out) < REQUIRED_GAIN * bytes_under(old, held_out)
        };
        if self.current.as_ref().is_none_or(is_better) {
            let mut table = Table { symbols: [Symbol::ZERO; SYMBOLS], lengths: [0; SYMBOLS] };
            table.symbols[..new.symbol_table().len()].copy_from_slice(new.symbol_table());
            table.lengths[..new.symbol_lengths().len()].copy_from_slice(new.symbol_lengths());
            self.tables.push(table);
            self.current = Some((number, new));
        }
    }
}

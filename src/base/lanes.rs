//! Compares a small array with one value in a single step.
//!
//! These use the vectors that every processor of the target has, so they need no choice at run time.

use fearless_simd::{Level, dispatch, prelude::*, u8x16, u32x8};

/// A bit for each byte that equals `wanted`.
#[inline(always)]
pub fn equal_bytes(bytes: [u8; 16], wanted: u8) -> u32 {
    dispatch!(Level::baseline(), simd => u8x16::load_array(simd, bytes).simd_eq(wanted).to_bitmask())
        as u32
}

/// A bit for each byte that is above `limit`.
#[inline(always)]
pub fn greater_bytes(bytes: [u8; 16], limit: u8) -> u32 {
    dispatch!(Level::baseline(), simd => u8x16::load_array(simd, bytes).simd_gt(limit).to_bitmask())
        as u32
}

/// A bit for each word that equals `wanted`.
#[inline(always)]
pub fn equal_words(words: [u32; 8], wanted: u32) -> u32 {
    dispatch!(Level::baseline(), simd => u32x8::load_array(simd, words).simd_eq(wanted).to_bitmask())
        as u32
}

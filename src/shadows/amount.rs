//! Requests, bytes and time, counted together.

/// Requests, bytes and fetch time.
pub(super) type Amount = [f64; 3];

#[inline]
pub(super) fn amount(size_bytes: u64, fetch_ms: u32) -> Amount {
    [1.0, size_bytes.cast_signed() as f64, f64::from(fetch_ms)]
}

#[inline]
pub(super) fn add(total: &mut Amount, amount: Amount, weight: f64) {
    total.iter_mut().zip(amount).for_each(|(total, amount)| *total += amount * weight);
}

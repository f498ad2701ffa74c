//! Logarithms, powers and sums in plain arithmetic.
//!
//! They vectorize, and unlike the platform's they give the same bits on every machine.

/// Within 0.008, for positive normal numbers.
#[inline(always)]
pub fn log2(x: f32) -> f32 {
    let bits = x.to_bits();
    let exponent = (bits >> 23) as i32 - 127;
    let fraction = f32::from_bits(bits & 0x007F_FFFF | 0x3F80_0000) - 1.0;
    exponent as f32 + fraction + 0.346 * fraction * (1.0 - fraction)
}

/// Within 0.02%. The power is clamped to -60..60, and NaN counts as -60.
#[inline(always)]
pub fn exp2(x: f32) -> f32 {
    let x = at_most(at_least(x, -60.0), 60.0);
    let (whole, bits) = round(x);
    let f = x - whole;
    let power = f32::from_bits((bits.wrapping_add(127) as u32) << 23);
    power * (1.0 + f * (0.693_283 + f * (0.242_211 + f * 0.055_009)))
}

/// The nearest whole number, as a float and as an integer, for magnitudes under 2^22.
///
/// Adding 1.5 x 2^23 leaves it in the mantissa. A cast would have to saturate, which is slow.
#[inline(always)]
pub fn round(x: f32) -> (f32, i32) {
    const SHIFTER: f32 = 12_582_912.0;
    let shifted = x + SHIFTER;
    (shifted - SHIFTER, shifted.to_bits().wrapping_sub(SHIFTER.to_bits()) as i32)
}

/// One instruction, where `f32::max` spends several on NaN. NaN gives the bound.
#[inline(always)]
pub fn at_least(x: f32, bound: f32) -> f32 {
    if x > bound { x } else { bound }
}

#[inline(always)]
pub fn at_most(x: f32, bound: f32) -> f32 {
    if x < bound { x } else { bound }
}

/// Moves an average. The tiny term keeps it out of the subnormal range, where arithmetic is slow.
#[inline(always)]
pub fn follow(average: &mut f32, value: f32, weight: f32) {
    *average += weight * (value - *average + 1e-12);
}

#[inline(always)]
pub fn add_scaled<const N: usize>(sum: &mut [f32; N], factor: f32, row: &[f32; N]) {
    for (sum, value) in sum.iter_mut().zip(row) {
        *sum += factor * value;
    }
}

/// The sum of an even number of rows, each times its factor.
///
/// Two sums, so that an addition need not wait for the last.
#[inline(always)]
pub fn multiply<const N: usize>(factor: impl Fn(usize) -> f32, rows: &[[f32; N]]) -> [f32; N] {
    let (mut even, mut odd) = ([0.0; N], [0.0; N]);
    for (pair, rows) in rows.as_chunks::<2>().0.iter().enumerate() {
        add_scaled(&mut even, factor(2 * pair), &rows[0]);
        add_scaled(&mut odd, factor(2 * pair + 1), &rows[1]);
    }
    add_scaled(&mut even, 1.0, &odd);
    even
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_approximations_keep_their_stated_error() {
        for x in (-5000..5000).map(|n| n as f32 / 100.0) {
            assert!((super::exp2(x) / x.exp2() - 1.0).abs() < 2e-4, "{x}");
            assert!((super::log2(x.exp2()) - x).abs() < 0.008, "{x}");
        }
    }
}

//! Reads bytes that need not be text.

/// Up to 32 hexadecimal digits.
pub(super) fn hex(digits: &[u8]) -> Option<u128> {
    let add = |sum: u128, &digit: &u8| Some(sum << 4 | u128::from(char::from(digit).to_digit(16)?));
    if (1..=32).contains(&digits.len()) { digits.iter().try_fold(0, add) } else { None }
}

pub(super) fn contains(text: &[u8], part: &str) -> bool {
    memchr::memmem::find(text, part.as_bytes()).is_some()
}

//! Fields and numbers in lines of bytes.

use crate::base::lanes::equal_bytes;

/// The blank-separated fields of a line.
#[derive(Clone)]
pub struct Fields<'a>(&'a [u8]);

impl<'a> Fields<'a> {
    pub fn new(line: &'a [u8]) -> Self {
        Self(line)
    }

    /// All that has not been taken yet.
    #[inline(always)]
    pub fn rest(&self) -> &'a [u8] {
        self.0.trim_ascii_start()
    }

    /// The next `N` fields, if there are that many.
    #[inline]
    pub fn take_array<const N: usize>(&mut self) -> Option<[&'a [u8]; N]> {
        let mut fields = [&[][..]; N];
        for field in &mut fields {
            *field = self.next()?;
        }
        Some(fields)
    }
}

impl<'a> Iterator for Fields<'a> {
    type Item = &'a [u8];

    #[inline(always)]
    fn next(&mut self) -> Option<&'a [u8]> {
        let rest = self.rest();
        let field;
        (field, self.0) = rest.split_at(first_blank(rest));
        (!field.is_empty()).then_some(field)
    }
}

/// Looks at 16 bytes at a time. Most fields are too short to repay a call to `memchr`.
#[inline(always)]
pub fn first_blank(text: &[u8]) -> usize {
    let (blocks, rest) = text.as_chunks();
    for (at, &block) in blocks.iter().enumerate() {
        let blanks = equal_bytes(block, b' ') | equal_bytes(block, b'\t');
        if blanks != 0 {
            return 16 * at + blanks.trailing_zeros() as usize;
        }
    }
    16 * blocks.len() + rest.iter().position(|byte| b" \t".contains(byte)).unwrap_or(rest.len())
}

/// A whole number in plain digits.
#[inline]
pub fn number(text: &[u8]) -> Option<u64> {
    if text.is_empty() || text.len() > 19 {
        return None;
    }
    text.iter()
        .try_fold(0, |sum, byte| byte.is_ascii_digit().then(|| sum * 10 + u64::from(byte - b'0')))
}

/// A decimal number times 1,000, such as seconds read as milliseconds. Further digits are dropped.
#[inline]
pub fn thousandths(text: &[u8]) -> Option<u64> {
    let Some(point) = text.iter().position(|&byte| byte == b'.') else {
        return number(text)?.checked_mul(1000);
    };
    let fraction = &text[point + 1..];
    if !fraction.iter().all(u8::is_ascii_digit) {
        return None;
    }
    let digit = |at: usize| fraction.get(at).map_or(0, |byte| u64::from(byte - b'0'));
    number(&text[..point])?
        .checked_mul(1000)?
        .checked_add(digit(0) * 100 + digit(1) * 10 + digit(2))
}

pub fn milliseconds(ms: u64) -> u32 {
    u32::try_from(ms).unwrap_or(u32::MAX)
}

/// A content type without its parameters. It is `-` in a log that has none.
#[inline]
pub fn content_type(field: &[u8]) -> &str {
    let bare = field.split(|&byte| byte == b';').next().filter(|bare| *bare != b"-");
    bare.and_then(|bare| str::from_utf8(bare).ok()).unwrap_or("")
}

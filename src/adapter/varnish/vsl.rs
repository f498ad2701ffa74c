//! The binary records that `varnishlog -w` writes. Printing them as text would cost it four times the CPU.
//!
//! A record is a word with its tag, version and length, then its transaction's id, then its text with a
//! zero byte, padded to whole words. The id is one word up to Varnish 7.2 and two words since. Tags are
//! numbered differently from release to release, so `varnishlog` itself is asked for their numbers.

use crate::trace::{Fields, number};

const WORD: usize = 4;
/// What a file begins with, for each version of the record.
const FILE_HEADS: [&[u8; 4]; 2] = [b"VSL\0", b"VSL2"];
/// The numbers above this mark the log's own structure.
const LAST_TAG_NUMBER: u8 = 253;

macro_rules! tags {
    ($($name:ident),*) => {
        /// The kinds of record that the adapter reads, under Varnish's names for them.
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        #[expect(non_camel_case_types, clippy::upper_case_acronyms, reason = "the names are passed to varnishlog")]
        pub enum Tag { $($name),* }

        const TAGS: &[(&str, Tag)] = &[$((stringify!($name), Tag::$name)),*];
    };
}

#[rustfmt::skip]
tags!(
    Begin, End, Link, Timestamp, VCL_call, VCL_Log, ExpBan, ExpKill,
    ReqStart, ReqMethod, ReqURL, ReqHeader, ReqAcct, RespStatus, RespHeader, Hash, Hit, HitMiss, HitPass,
    BereqHeader, BereqUnset, BerespHeader, BerespUnset, TTL, Storage, Length, FetchError
);

/// The argument of `varnishlog -i` that selects every [`Tag`].
pub fn selection() -> String {
    TAGS.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(",")
}

#[derive(Debug, PartialEq)]
pub struct Record<'a> {
    pub transaction: u64,
    pub tag: Tag,
    /// If not, it is about a fetch or about no transaction at all.
    pub is_client: bool,
    pub text: &'a [u8],
}

/// Knows one release's numbers for the tags.
#[derive(Clone)]
pub struct Decoder {
    tags: [Option<Tag>; 256],
}

/// A log with one record for each tag number, whose text is that number.
fn numbered_log(version: usize) -> Vec<u8> {
    let mut log = FILE_HEADS[version].to_vec();
    for number in 1..=LAST_TAG_NUMBER {
        log.extend((u32::from(number) << 24 | (version as u32) << 16 | 4).to_ne_bytes());
        log.resize(log.len() + WORD * (1 + version), 0);
        log.extend(format!("{number:03}\0").as_bytes());
    }
    log
}

impl Decoder {
    /// `print` has `varnishlog` print a binary log. `None` if it reads no version that is known here.
    pub fn learn(print: impl Fn(&[u8]) -> Option<Vec<u8>>) -> Option<Self> {
        (0..FILE_HEADS.len()).find_map(|version| Self::of_printed(&print(&numbered_log(version))?))
    }

    fn of_printed(lines: &[u8]) -> Option<Self> {
        let mut tags = [None; 256];
        for &(name, tag) in TAGS {
            let number_if_named = |line| {
                let [_id, printed_name, _side, text] = Fields::new(line).take_array()?;
                if printed_name == name.as_bytes() {
                    number(text.strip_prefix(b"\"").unwrap_or(text).get(..3)?)
                } else {
                    None
                }
            };
            let number = lines.split(|&byte| byte == b'\n').find_map(number_if_named)?;
            *tags.get_mut(number as usize)? = Some(tag);
        }
        Some(Self { tags })
    }

    /// Passes on each whole record in `bytes`. Returns how many bytes those took.
    #[inline]
    pub fn decode(&self, bytes: &[u8], mut each: impl FnMut(Record)) -> usize {
        let has_file_head = FILE_HEADS.iter().any(|head| bytes.starts_with(*head));
        let mut rest = &bytes[if has_file_head { WORD } else { 0 }..];
        while let Some((record, after)) = self.split_record(rest) {
            record.into_iter().for_each(&mut each);
            rest = after;
        }
        bytes.len() - rest.len()
    }

    /// The first record, if its tag is known, and what follows it. `None` if it is not all there yet.
    #[inline(always)]
    fn split_record<'a>(&self, bytes: &'a [u8]) -> Option<(Option<Record<'a>>, &'a [u8])> {
        let word = |at: usize| Some(u32::from_ne_bytes(*bytes.get(at * WORD..)?.first_chunk()?));
        let (head, low) = (word(0)?, word(1)?);
        // The top two bits of the id's last word say whether it is a fetch's or a client's.
        let (transaction, last_word, words) = match head >> 16 & 3 {
            0 => (u64::from(low << 2 >> 2), low, 2),
            _ => (u64::from(word(2)? << 2 >> 2) << 32 | u64::from(low), word(2)?, 3),
        };
        let length = usize::from(head as u16);
        let (padded, after) =
            bytes[words * WORD..].split_at_checked(length.next_multiple_of(WORD))?;
        let text = padded[..length].strip_suffix(b"\0").unwrap_or(&padded[..length]);
        let is_client = last_word >> 30 & 1 == 1;
        let tag = self.tags[(head >> 24) as usize];
        Some((tag.map(|tag| Record { transaction, tag, is_client, text }), after))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_versions_decode_wherever_the_stream_is_cut() {
        let mut tags = [None; 256];
        tags[9] = Some(Tag::Hit);
        let words = |words: &[u32]| words.iter().flat_map(|word| word.to_ne_bytes()).collect();
        let parts: [Vec<u8>; 6] = [
            b"VSL2".into(),
            words(&[9 << 24 | 6, 1 << 30 | 7]),
            b"a \xFF c\0..".into(),
            words(&[8 << 24, 7]),
            words(&[9 << 24 | 1 << 16 | 1, 7, 1 << 31 | 1]),
            b"\0...".into(),
        ];
        let (decoder, stream) = (Decoder { tags }, parts.concat());
        for cut in 0..=stream.len() {
            let mut records = Vec::new();
            let mut keep = |record: Record| {
                records.push((record.transaction, record.is_client, record.text.to_vec()));
            };
            let taken = decoder.decode(&stream[..cut], &mut keep);
            assert_eq!(taken + decoder.decode(&stream[taken..], &mut keep), stream.len());
            assert_eq!(records, [(7, true, b"a \xFF c".into()), (1 << 32 | 7, false, Vec::new())]);
        }
    }
}

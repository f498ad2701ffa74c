//! A line of `store.log`.

use md5::{Digest, Md5};

use crate::{
    adapter::bytes::hex,
    trace::{Fields, number, thousandths},
};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Action {
    SwapOut,
    Release,
    Other,
}

pub struct Line<'a> {
    pub time_ms: u64,
    pub action: Action,
    /// The directory and file number, unless the object was never on disk.
    pub place: Option<(usize, u32)>,
    /// Squid's MD5 of the method, URL and variant.
    pub key: u128,
    pub status: u64,
    pub method: &'a [u8],
    pub url: &'a [u8],
}

impl<'a> Line<'a> {
    /// `time action dir file key status date modified expires type declared/actual method URL`
    pub fn parse(text: &'a [u8]) -> Option<Self> {
        let mut fields = Fields::new(text);
        let [time, action, directory, file, key, status, _, _, _] = fields.take_array()?;
        // An origin can put blanks in the content type, so the lengths are found by their shape.
        fields.by_ref().skip(1).find_map(|field| {
            let (declared, actual) = field.split_at(memchr::memchr(b'/', field)?);
            let length =
                |text: &[u8]| number(text).or(matches!(text, b"?" | [b'-', ..]).then_some(0));
            length(declared).and(length(&actual[1..]))
        })?;
        let place = number(directory)
            .filter(|&directory| directory < 1 << 16)
            .zip(hex(file).and_then(|file| file.try_into().ok()));
        Some(Self {
            time_ms: thousandths(time)?,
            action: match action {
                b"SWAPOUT" => Action::SwapOut,
                b"RELEASE" => Action::Release,
                _ => Action::Other,
            },
            place: place.map(|(directory, file)| (directory as usize, file)),
            key: hex(key)?,
            status: number(status).unwrap_or(0),
            method: fields.next()?,
            url: fields.rest(),
        })
    }

    /// Whether Squid never meant to share the reply. Such a key is a counter, and mostly zeros.
    pub fn is_private(&self) -> bool {
        self.key.to_be_bytes().iter().filter(|&&byte| byte == 0).count() >= 6
    }
}

/// Squid's key for a GET of this URL, or for the marker of its variants.
pub fn key_of_get(url: &[u8]) -> u128 {
    const GET: [u8; 1] = [1];
    u128::from_be_bytes(Md5::new().chain_update(GET).chain_update(url).finalize().into())
}

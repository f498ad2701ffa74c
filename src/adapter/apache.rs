//! The files of Apache's `mod_cache_disk`.
//!
//! A reply is `HASH.header` and `HASH.data`, where the hash is that of its URL, and its first characters
//! name the directories above. If it varies, `HASH.header` only lists the headers that it varies by, and
//! each variant lies in the same way below `HASH.header.vary`.

use std::{
    io,
    path::{Path, PathBuf},
    sync::OnceLock,
    time::Duration,
};

use base64::{
    Engine,
    alphabet::Alphabet,
    engine::{GeneralPurpose, general_purpose::NO_PAD},
};
use md5::{Digest, Md5};

use super::{
    Finding, Id, Mode, Unit,
    disk::store::{Entries, Options, Role, Root, Spare, Store, Units},
    freshness::Freshness,
};
use crate::{
    base::show_bytes,
    policy::{Choice, Url},
    proxy::{Setup, apache::cleaner_limit_bytes},
    trace::ProxyKind,
};

const HEADER: &str = ".header";
const DATA: &str = ".data";
const VARIANTS: &[u8] = b".header.vary";
const TEMPORARY: &[u8] = b"aptmp";
const HASH_LENGTH: usize = 22;
/// A hash is an MD5 in base 64, with two digits of Apache's own.
const HASHES: GeneralPurpose =
    match Alphabet::new("ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789_@") {
        Ok(alphabet) => GeneralPurpose::new(&alphabet, NO_PAD),
        Err(_) => panic!("the digits must differ"),
    };

/// The first four bytes of a header file.
const FORMAT_OF_VARY: u32 = 5;
const FORMAT_OF_REPLY: u32 = 6;
/// Where a reply's header file has its fields, on 64-bit machines.
const NAME_LENGTH_AT: usize = 8;
const EXPIRES_AT: usize = 32;
const FLAGS_AT: usize = 72;
const NAME_AT: usize = 120;
const HAS_BODY: u8 = 1;

#[derive(Default)]
pub struct Apache {
    /// Where the slashes stand in a hash's path, which the first one that is seen shows.
    slashes: OnceLock<Vec<usize>>,
}

struct Header {
    key: Vec<u8>,
    expires_ms: u64,
    has_body: bool,
    has_validator: bool,
}

fn is_of_hash(name: &[u8]) -> bool {
    name.iter().all(|byte| byte.is_ascii_alphanumeric() || b"_@".contains(byte))
}

fn is_temporary(path: &[u8]) -> bool {
    path.strip_prefix(TEMPORARY).is_some_and(|rest| rest.len() == 6 && is_of_hash(rest))
}

/// Whether a path is a hash with slashes in it, or that of one of its variants.
fn is_place(place: &[u8]) -> bool {
    let is_hash = |path: &[u8]| {
        let names = || path.split(|&byte| byte == b'/');
        names().all(is_of_hash) && names().map(<[u8]>::len).sum::<usize>() == HASH_LENGTH
    };
    match memchr::memmem::find(place, VARIANTS) {
        Some(at) => is_hash(&place[..at]) && is_hash(&place[at + VARIANTS.len()..]),
        None => is_hash(place),
    }
}

/// Apache always writes the port and the question mark. A person leaves out the usual port, and an empty query.
fn key_of(name: &[u8]) -> Vec<u8> {
    let name = name.strip_suffix(b"?").filter(|rest| !rest.contains(&b'?')).unwrap_or(name);
    let site = Url::site_of(name);
    [site.strip_suffix(usual_port(site)).unwrap_or(site), &name[site.len()..]].concat()
}

fn usual_port(site: &[u8]) -> &'static [u8] {
    if site.starts_with(b"https:") { b":443" } else { b":80" }
}

/// The hash of a key as Apache writes it.
fn hash_of(key: &[u8]) -> Id {
    let (site, uri) = key.split_at(Url::site_of(key).len());
    let has_port =
        site.rsplit(|&byte| byte == b':').next().unwrap_or_default().iter().all(u8::is_ascii_digit);
    let port = if has_port { b"" } else { usual_port(site) };
    let query: &[u8] = if uri.contains(&b'?') { b"" } else { b"?" };
    Id::from_be_bytes(Md5::digest([site, port, uri, query].concat()).into())
}

impl Apache {
    /// Apache serves a new reply as it stores it, so none has to be spared.
    pub fn store(
        directory: PathBuf,
        mode: Mode,
        min_free_bytes: Option<u64>,
        max_bytes: Option<u64>,
    ) -> anyhow::Result<Store> {
        Store::new(
            Options {
                directory,
                mode,
                spare: Spare::For(Duration::ZERO),
                min_free_bytes,
                max_bytes,
            },
            Self::default(),
        )
    }
}

impl Header {
    fn parse(bytes: &[u8]) -> Option<Self> {
        let word = |at: usize| Some(u64::from_ne_bytes(*bytes.get(at..)?.first_chunk()?));
        if !bytes.starts_with(&FORMAT_OF_REPLY.to_ne_bytes()) {
            return None;
        }
        let (name, headers) =
            bytes.get(NAME_AT..)?.split_at_checked(usize::try_from(word(NAME_LENGTH_AT)?).ok()?)?;
        let mut of_reply = headers.split(|&byte| byte == b'\n').take_while(|line| line.len() > 1);
        let is_named = |line: &[u8], name: &[u8]| {
            line.get(..name.len()).is_some_and(|own| own.eq_ignore_ascii_case(name))
        };
        Some(Self {
            key: key_of(name),
            expires_ms: word(EXPIRES_AT)? / 1000,
            has_body: bytes[FLAGS_AT] & HAS_BODY != 0,
            has_validator: of_reply
                .any(|line| is_named(line, b"etag:") || is_named(line, b"last-modified:")),
        })
    }
}

/// The key of a URL that varies is only in its variants' files.
fn key_of_variants(root: &Root, place: &[u8]) -> io::Result<Option<Vec<u8>>> {
    let mut entries = Entries::default();
    root.gather(&[place, VARIANTS].concat(), |_| true, &mut entries)?;
    let mut headers = entries.files.iter().filter(|(path, _)| path.ends_with(HEADER.as_bytes()));
    Ok(headers.find_map(|(path, _)| Some(Header::parse(&root.start_of(path).ok()?)?.key)))
}

impl Units for Apache {
    fn kind(&self) -> &'static str {
        "apache"
    }

    fn owner(&self) -> &'static str {
        "Apache's user"
    }

    fn needs_tag(&self) -> bool {
        false
    }

    fn usual_policy(&self) -> Choice {
        Setup::stock(Some(ProxyKind::Apache)).policy
    }

    fn ratios_caveat(&self) -> Option<&'static str> {
        Some("Apache's files do not show the requests that it does not store")
    }

    fn classify(&self, path: &[u8]) -> Option<(usize, Role)> {
        if is_temporary(path) {
            return Some((path.len(), Role::Temporary));
        }
        let with = |ending: &str, role| Some((path.strip_suffix(ending.as_bytes())?, role));
        let (place, role) = with(DATA, Role::Body).or_else(|| with(HEADER, Role::Header))?;
        is_place(place).then_some((place.len(), role))
    }

    fn enters(&self, directory: &[u8]) -> bool {
        let mut names = directory.split(|&byte| byte == b'/');
        names.all(|name| is_of_hash(name.strip_suffix(VARIANTS).unwrap_or(name)))
    }

    fn endings(&self, place: &[u8]) -> &'static [&'static str] {
        if is_temporary(place) { &[""] } else { &[HEADER, DATA] }
    }

    fn header_of(&self, place: &[u8]) -> Option<Vec<u8>> {
        Some([place, HEADER.as_bytes()].concat())
    }

    fn describe(
        &self,
        root: &Root,
        place: &[u8],
        bytes: &[u8],
        unit: &mut Unit,
    ) -> io::Result<bool> {
        if bytes.starts_with(&FORMAT_OF_VARY.to_ne_bytes())
            && let Some(key) = key_of_variants(root, place)?
        {
            unit.key = key.into();
            unit.is_marker = true;
            return Ok(true);
        }
        let has_data = || root.has(&[place, DATA.as_bytes()].concat());
        let Some(header) = Header::parse(bytes).filter(|header| !header.has_body || has_data())
        else {
            unit.freshness = Freshness { fresh_s: Some(0), grace_s: Some(0), version: None };
            return Ok(false);
        };
        let fresh_s = header.expires_ms.saturating_sub(unit.time_ms).div_ceil(1000);
        unit.freshness = Freshness {
            fresh_s: Some(u32::try_from(fresh_s).unwrap_or(u32::MAX)),
            grace_s: (!header.has_validator).then_some(0),
            version: None,
        };
        unit.varies = memchr::memmem::find(place, VARIANTS).is_some();
        unit.key = header.key.into();
        Ok(true)
    }

    fn name_of_key(&self) -> fn(&[u8]) -> Id {
        hash_of
    }

    /// The hash that a place spells, unless that is a variant's or has its slashes elsewhere. The first
    /// place that is asked about shows where they belong.
    fn name_of_place(&self, place: &[u8]) -> Option<Id> {
        let digits: Vec<u8> = place.iter().copied().filter(|&byte| byte != b'/').collect();
        let hash = Id::from_be_bytes(HASHES.decode(digits).ok()?.try_into().ok()?);
        let slashes = || memchr::memchr_iter(b'/', place);
        let usual = self.slashes.get_or_init(|| slashes().collect());
        slashes().eq(usual.iter().copied()).then_some(hash)
    }

    fn place_of_key(&self, key: &[u8]) -> Option<Vec<u8>> {
        let mut place = HASHES.encode(hash_of(key).to_be_bytes()).into_bytes();
        for &at in self.slashes.get()? {
            place.insert(at, b'/');
        }
        Some(place)
    }

    fn limit_bytes(&self, directory: &Path) -> Option<u64> {
        cleaner_limit_bytes(directory)
    }

    fn findings(&self, directory: &Path, capacity_bytes: Option<u64>) -> Vec<Finding> {
        let limit_bytes = cleaner_limit_bytes(directory).unwrap_or(u64::MAX);
        let problem = format!(
            "htcacheclean holds this directory to {}, so it evicts before evictd does; raise its limit, or run `systemctl disable --now apache-htcacheclean`",
            show_bytes(limit_bytes)
        );
        vec![Finding::require(
            "htcacheclean",
            capacity_bytes.is_none_or(|bytes| bytes <= limit_bytes),
            problem,
        )]
    }
}

#[test]
fn a_recorded_header_gives_its_url_and_only_apache_s_names_are_taken() {
    let bytes = include_bytes!("../../tests/fixtures/recorded/apache.header");
    let header = Header::parse(bytes).unwrap();
    assert_eq!(header.key, b"http://127.0.0.1:8000/plain");
    assert!(header.has_body && header.has_validator);
    assert!((0..NAME_AT + 20).all(|length| Header::parse(&bytes[..length]).is_none()));
    assert_eq!(key_of(b"https://a.test:443/b?c?"), b"https://a.test/b?c?");
    assert_eq!(key_of(b"http://a.test:8080/?"), b"http://a.test:8080/");

    let apache = Apache::default();
    let hash = "a/B/0123456789_@abcdefgh";
    let variant = format!("{hash}.header.vary/{hash}");
    assert_eq!(
        apache.classify(format!("{variant}.data").as_bytes()),
        Some((variant.len(), Role::Body))
    );
    for other in ["a/B/notes.data", "aptmp.c", hash] {
        assert_eq!(apache.classify(other.as_bytes()), None);
    }
}

#[test]
fn a_key_leads_back_to_its_place_at_the_levels_that_were_seen_first() {
    let key = b"http://a.test/b";
    let digits = HASHES.encode(Md5::digest("http://a.test:80/b?"));
    let place = format!("{}/{}/{}", &digits[..2], &digits[2..4], &digits[4..]).into_bytes();
    let apache = Apache::default();
    assert_eq!(apache.place_of_key(key), None);
    assert_eq!(apache.name_of_place(&place), Some(hash_of(key)));
    assert_eq!(apache.place_of_key(key), Some(place));
    assert_eq!(apache.name_of_place(digits.as_bytes()), None);
}

//! What the user says of how to read a file.

use std::{
    str::FromStr,
    sync::{Arc, atomic::AtomicU64},
};

use super::{FieldChoice, Filter, Layout};

#[derive(Debug, Clone, Default)]
pub struct ReadOptions {
    /// Detected for each file if absent.
    pub format: Option<Format>,
    pub layout: Option<Layout>,
    pub fields: Vec<FieldChoice>,
    pub assume_cacheable: bool,
    pub filter: Filter,
    /// Counts the bytes read from disk.
    pub progress: Arc<AtomicU64>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Format {
    Squid,
    Clf,
    SquidFeed,
    NginxFeed,
    Csv,
    Json,
    W3c,
    Plain,
    Keys,
    Oracle,
}

const NAMES: [(&str, Format); 13] = [
    ("squid", Format::Squid),
    ("clf", Format::Clf),
    ("combined", Format::Clf),
    ("squid-feed", Format::SquidFeed),
    ("nginx-feed", Format::NginxFeed),
    ("csv", Format::Csv),
    ("tsv", Format::Csv),
    ("json", Format::Json),
    ("w3c", Format::W3c),
    ("keys", Format::Keys),
    ("plain", Format::Plain),
    ("oracle", Format::Oracle),
    ("oracleGeneral", Format::Oracle),
];

impl FromStr for Format {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let found = NAMES.iter().find(|(name, _)| name.eq_ignore_ascii_case(text));
        found
            .map(|&(_, format)| format)
            .ok_or_else(|| format!("the formats are {}", NAMES.map(|(name, _)| name).join(", ")))
    }
}

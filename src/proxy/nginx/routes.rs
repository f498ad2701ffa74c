//! Which server and location nginx picks for a URL.

use regex::bytes::Regex;

use super::{
    conf::{Block, Conf},
    keys::pattern,
};
use crate::{policy::Url, proxy::KeyParts};

const MAX_NESTING: u8 = 16;

enum Test {
    Exact(String),
    /// With `^~`, it stops the search for patterns.
    Prefix {
        text: String,
        is_final: bool,
    },
    Pattern(Regex),
}

struct Location {
    test: Test,
    block: Block,
    nested: Vec<Location>,
}

pub struct Server {
    pub block: Block,
    names: Vec<String>,
    locations: Vec<Location>,
}

/// The location that a search has reached, and whether the search ends with it.
struct Found {
    block: Block,
    is_final: bool,
}

impl Test {
    /// `None` for a named location, or a pattern that only PCRE can run.
    fn parse(words: &[&str]) -> Option<Self> {
        let prefix = |text: &str, is_final| Some(Self::Prefix { text: text.into(), is_final });
        match *words {
            ["=", text] => Some(Self::Exact(text.into())),
            ["^~", text] => prefix(text, true),
            ["~", text] => pattern(text, false).map(Self::Pattern),
            ["~*", text] => pattern(text, true).map(Self::Pattern),
            [text] => {
                let modifier = ["=", "^~", "~*", "~"].into_iter().find(|own| text.starts_with(own));
                match modifier {
                    Some(modifier) => Self::parse(&[modifier, &text[modifier.len()..]]),
                    None if text.starts_with('@') => None,
                    None => prefix(text, false),
                }
            }
            _ => None,
        }
    }
}

fn locations_in(conf: &Conf, block: Block, depth: u8) -> Vec<Location> {
    let mut locations = Vec::new();
    for (at, directive) in conf.children(block) {
        let words: Vec<&str> = directive.words.iter().map(String::as_str).collect();
        if words[0] == "location"
            && depth < MAX_NESTING
            && let Some(test) = Test::parse(&words[1..])
        {
            let nested = locations_in(conf, Some(at), depth + 1);
            locations.push(Location { test, block: Some(at), nested });
        }
    }
    locations
}

/// An exact match wins, then a pattern within the longest prefix, then a pattern beside it, then that prefix.
fn search(locations: &[Location], path: &[u8]) -> Option<Found> {
    let mut longest: Option<(usize, bool, &Location)> = None;
    for location in locations {
        match &location.test {
            Test::Exact(text) if text.as_bytes() == path => {
                return Some(Found { block: location.block, is_final: true });
            }
            Test::Prefix { text, is_final }
                if path.starts_with(text.as_bytes())
                    && longest.is_none_or(|(length, ..)| length < text.len()) =>
            {
                longest = Some((text.len(), *is_final, location));
            }
            _ => {}
        }
    }
    let within = |location: &Location| {
        search(&location.nested, path).unwrap_or(Found { block: location.block, is_final: false })
    };
    let by_prefix = longest.map(|(.., location)| within(location));
    let skips_patterns = longest.is_some_and(|(_, is_final, _)| is_final);
    if skips_patterns || by_prefix.as_ref().is_some_and(|found| found.is_final) {
        return by_prefix;
    }
    let matches = |own: &&Location| matches!(&own.test, Test::Pattern(own) if own.is_match(path));
    let by_pattern = locations.iter().find(matches).map(within);
    by_pattern.map(|found| Found { is_final: true, ..found }).or(by_prefix)
}

impl Server {
    pub fn read(conf: &Conf, block: Block) -> Self {
        let names = conf.in_force(block, "server_name");
        Self {
            block,
            names: names.iter().flat_map(|directive| directive.words[1..].to_vec()).collect(),
            locations: locations_in(conf, block, 0),
        }
    }

    fn has_name(&self, host: &[u8]) -> bool {
        self.names.iter().any(|name| match name.trim_start_matches('*').strip_prefix('.') {
            Some(domain) => host.ends_with(domain.as_bytes()),
            None => host.eq_ignore_ascii_case(name.as_bytes()),
        })
    }
}

/// The block that serves a URL. The first server takes any host that none is named for.
pub fn block_for(servers: &[Server], url: &[u8]) -> Block {
    let url = Url::new(KeyParts::of(url).path);
    let host = Url::without_port(url.host);
    let server = servers.iter().find(|server| server.has_name(host)).or(servers.first())?;
    search(&server.locations, url.path).map_or(server.block, |found| found.block)
}

//! Works out a `proxy_cache_key` for a URL, through the `map` and `set` lines that it depends on.

use foldhash::HashMap;
use regex::bytes::{Regex, RegexBuilder};

use super::conf::{Block, Conf};
use crate::{policy::Url, proxy::KeyParts};

/// A variable that takes more steps than this is taken to depend on itself.
const MAX_STEPS: u32 = 200;
const MAX_VALUE_BYTES: usize = 64 << 10;
/// These do not depend on the URL, so they tell no two URLs apart.
const CONSTANTS: [&str; 7] =
    ["scheme", "request_method", "slice_range", "server_port", "https", "http_", "cookie_"];
/// A variable of the patches, which is empty unless a request has been rewritten.
pub const REWRITTEN: &str = "evictd_rewritten";

#[derive(Clone)]
enum Piece {
    Text(String),
    Variable(String),
}

/// Text with variables in it.
#[derive(Clone, Default)]
pub struct Template(Vec<Piece>);

struct Map {
    source: Template,
    exact: HashMap<Vec<u8>, Template>,
    /// `None` is a pattern that only PCRE can run.
    patterns: Vec<(Option<Regex>, Template)>,
    default: Template,
}

/// A configuration's maps, by the variable that each defines.
pub struct Maps(HashMap<String, Map>);

/// A location's key, and the variables that are set where it is.
pub struct Key {
    template: Template,
    variables: HashMap<String, Template>,
}

/// The work on one URL.
struct Evaluation<'a> {
    url: &'a [u8],
    key: &'a Key,
    maps: &'a Maps,
    captures: HashMap<String, Vec<u8>>,
    steps: u32,
}

pub fn pattern(text: &str, ignores_case: bool) -> Option<Regex> {
    RegexBuilder::new(text).unicode(false).case_insensitive(ignores_case).build().ok()
}

impl Template {
    fn parse(text: &str) -> Self {
        let mut parts = text.split('$');
        let mut pieces = vec![Piece::Text(parts.next().unwrap_or_default().into())];
        for part in parts {
            let (name, rest) = match part.strip_prefix('{') {
                Some(braced) => braced.split_once('}').unwrap_or((braced, "")),
                None if part.starts_with(|letter: char| letter.is_ascii_digit()) => {
                    part.split_at(1)
                }
                None => {
                    let end = part.find(|letter: char| !letter.is_alphanumeric() && letter != '_');
                    part.split_at(end.unwrap_or(part.len()))
                }
            };
            pieces.extend([Piece::Variable(name.into()), Piece::Text(rest.into())]);
        }
        Self(pieces)
    }
}

impl Map {
    fn read(conf: &Conf, block: Block, source: &str) -> Self {
        let mut map = Self {
            source: Template::parse(source),
            exact: HashMap::default(),
            patterns: Vec::new(),
            default: Template::default(),
        };
        for (_, entry) in conf.children(block) {
            let [case, value] = &entry.words[..] else { continue };
            let value = Template::parse(value);
            if let Some(text) = case.strip_prefix("~*") {
                map.patterns.push((pattern(text, true), value));
            } else if let Some(text) = case.strip_prefix('~') {
                map.patterns.push((pattern(text, false), value));
            } else if case == "default" {
                map.default = value;
            } else {
                map.exact.insert(case.to_ascii_lowercase().into(), value);
            }
        }
        map
    }
}

impl Maps {
    pub fn read(conf: &Conf) -> Self {
        let mut maps = HashMap::default();
        for (at, directive) in conf.directives.iter().enumerate() {
            if let [name, source, variable] = &directive.words[..]
                && name == "map"
            {
                let map = Map::read(conf, Some(at), source);
                maps.insert(variable.trim_start_matches('$').into(), map);
            }
        }
        Self(maps)
    }
}

impl Key {
    /// `block` is a location that passes requests on.
    pub fn read(conf: &Conf, block: Block, text: &str) -> Self {
        let mut variables = HashMap::default();
        let mut define = |name: &str, value: &str| {
            variables.entry(name.to_owned()).or_insert_with(|| Template::parse(value));
        };
        for (_, directive) in conf.outward(block).flat_map(|block| conf.children(block)) {
            match &directive.words[..] {
                [name, variable, value] if name == "set" => {
                    define(variable.trim_start_matches('$'), value);
                }
                [name, target] if name == "proxy_pass" => {
                    define("proxy_host", target.split('/').nth(2).unwrap_or(target));
                }
                [name, first, ..] if name == "server_name" => define("server_name", first),
                _ => {}
            }
        }
        Self { template: Template::parse(text), variables }
    }

    /// Appends a URL's key. `None` if that depends on something that cannot be worked out here.
    pub fn write(&self, url: &[u8], maps: &Maps, into: &mut Vec<u8>) -> Option<()> {
        let mut evaluation =
            Evaluation { url, key: self, maps, captures: HashMap::default(), steps: 0 };
        evaluation.expand(&self.template, into)
    }
}

impl Evaluation<'_> {
    fn expand(&mut self, template: &Template, into: &mut Vec<u8>) -> Option<()> {
        for piece in &template.0 {
            match piece {
                Piece::Text(text) => into.extend(text.as_bytes()),
                Piece::Variable(name) => self.variable(name, into)?,
            }
        }
        (into.len() <= MAX_VALUE_BYTES).then_some(())
    }

    fn variable(&mut self, name: &str, into: &mut Vec<u8>) -> Option<()> {
        self.steps += 1;
        if self.steps > MAX_STEPS {
            return None;
        }
        if name == REWRITTEN {
            // Its pattern needs PCRE. A log does not show a rewrite anyway.
        } else if let Some(value) = self.captures.get(name) {
            into.extend(value);
        } else if let Some(template) = self.key.variables.get(name) {
            self.expand(template, into)?;
        } else if let Some(map) = self.maps.0.get(name) {
            self.look_up(map, into)?;
        } else {
            into.extend(self.built_in(name)?);
        }
        Some(())
    }

    fn built_in(&self, name: &str) -> Option<&[u8]> {
        let parts = KeyParts::of(self.url);
        let url = Url::new(parts.path);
        Some(match name {
            "host" => Url::without_port(url.host),
            "http_host" => url.host,
            "uri" | "document_uri" => url.path,
            "request_uri" => &self.url[parts.path.len() - url.path.len()..],
            "args" | "query_string" => parts.query,
            "is_args" if parts.query.is_empty() => b"",
            "is_args" => b"?",
            _ if let Some(wanted) = name.strip_prefix("arg_") => {
                let param =
                    parts.params().find(|own| own.name.eq_ignore_ascii_case(wanted.as_bytes()));
                param.and_then(|param| param.text.get(wanted.len() + 1..)).unwrap_or_default()
            }
            _ if CONSTANTS.iter().any(|own| name.starts_with(own)) => b"",
            _ => return None,
        })
    }

    fn look_up(&mut self, map: &Map, into: &mut Vec<u8>) -> Option<()> {
        let mut source = Vec::new();
        self.expand(&map.source, &mut source)?;
        if let Some(value) = map.exact.get(&source.to_ascii_lowercase()) {
            return self.expand(value, into);
        }
        for (pattern, value) in &map.patterns {
            let pattern = pattern.as_ref()?;
            let Some(found) = pattern.captures(&source) else { continue };
            for (number, name) in pattern.capture_names().enumerate() {
                let text = found.get(number).map_or(&b""[..], |own| own.as_bytes());
                let name = name.map_or_else(|| number.to_string(), String::from);
                self.captures.insert(name, text.into());
            }
            return self.expand(value, into);
        }
        self.expand(&map.default, into)
    }
}

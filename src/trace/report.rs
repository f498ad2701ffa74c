//! What was read, and what was passed over.

use std::{collections::BTreeMap, fmt, path::Path};

use foldhash::HashMap;

use super::{Cdn, ProxyKind};
use crate::{
    base::{show_ratio, tag_of},
    cache::ratio,
};

/// The files of one format, or of one fault, that are named before the rest are only counted.
const NAMED_FILES: usize = 4;
/// A prime, so that no regular pattern of requests hides an agent.
const LINES_PER_AGENT: u64 = 13;
const MAX_AGENTS: usize = 10_000;

/// Whether a user agent calls itself a crawler.
pub fn is_robot(agent: &str) -> bool {
    let agent = agent.to_ascii_lowercase();
    ["bot", "crawl", "spider", "slurp", "scrap", "externalagent"]
        .iter()
        .any(|word| agent.contains(word))
}

/// Why a line is not an access.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Skip {
    Malformed,
    BadSize,
    BadTime,
    CutShort,
    OverLimit,
    Tunnel,
    OtherMethod,
    OtherStatus,
    SizeUnknown,
    BetweenCaches,
    Filtered,
}

impl fmt::Display for Skip {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Malformed => "malformed",
            Self::BadSize => "the size column holds no number of bytes",
            Self::BadTime => "the time column holds no Unix time or date",
            Self::CutShort => "cut short at the end of the file",
            Self::OverLimit => "over the limit on key, size or time",
            Self::Tunnel => "tunnel",
            Self::OtherMethod => "not a GET",
            Self::OtherStatus => "error or redirect",
            Self::SizeUnknown => "304 or 206 with no range, before any size was known",
            Self::BetweenCaches => "logged again by a shield or a parent",
            Self::Filtered => "outside --from, --until or --host",
        })
    }
}

/// Some lines, and the bytes that they say were sent.
#[derive(Debug, Clone, Copy, Default)]
pub struct Amount {
    pub lines: u64,
    pub bytes: u128,
}

impl Amount {
    #[inline]
    pub fn count(&mut self, bytes: u64) {
        self.lines += 1;
        self.bytes += u128::from(bytes);
    }
}

/// Files that have something in common.
#[derive(Debug, Clone)]
struct Files {
    what: String,
    paths: Vec<String>,
    example: Option<String>,
}

impl Files {
    fn add(all: &mut Vec<Self>, what: &str, path: &Path, example: Option<&str>) {
        let path = path.display().to_string();
        match all.iter_mut().find(|files| files.what == what) {
            Some(files) => files.paths.push(path),
            None => all.push(Self {
                what: what.into(),
                paths: vec![path],
                example: example.map(str::to_owned),
            }),
        }
    }

    fn names(&self) -> String {
        let (named, rest) = self.paths.split_at(self.paths.len().min(NAMED_FILES));
        named.join(", ")
            + &if rest.is_empty() { String::new() } else { format!(" and {} more", rest.len()) }
    }
}

#[derive(Debug, Clone, Default)]
pub struct Report {
    pub accesses: Amount,
    /// The proxy that seems to have written the log.
    pub proxy: Option<ProxyKind>,
    pub cdn: Option<Cdn>,
    /// The frequent user agents, by the hash that an exchange has for each.
    agents: HashMap<u32, String>,
    /// By reason, with where the first is.
    skipped: BTreeMap<Skip, (Amount, String)>,
    pub stripped_queries: Amount,
    pub(super) mended_times: u64,
    read: Vec<Files>,
    passed_over: Vec<Files>,
    pub(super) warnings: Vec<String>,
}

impl Report {
    #[inline]
    pub(super) fn note_agent(&mut self, agent: &[u8], line_number: u64) {
        if line_number.is_multiple_of(LINES_PER_AGENT) && !agent.is_empty() {
            if self.agents.len() == MAX_AGENTS {
                // A crawler's name is kept. Any other frequent one is soon back.
                self.agents.retain(|_, name| is_robot(name));
                if self.agents.len() > MAX_AGENTS / 2 {
                    self.agents.clear();
                }
            }
            let name = || agent.escape_ascii().take(200).map(char::from).collect();
            self.agents.entry(tag_of(agent)).or_insert_with(name);
        }
    }

    pub fn agent(&self, hash: u32) -> Option<&str> {
        self.agents.get(&hash).map(String::as_str)
    }

    pub(super) fn skip(&mut self, reason: Skip, bytes: u64, path: &Path, line: u64) {
        let first = || (Amount::default(), format!("{} line {line}", path.display()));
        self.skipped.entry(reason).or_insert_with(first).0.count(bytes);
    }

    pub(super) fn read_as(&mut self, path: &Path, format: &str, example: Option<&str>) {
        Files::add(&mut self.read, format, path, example);
    }

    pub(super) fn pass_over(&mut self, path: &Path, why: &str) {
        Files::add(&mut self.passed_over, why, path, None);
    }

    pub(super) fn cut_short(&mut self, path: &Path) {
        self.warnings.push(format!("{} is cut short; what it holds was read", path.display()));
    }

    pub(super) fn warn_once(&mut self, warning: String) {
        if !self.warnings.contains(&warning) {
            self.warnings.push(warning);
        }
    }

    /// How the files were read: each format, with the fields of one line.
    pub fn readings(&self) -> Vec<String> {
        let describe = |files: &Files| {
            let example =
                files.example.as_ref().map_or(String::new(), |example| format!("\n  {example}"));
            format!("read {} as {}{example}", files.names(), files.what)
        };
        self.read.iter().map(describe).collect()
    }

    /// One line for each thing that a reader of the results should know.
    pub fn notes(&self) -> Vec<String> {
        let all = self.accesses.bytes
            + self.skipped.values().map(|(amount, _)| amount.bytes).sum::<u128>();
        let share = |amount: Amount| {
            format!("{} of the logged bytes", show_ratio(ratio(amount.bytes as f64, all as f64)))
        };
        let skipped = self.skipped.iter().map(|(reason, (amount, first))| {
            let lines = if amount.lines == 1 { "line" } else { "lines" };
            let is_unread =
                [Skip::Malformed, Skip::BadSize, Skip::BadTime, Skip::CutShort].contains(reason);
            let share = if is_unread { "of unknown size".into() } else { share(*amount) };
            format!("skipped {} {lines}: {reason}, {share} (first at {first})", amount.lines)
        });
        let files = self
            .passed_over
            .iter()
            .map(|files| format!("skipped {}: {}", files.names(), files.what));
        let stripped = (self.stripped_queries.lines > 0).then(|| {
            format!(
                "Squid stripped the query strings of {} requests, {}, so different objects \
                 look like one and hit ratios read too high; set `strip_query_terms off`",
                self.stripped_queries.lines,
                share(self.stripped_queries)
            )
        });
        let mended = (self.mended_times > 0).then(|| {
            format!(
                "{} lines are dated long after those around them, and were given their time",
                self.mended_times
            )
        });
        let warnings = stripped
            .iter()
            .chain(&mended)
            .chain(&self.warnings)
            .map(|warning| format!("warning: {warning}"));
        files.chain(skipped).chain(warnings).collect()
    }
}

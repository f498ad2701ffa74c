//! What was read, and what was passed over.

use std::{collections::BTreeMap, fmt};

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
}

impl fmt::Display for Skip {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Malformed => "malformed",
            Self::BadSize => "the size column holds no number of bytes",
            Self::BadTime => "the time column holds no Unix time or ISO date",
            Self::CutShort => "cut short at the end of the file",
            Self::OverLimit => "over the limit on key, size or time",
            Self::Tunnel => "tunnel",
            Self::OtherMethod => "not a GET",
            Self::OtherStatus => "error or redirect",
            Self::SizeUnknown => "304 or 206 before any size was known",
        })
    }
}

#[derive(Debug, Default)]
pub struct Report {
    pub accesses: u64,
    /// By reason: how many lines, and where the first is.
    pub skipped: BTreeMap<Skip, (u64, String)>,
    pub stripped_queries: u64,
    /// Files that end in the middle of their compressed data, and the like.
    pub warnings: Vec<String>,
}

impl Report {
    pub(super) fn skip(&mut self, reason: Skip, place: impl FnOnce() -> String) {
        self.skipped.entry(reason).or_insert_with(|| (0, place())).0 += 1;
    }

    /// One line for each thing that a reader of the results should know.
    pub fn notes(&self) -> Vec<String> {
        let skipped = self.skipped.iter().map(|(reason, (count, first))| {
            let lines = if *count == 1 { "line" } else { "lines" };
            format!("skipped {count} {lines}: {reason} (first at {first})")
        });
        let stripped = (self.stripped_queries > 0).then(|| {
            format!(
                "warning: Squid stripped the query strings of {} requests, so different objects \
                 look like one and hit ratios read too high; set `strip_query_terms off`",
                self.stripped_queries
            )
        });
        let warnings = self.warnings.iter().map(|warning| format!("warning: {warning}"));
        skipped.chain(stripped).chain(warnings).collect()
    }
}

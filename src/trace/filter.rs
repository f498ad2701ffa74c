//! The part of a log that the user asks about.

use std::str::FromStr;

use super::{
    fields::{Problem, time_ms},
    line::Line,
};
use crate::policy::Url;

#[derive(Debug, Clone, Copy, PartialEq, PartialOrd)]
pub struct UnixMs(pub u64);

impl FromStr for UnixMs {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        time_ms(text.trim().as_bytes(), false, None).map(Self).map_err(|_: Problem| {
            "expected a time such as 2026-03-02, 2026-03-02T10:00:00+01:00, or Unix seconds".into()
        })
    }
}

#[derive(Debug, Clone, Default)]
pub struct Filter {
    pub from: Option<UnixMs>,
    /// The first time that is left out.
    pub until: Option<UnixMs>,
    /// Names, or patterns such as `*.example.com`. None stands for all.
    pub hosts: Vec<String>,
}

impl Filter {
    #[inline]
    pub(super) fn admits(&self, line: &Line) -> bool {
        let time = UnixMs(line.time_ms);
        self.from.is_none_or(|from| from <= time)
            && self.until.is_none_or(|until| time < until)
            && (self.hosts.is_empty() || self.has_host_of(line))
    }

    fn has_host_of(&self, line: &Line) -> bool {
        let host = if line.method == b"CONNECT" { line.url } else { Url::new(line.url).host };
        let matches = |pattern: &String, host: &[u8]| match pattern.strip_prefix('*') {
            Some(end) => {
                let start = host.len().saturating_sub(end.len());
                host[start..].eq_ignore_ascii_case(end.as_bytes())
            }
            None => host.eq_ignore_ascii_case(pattern.as_bytes()),
        };
        self.hosts.iter().any(|own| matches(own, host) || matches(own, Url::without_port(host)))
    }
}

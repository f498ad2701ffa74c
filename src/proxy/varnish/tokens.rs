//! The words of a VCL file, and of those that it includes.

use std::path::{Path, PathBuf};

use anyhow::Context;
use regex::bytes::{Regex, RegexBuilder};

use crate::{
    base::read_text,
    proxy::{files::MAX_INCLUDE_DEPTH, patch::Place},
};

/// A comment, a long string, a string, a word, or a mark.
const TOKEN: &str = r#"(?s)#[^\n]*|//[^\n]*|/\*.*?\*/|\{".*?"\}|"[^"]*"|[\w.-]+|\S"#;

#[derive(Default)]
pub struct Tokens {
    /// Without the comments.
    pub all: Vec<String>,
    /// Where the first statement ends, which is the one that gives the version.
    first_end: Option<usize>,
    /// A file may be closed to this user, or somewhere else on `vcl_path`.
    pub unread: Vec<PathBuf>,
}

pub fn pattern(text: &str) -> Result<Regex, regex::Error> {
    RegexBuilder::new(text).unicode(false).build()
}

pub fn unquoted(token: &str) -> &str {
    let long = token.strip_prefix("{\"").and_then(|rest| rest.strip_suffix("\"}"));
    long.unwrap_or(token.trim_matches('"'))
}

impl Tokens {
    pub fn read(path: &Path) -> anyhow::Result<Self> {
        let mut tokens = Self::default();
        tokens.include(path, 0)?;
        Ok(tokens)
    }

    fn include(&mut self, path: &Path, depth: u8) -> anyhow::Result<()> {
        let text = read_text(path)?;
        for found in pattern(TOKEN)?.find_iter(text.as_bytes()) {
            let Some(token) = text.get(found.range()) else { continue };
            if ["#", "//", "/*"].iter().any(|mark| token.starts_with(mark)) {
                continue;
            }
            if token == ";" && depth == 0 {
                self.first_end.get_or_insert(found.end());
            }
            if depth < MAX_INCLUDE_DEPTH && self.all.pop_if(|last| last == "include").is_some() {
                let included = path.with_file_name("").join(unquoted(token));
                if self.include(&included, depth + 1).is_err() {
                    self.unread.push(included);
                }
            } else {
                self.all.push(token.into());
            }
        }
        Ok(())
    }

    /// The place in the main file for code that is to come first.
    pub fn after_version(&self, path: &Path) -> anyhow::Result<Place> {
        let end = self.first_end.filter(|_| self.all.first().is_some_and(|first| first == "vcl"));
        let end = end.context("it does not begin with a `vcl` line; name the main file")?;
        Ok(Place { file: path.into(), span: end..end })
    }

    /// Whether these words follow each other anywhere.
    pub fn has(&self, words: &[&str]) -> bool {
        self.all.windows(words.len()).any(|own| own == words)
    }
}

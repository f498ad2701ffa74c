//! Replacements in the files of a configuration, and the unified diff that makes them.

use std::{
    collections::BTreeMap,
    ops::Range,
    path::{Path, PathBuf},
};

use anyhow::{Context, ensure};
use diffy::DiffOptions;
use serde::{Deserialize, Serialize};

const BYTE_ORDER_MARK: &[u8] = "\u{FEFF}".as_bytes();

/// Some of a file's text, as `read_text` gives it.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Place {
    pub file: PathBuf,
    pub span: Range<usize>,
}

#[derive(Default)]
pub struct Patch(BTreeMap<PathBuf, BTreeMap<(usize, usize), String>>);

/// A file's bytes before and after a change. `None` is no file.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Rewrite {
    pub path: PathBuf,
    pub old: Option<Vec<u8>>,
    pub new: Option<Vec<u8>>,
}

impl Place {
    pub fn top_of(file: &Path) -> Self {
        Self { file: file.into(), span: 0..0 }
    }

    /// The empty place just before it.
    pub fn start(&self) -> Self {
        Self { file: self.file.clone(), span: self.span.start..self.span.start }
    }

    /// The empty place just after it.
    pub fn end(&self) -> Self {
        Self { file: self.file.clone(), span: self.span.end..self.span.end }
    }
}

/// Where in a file's bytes an offset of its text is. They differ after a mark, or bytes that are not UTF-8.
fn byte_offset(bytes: &[u8], mut offset: usize) -> usize {
    let body = bytes.strip_prefix(BYTE_ORDER_MARK).unwrap_or(bytes);
    let mut at = bytes.len() - body.len();
    for chunk in body.utf8_chunks() {
        if offset <= chunk.valid().len() {
            return at + offset;
        }
        offset =
            offset.saturating_sub(chunk.valid().len() + char::REPLACEMENT_CHARACTER.len_utf8());
        at += chunk.valid().len() + chunk.invalid().len();
    }
    at
}

/// The blanks that open the line which ends `before`.
fn indentation(before: &[u8]) -> &[u8] {
    let line = before.rsplit(|&byte| byte == b'\n').next().unwrap_or_default();
    &line[..line.iter().take_while(|byte| b" \t".contains(byte)).count()]
}

fn edited(old: &[u8], replacements: &BTreeMap<(usize, usize), String>) -> Vec<u8> {
    let line_end: &[u8] =
        if memchr::memmem::find(old, b"\r\n").is_some() { b"\r\n" } else { b"\n" };
    let mut new = Vec::new();
    let mut copied = 0;
    for (&(start, end), text) in replacements {
        let start = byte_offset(old, start).max(copied);
        new.extend(&old[copied..start]);
        let separator = [line_end, indentation(&old[..start])].concat();
        new.extend(text.split('\n').map(str::as_bytes).collect::<Vec<_>>().join(&separator[..]));
        copied = byte_offset(old, end).max(start);
    }
    new.extend(&old[copied..]);
    new
}

impl Patch {
    /// Each further line of `text` is indented as the line that it starts in.
    pub fn replace(&mut self, place: &Place, text: String) -> anyhow::Result<()> {
        let replacements = self.0.entry(real_path(&place.file)).or_default();
        let earlier =
            replacements.entry((place.span.start, place.span.end)).or_insert_with(|| text.clone());
        ensure!(
            *earlier == text,
            "{} is included in several places, which would need different lines",
            place.file.display()
        );
        Ok(())
    }

    /// The files that change, each as it is and as it will be.
    pub fn rewrites(&self) -> anyhow::Result<Vec<Rewrite>> {
        let mut rewrites = Vec::new();
        for (file, replacements) in &self.0 {
            let name = file.display();
            let old = std::fs::read(file).with_context(|| format!("cannot read {name}"))?;
            ensure!(!old.contains(&0), "{name} is not in UTF-8");
            let new = edited(&old, replacements);
            if new != old {
                rewrites.push(Rewrite { path: file.clone(), old: Some(old), new: Some(new) });
            }
        }
        Ok(rewrites)
    }

    /// It is empty if nothing changes.
    pub fn diff(&self) -> anyhow::Result<Vec<u8>> {
        Ok(self.rewrites()?.iter().flat_map(Rewrite::diff).collect())
    }
}

impl Rewrite {
    pub fn diff(&self) -> Vec<u8> {
        let name = |side: &Option<_>| match side {
            Some(_) => self.path.display().to_string(),
            None => "/dev/null".into(),
        };
        let mut options = DiffOptions::new();
        options.set_original_filename(name(&self.old)).set_modified_filename(name(&self.new));
        let [old, new] = [&self.old, &self.new].map(|side| side.as_deref().unwrap_or_default());
        options.create_patch_bytes(old, new).to_bytes()
    }
}

/// `patch` will not edit a file through a link, such as those in `sites-enabled`.
fn real_path(path: &Path) -> PathBuf {
    match path.canonicalize() {
        Ok(real) if path.is_symlink() => real,
        _ => path.into(),
    }
}

#[test]
fn bytes_that_are_not_text_stay_and_new_lines_follow_the_files_habits() {
    let old = b"\xEF\xBB\xBF# caf\xE9\r\n\ta {\r\n\t}\r\n";
    let after_brace = "# caf\u{FFFD}\r\n\ta {".len();
    let replacements = [((after_brace, after_brace), "\n  b;".to_owned())].into();
    assert_eq!(edited(old, &replacements), b"\xEF\xBB\xBF# caf\xE9\r\n\ta {\r\n\t  b;\r\n\t}\r\n");
}

//! One JSON object a line. Each value has a path, such as `request.host`, and a list is its first item.
//!
//! A list of cache headers is their lines joined by commas, as in HTTP.

use std::{fmt, io::Write};

use foldhash::HashMap;
use serde::de::{DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};

use super::Cells;

const MAX_PATHS: usize = 1024;

#[derive(Default)]
pub struct Json {
    /// Each path's column.
    columns: HashMap<Vec<u8>, usize>,
    path: Vec<u8>,
}

impl Json {
    /// A splitter for the paths that these lines have and for those that are asked for, with the paths.
    pub fn learn<'a>(lines: impl Iterator<Item = &'a [u8]>, asked: &[&str]) -> (Self, Vec<String>) {
        let (mut json, mut names) = (Self::default(), Vec::new());
        let mut note = |path: &[u8], _: &[u8]| {
            if names.len() < MAX_PATHS && !json.columns.contains_key(path) {
                json.columns.insert(path.into(), names.len());
                names.push(String::from_utf8_lossy(path).into_owned());
            }
        };
        lines.for_each(|line| _ = walk(line, &mut Vec::new(), &mut note));
        asked.iter().for_each(|path| note(path.as_bytes(), b""));
        (json, names)
    }

    pub fn split(&mut self, line: &[u8], cells: &mut Cells) -> Option<()> {
        cells.reset(b"");
        // An absent cell has a span that is out of bounds.
        cells.spans.resize(self.columns.len(), usize::MAX..usize::MAX);
        walk(line, &mut self.path, &mut |path, value| {
            if let Some(&at) = self.columns.get(path) {
                let Cells { text, spans, .. } = cells;
                let goes_on = spans[at].end == text.len() && !spans[at].is_empty();
                let start = if goes_on { spans[at].start } else { text.len() };
                text.extend(goes_on.then_some(b','));
                text.extend_from_slice(value);
                spans[at] = start..text.len();
            }
        })
    }
}

/// Tells `each` every path and value. The line may be one item of a list.
pub fn walk(line: &[u8], path: &mut Vec<u8>, each: &mut impl FnMut(&[u8], &[u8])) -> Option<()> {
    let is_first = line.starts_with(b"[");
    let line = line.strip_prefix(b"[").unwrap_or(line).trim_ascii_start();
    line.starts_with(b"{").then_some(())?;
    let mut attempt = |text: &[u8]| {
        path.clear();
        let mut reader = serde_json::Deserializer::from_slice(text);
        Walk { path, each }.deserialize(&mut reader).ok()?;
        (reader.end().is_ok() || text.ends_with(b"},") || !is_first && text.ends_with(b"}]"))
            .then_some(())
    };
    attempt(line).or_else(|| attempt(&mended(line)))
}

/// nginx writes bytes that are not UTF-8 as they are, or as `\xE9`. Neither is JSON.
#[cold]
fn mended(line: &[u8]) -> Vec<u8> {
    let mut text = String::new();
    for chunk in line.utf8_chunks() {
        text += &chunk.valid().replace("\\\\", "%5C").replace("\\x", "%");
        text.extend(chunk.invalid().iter().map(|byte| format!("%{byte:02X}")));
    }
    text.into()
}

struct Walk<'a, F> {
    path: &'a mut Vec<u8>,
    each: &'a mut F,
}

impl<F: FnMut(&[u8], &[u8])> Walk<'_, F> {
    fn found<E>(self, value: &[u8]) -> Result<(), E> {
        (self.each)(self.path, value);
        Ok(())
    }
}

impl<'de, F: FnMut(&[u8], &[u8])> DeserializeSeed<'de> for Walk<'_, F> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'de, F: FnMut(&[u8], &[u8])> Visitor<'de> for Walk<'_, F> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("any value")
    }

    fn visit_str<E>(self, text: &str) -> Result<(), E> {
        self.found(text.as_bytes())
    }

    fn visit_u64<E>(self, number: u64) -> Result<(), E> {
        self.found(itoa::Buffer::new().format(number).as_bytes())
    }

    fn visit_i64<E>(self, number: i64) -> Result<(), E> {
        self.found(itoa::Buffer::new().format(number).as_bytes())
    }

    fn visit_f64<E>(self, number: f64) -> Result<(), E> {
        let mut digits = std::io::Cursor::new([0; 32]);
        let len = write!(digits, "{number}").map_or(0, |()| digits.position() as usize);
        self.found(&digits.get_ref()[..len])
    }

    fn visit_bool<E>(self, flag: bool) -> Result<(), E> {
        self.found(if flag { b"true" } else { b"false" })
    }

    fn visit_unit<E>(self) -> Result<(), E> {
        self.found(b"-")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        let Self { path, each } = self;
        let name = path.rsplit(|&byte| byte == b'.').next().unwrap_or_default();
        if name.windows(5).any(|part| part.eq_ignore_ascii_case(b"cache")) {
            while items.next_element_seed(Walk { path, each })?.is_some() {}
        } else if items.next_element_seed(Walk { path, each })?.is_some() {
            while items.next_element::<IgnoredAny>()?.is_some() {}
        }
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<(), A::Error> {
        let (outer, Self { path, each }) = (self.path.len(), self);
        while entries.next_key_seed(Step(path))?.is_some() {
            entries.next_value_seed(Walk { path, each })?;
            path.truncate(outer);
        }
        Ok(())
    }
}

/// Adds a key to a path.
struct Step<'a>(&'a mut Vec<u8>);

impl<'de> DeserializeSeed<'de> for Step<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_bytes(self)
    }
}

impl Visitor<'_> for Step<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a key")
    }

    fn visit_bytes<E>(self, key: &[u8]) -> Result<(), E> {
        self.0.extend((!self.0.is_empty()).then_some(b'.'));
        self.0.extend_from_slice(key);
        Ok(())
    }
}

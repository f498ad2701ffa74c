//! A proxy's own format string, used to take its lines apart.

use std::str::FromStr;

use memchr::memmem;

use super::{
    Cells,
    variables::{Dialect, Variable},
    words::{closing_quote, continues_date},
};

/// Variables that make up a URL, and are read as one where nothing stands between them.
const URL_PARTS: [&str; 12] = [
    "scheme",
    "host",
    "http_host",
    "http_Host",
    "server_name",
    "proxy_host",
    "request_uri",
    "uri",
    "is_args",
    "args",
    "query_string",
    "slice_range",
];

#[derive(Debug, Clone)]
pub struct Layout {
    opening: String,
    slots: Vec<Slot>,
    /// In the manner of `strftime`, if the layout gives one.
    pub time_format: Option<String>,
}

/// A variable, and the text after it.
#[derive(Debug, Clone, Default)]
struct Slot {
    name: String,
    /// Blanks that its value has.
    blanks: usize,
    then: String,
}

/// The format within a whole `log_format`, `logformat` or `LogFormat` line.
fn bare(text: &str) -> String {
    let text = text.trim();
    let (directive, rest) = text.split_once(char::is_whitespace).unwrap_or((text, ""));
    let quoted = |mut rest: &str, quote: char| {
        let mut format = String::new();
        while let Some((_, inside)) = rest.split_once(quote) {
            let end = inside
                .match_indices(quote)
                .map(|(at, _)| at)
                .find(|&at| !inside[..at].ends_with('\\'));
            format += &inside[..end.unwrap_or(inside.len())];
            rest = end.map_or("", |end| &inside[end + 1..]);
        }
        format
    };
    match directive {
        "log_format" | "LogFormat" => rest
            .chars()
            .find(|c| "'\"".contains(*c))
            .map_or(rest.into(), |quote| quoted(rest, quote)),
        "logformat" => rest
            .trim_start()
            .split_once(char::is_whitespace)
            .map_or("", |(_, format)| format.trim_start())
            .into(),
        _ if text.starts_with('\'') => quoted(text, '\''),
        _ => text.into(),
    }
}

impl FromStr for Layout {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = bare(text)
            .replace("\\\"", "\"")
            .replace("\\t", "\t")
            .replace("%ts.%03tu", "%ts")
            .replace("%ts.%tu", "%ts");
        let (dialect, mut rest) = (Dialect::of(&text), text.trim_end_matches("\\n"));
        let mut layout = Self { opening: String::new(), slots: Vec::new(), time_format: None };
        while let Some((before, after)) = rest.split_once(dialect.mark()) {
            *layout.tail() += before;
            if dialect != Dialect::Nginx
                && let Some(after) = after.strip_prefix('%')
            {
                layout.tail().push('%');
                rest = after;
                continue;
            }
            let variable = dialect
                .variable(after)
                .ok_or_else(|| format!("{}{after:.12} is no variable", dialect.mark()))?;
            rest = variable.rest;
            layout.push(variable, dialect)?;
        }
        *layout.tail() += rest;
        match layout.slots.is_empty() {
            true => Err("it has no variables; give an nginx log_format, a Squid logformat or an Apache LogFormat, in single quotes".into()),
            false => Ok(layout),
        }
    }
}

impl Layout {
    fn tail(&mut self) -> &mut String {
        self.slots.last_mut().map_or(&mut self.opening, |slot| &mut slot.then)
    }

    fn push(
        &mut self,
        Variable { name, time_format, .. }: Variable,
        dialect: Dialect,
    ) -> Result<(), String> {
        let is_url_part = |name: &str| URL_PARTS.contains(&name) || name == "url";
        if let Some(last) = self.slots.last_mut().filter(|last| last.then.is_empty()) {
            if !is_url_part(&last.name) || !is_url_part(&name) {
                return Err(format!(
                    "nothing stands between {} and {name}, so they cannot be told apart",
                    last.name
                ));
            }
            last.name = if ["scheme", "url"].contains(&&*last.name) || last.name.contains("ost") {
                "url"
            } else {
                "request_uri"
            }
            .into();
            return Ok(());
        }
        let is_bracketed = dialect == Dialect::Apache && name == "time_local";
        self.tail().extend(is_bracketed.then_some('['));
        self.time_format = self.time_format.take().or(time_format.map(str::to_owned));
        let blanks = time_format
            .map_or(if name == "request" { 2 } else { 0 }, |format| format.matches(' ').count());
        self.slots.push(Slot {
            name,
            blanks,
            then: if is_bracketed { "]".into() } else { String::new() },
        });
        Ok(())
    }

    pub fn names(&self) -> Vec<String> {
        self.slots.iter().map(|slot| slot.name.clone()).collect()
    }

    pub fn split(&self, line: &[u8], cells: &mut Cells) -> Option<()> {
        cells.reset(line);
        let mut at = skip(line, 0, &self.opening)?;
        for slot in &self.slots {
            // Squid pads numbers.
            at += line[at..].iter().take_while(|&&byte| byte == b' ').count();
            let end = slot.end(line, at)?;
            cells.spans.push(at..end);
            at = skip(line, end, &slot.then)?;
        }
        Some(())
    }
}

/// Where the line goes on after `text`. A blank stands for any number of them.
fn skip(line: &[u8], mut at: usize, text: &str) -> Option<usize> {
    for byte in text.bytes() {
        match byte {
            b' ' => at += line[at..].iter().take_while(|&&byte| byte == b' ').count(),
            _ if line.get(at) == Some(&byte) => at += 1,
            _ => return None,
        }
    }
    Some(at)
}

impl Slot {
    fn end(&self, line: &[u8], from: usize) -> Option<usize> {
        let blank_after =
            |at: usize| memchr::memchr(b' ', &line[at..]).map_or(line.len(), |len| at + len);
        match self.then.as_bytes() {
            [] => Some(line.len()),
            [b'"', ..] => closing_quote(line, from),
            [b' ', ..] => {
                let (mut end, mut blanks) = (blank_after(from), self.blanks);
                while end < line.len() {
                    let (word, next) = (&line[from..end], &line[end + 1..blank_after(end + 1)]);
                    // nginx lists the values of each upstream that it tried.
                    let is_list = word.ends_with(b",")
                        || word.ends_with(b" :")
                        || next == b":"
                        || word.ends_with(b";") && next.contains(&b'=');
                    if blanks == 0 && !is_list && !continues_date(word, next) {
                        break;
                    }
                    (end, blanks) = (blank_after(end + 1), blanks.saturating_sub(1));
                }
                Some(end)
            }
            then => {
                let first = then.split(|&byte| byte == b' ').next()?;
                let mut places =
                    memmem::find_iter(&line[from..], first).map(|len| from + len).take(64);
                places.find(|&at| {
                    skip(line, at, &self.then).is_some()
                        && (then.len() == first.len()
                            || line.get(at + first.len()).is_none_or(|&byte| byte == b' '))
                })
            }
        }
    }
}

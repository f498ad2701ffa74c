//! The variables of nginx's, Squid's and Apache's format strings, under the names that nginx has for them.

/// Codes with no name here are read and passed over.
const SQUID: &[(&str, &str)] = &[
    ("ts", "msec"),
    ("tS", "msec"),
    ("tl", "time_local"),
    ("tg", "time_local"),
    ("tr", "elapsed_ms"),
    ("<tt", "fetch_time_ms"),
    ("Ss", "cache_status"),
    (">Hs", "status"),
    ("Hs", "status"),
    ("<st", "bytes_sent"),
    ("<sS", "body_bytes_sent"),
    ("<sH", "body_bytes_sent"),
    ("st", "bytes"),
    ("rm", "request_method"),
    (">rm", "request_method"),
    ("<rm", "request_method"),
    ("ru", "url"),
    (">ru", "url"),
    ("<ru", "url"),
    ("rp", "request_uri"),
    (">rp", "request_uri"),
    (">rd", "host"),
    ("mt", "content_type"),
    (">a", "remote_addr"),
    (">h", "http_"),
    (">ha", "http_"),
    ("<h", "sent_http_"),
];

/// varnishncsa has these too.
const APACHE: &[(&str, &str)] = &[
    ("t", "time_local"),
    ("r", "request"),
    ("h", "remote_addr"),
    ("s", "status"),
    ("b", "body_bytes_sent"),
    ("B", "body_bytes_sent"),
    ("O", "bytes_sent"),
    ("m", "request_method"),
    ("U", "uri"),
    ("q", "args"),
    ("v", "server_name"),
    ("V", "host"),
    ("D", "duration_us"),
    ("T", "request_time"),
    ("i", "http_"),
    ("o", "sent_http_"),
];

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Dialect {
    Nginx,
    Squid,
    Apache,
}

/// The name of a variable, the format of its time if it gives one, and the text after it.
pub struct Variable<'a> {
    pub name: String,
    pub time_format: Option<&'a str>,
    pub rest: &'a str,
}

fn argument(text: &str) -> (&str, &str) {
    text.strip_prefix('{').and_then(|rest| rest.split_once('}')).unwrap_or(("", text))
}

impl Dialect {
    pub fn of(layout: &str) -> Self {
        let is_squids = |code: &str| {
            Self::Squid
                .variable(code)
                .is_some_and(|variable| ["url", "request_uri", "msec"].contains(&&*variable.name))
        };
        match layout.matches('$').count() >= layout.matches('%').count() {
            true => Self::Nginx,
            false if layout.split('%').skip(1).any(is_squids) => Self::Squid,
            false => Self::Apache,
        }
    }

    pub fn mark(self) -> char {
        if self == Self::Nginx { '$' } else { '%' }
    }

    /// Reads what follows the mark.
    pub fn variable(self, text: &str) -> Option<Variable<'_>> {
        let word = |text: &str| {
            text.find(|c: char| !c.is_ascii_alphanumeric() && c != '_').unwrap_or(text.len())
        };
        let (argument, code, rest, table) = match self {
            Self::Nginx => {
                let (name, rest) =
                    if text.starts_with('{') { argument(text) } else { text.split_at(word(text)) };
                return (!name.is_empty()).then(|| Variable {
                    name: name.into(),
                    time_format: None,
                    rest,
                });
            }
            Self::Squid => {
                let (before, text) =
                    argument(text.trim_start_matches(|c: char| {
                        "\"[#'/-.".contains(c) || c.is_ascii_digit()
                    }));
                let text = text.strip_prefix("http::").unwrap_or(text);
                let name = text[word(text)..]
                    .strip_prefix("::")
                    .unwrap_or(text)
                    .trim_start_matches(['<', '>']);
                let (code, rest) = text.split_at(text.len() - name.len() + word(name));
                let (after, rest) = argument(rest);
                (if before.is_empty() { after } else { before }, code, rest, SQUID)
            }
            Self::Apache => {
                let (argument, text) = argument(
                    text.trim_start_matches(|c: char| "<>!,".contains(c) || c.is_ascii_digit()),
                );
                let (code, rest) = text.split_at_checked(1)?;
                (argument, code, rest, APACHE)
            }
        };
        let known = table.iter().find(|(own, _)| *own == code).map(|(_, name)| *name);
        let name = match (known, argument.trim_start_matches("begin:").trim_start_matches("end:")) {
            (Some("time_local"), "msec_frac" | "usec_frac" | "%z") => "fraction".into(),
            (Some("time_local"), "sec" | "msec" | "usec" | "%s") => "msec".into(),
            (Some("time_local"), format) if !format.is_empty() => {
                return Some(Variable { name: "time".into(), time_format: Some(format), rest });
            }
            (Some("request_time"), unit @ ("ms" | "us")) => format!("duration_{unit}"),
            (Some(prefix), header) if prefix.ends_with('_') => format!("{prefix}{header}"),
            (Some(name), _) => name.into(),
            (None, "Varnish:handling" | "Varnish:hitmiss" | "cache-status") => {
                "cache_status".into()
            }
            (None, _) => "other".into(),
        };
        (!code.is_empty()).then_some(Variable { name, time_format: None, rest })
    }
}

//! Which of nginx's access logs have a zone's requests, and how their lines are read.

use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};

use crate::{
    adapter::bytes::hex,
    cache::{Cause, Outcome},
    proxy::nginx::{
        Block, Conf, Directive, Zone,
        locations::{self, Location},
    },
    trace::{Cells, Column, Layout, feeds, number, thousandths},
};

/// A log whose lines say what the cache did, and how much was sent.
#[derive(Debug, Clone, PartialEq)]
pub struct LogFile {
    pub path: PathBuf,
    pub format: String,
}

/// The variables of a `log_format` that the adapter needs, by their place in it.
pub struct LineReader {
    layout: Layout,
    cache_status: usize,
    sent_bytes: usize,
    /// The URL, the URI or the whole request line.
    target: usize,
    host: Option<usize>,
    seconds: Option<usize>,
    status: Option<usize>,
    has_host: bool,
    cells: Cells,
}

pub struct Line {
    /// `None` for what never reached the cache.
    pub outcome: Option<Outcome>,
    /// What the cache's status says of why it reached the origin.
    pub cause: Option<Cause>,
    /// 0 if it is not logged.
    pub status: u64,
    pub sent_bytes: u64,
    pub fetch_ms: u32,
    /// With its host, if the log has that.
    pub url: Vec<u8>,
}

impl LogFile {
    /// The format that `--print-config` gives.
    pub fn in_own_format(path: &Path) -> Self {
        Self { path: path.into(), format: feeds::NGINX_FORMAT.into() }
    }

    /// `None` unless it is a plain file that gets each request for the cache, in a format that will do.
    fn of(conf: &Conf, directive: &Directive) -> Option<Self> {
        let [_, path, name, options @ ..] = &directive.words[..] else { return None };
        let is_harmless = |option: &String| {
            option.starts_with("buffer=")
                || option.starts_with("flush=")
                || option == "if=$upstream_cache_status"
        };
        let words = conf.all("log_format").find(|words| words.first() == Some(name))?;
        let format =
            words[1..].iter().filter(|word| !word.starts_with("escape=")).cloned().collect();
        let log = Self { path: plain_file(conf, path)?, format };
        (options.iter().all(is_harmless) && LineReader::new(&log).is_some()).then_some(log)
    }
}

/// The file that an `access_log` names, unless that is syslog, a device or made of variables.
pub fn plain_file(conf: &Conf, word: &str) -> Option<PathBuf> {
    let path = conf.resolve(word);
    let leads_to = path.read_link().unwrap_or_else(|_| path.clone());
    let is_other = word == "off"
        || word.contains('$')
        || word.starts_with("syslog:")
        || ["/dev/stdout", "/dev/stderr", "/dev/fd", "/proc"]
            .iter()
            .any(|stream| leads_to.starts_with(stream))
        || path.metadata().is_ok_and(|facts| !facts.is_file());
    (!is_other).then_some(path)
}

/// The `access_log` lines that take effect in a block. One that is `off` cancels the others.
pub fn lines_in(conf: &Conf, block: Block) -> Vec<&Directive> {
    let lines = conf.in_force(block, "access_log");
    if lines.iter().any(|line| line.words[1..] == ["off"]) { Vec::new() } else { lines }
}

/// Logs that together have each of the zone's requests once, and none of another zone's.
pub fn find(
    conf: &Conf,
    zone: &Zone,
    may_use: impl Fn(&Directive) -> bool,
) -> anyhow::Result<Vec<LogFile>> {
    let logs_of = |location: &Location| -> Vec<LogFile> {
        let lines = lines_in(conf, location.block).into_iter().filter(|line| may_use(line));
        lines.filter_map(|line| LogFile::of(conf, line)).collect()
    };
    let others = locations::all(conf).filter(|location| !location.uses_only(zone));
    let shared: Vec<PathBuf> =
        others.flat_map(|location| logs_of(&location)).map(|log| log.path).collect();
    let own: Vec<_> =
        locations::of(conf, zone).map(|location| (logs_of(&location), location)).collect();
    let mut chosen: Vec<LogFile> = Vec::new();
    for (logs, location) in &own {
        if !logs.iter().any(|log| chosen.contains(log)) {
            let unshared = logs.iter().filter(|log| !shared.contains(&log.path));
            let best =
                unshared.max_by_key(|log| LineReader::new(log).map(|reader| reader.detail()));
            let problem = || {
                format!(
                    "{} has no access log of this zone alone with the cache's status",
                    location.name()
                )
            };
            chosen.push(best.with_context(problem)?.clone());
        }
    }
    for (logs, location) in &own {
        let count = logs.iter().filter(|log| chosen.contains(log)).count();
        ensure!(count == 1, "the requests of {} would be counted twice", location.name());
    }
    ensure!(!chosen.is_empty(), "no location uses the zone");
    Ok(chosen)
}

/// The same, among the logs that this user can open.
pub fn find_readable(conf: &Conf, zone: &Zone) -> anyhow::Result<Vec<LogFile>> {
    find(conf, zone, |line| {
        let file = line.words.get(1).and_then(|word| plain_file(conf, word));
        file.is_some_and(|file| std::fs::File::open(file).is_ok())
    })
}

impl LineReader {
    pub fn new(log: &LogFile) -> Option<Self> {
        let layout: Layout = log.format.parse().ok()?;
        let names = layout.names();
        let find = |wanted: &[&str]| {
            wanted.iter().find_map(|name| names.iter().position(|own| own == name))
        };
        let host = find(&["host", "http_host"]).filter(|_| find(&["url"]).is_none());
        Some(Self {
            cache_status: find(&["upstream_cache_status"])?,
            sent_bytes: find(&["body_bytes_sent", "bytes_sent"])?,
            target: find(&["url", "request_uri", "request", "uri"])?,
            has_host: host.or(find(&["url"])).is_some(),
            host,
            seconds: find(&["request_time"]),
            status: find(&["status"]),
            layout,
            cells: Cells::default(),
        })
    }

    /// How many of the fields that it could do without it has.
    fn detail(&self) -> u8 {
        u8::from(self.has_host) + u8::from(self.seconds.is_some())
    }

    pub fn read(&mut self, text: &[u8]) -> Option<Line> {
        self.layout.split(text, &mut self.cells)?;
        let cell = |at: usize| self.cells.get(&Column::At(at));
        let outcome = feeds::nginx_outcome(cell(self.cache_status)?);
        let seconds = self.seconds.and_then(cell).filter(|_| outcome != Some(Outcome::Hit));
        let target = cell(self.target)?;
        let uri = target.split(|&byte| byte == b' ').nth(1).unwrap_or(target);
        let mut url = self.host.and_then(cell).unwrap_or_default().to_vec();
        unescape(uri, &mut url);
        Some(Line {
            outcome,
            cause: match cell(self.cache_status)? {
                b"EXPIRED" => Some(Cause::Expired),
                b"REVALIDATED" => Some(Cause::Revalidated),
                b"BYPASS" => Some(Cause::Bypassed),
                _ => None,
            },
            status: self.status.and_then(cell).and_then(number).unwrap_or(0),
            sent_bytes: number(cell(self.sent_bytes)?)?,
            fetch_ms: seconds
                .and_then(thousandths)
                .map_or(0, |ms| ms.try_into().unwrap_or(u32::MAX)),
            url,
        })
    }
}

/// Undoes the `\xNN` with which nginx writes odd bytes.
fn unescape(mut text: &[u8], plain: &mut Vec<u8>) {
    while let Some((&first, rest)) = text.split_first() {
        let (byte, rest) = match (first, rest) {
            (b'\\', [b'x', high, low, rest @ ..]) if let Some(byte) = hex(&[*high, *low]) => {
                (byte as u8, rest)
            }
            plain => plain,
        };
        plain.push(byte);
        text = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::proxy::nginx::zone;

    const FORMAT: &str = r#"log_format c '$remote_addr [$time_local] "$request" ' '$body_bytes_sent "$http_user_agent" $upstream_cache_status';"#;

    fn logs_of_a(http: &str) -> Result<Vec<String>, String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        let zones = "proxy_cache_path /a keys_zone=a:1m; proxy_cache_path /b keys_zone=b:1m;";
        std::fs::write(&file, format!("http {{ {zones} {FORMAT} {http} }}")).unwrap();
        let (conf, zone) = zone::find(Path::new("/a"), Some(file.path())).unwrap().unwrap();
        let logs = find(&conf, &zone, |_| true).map_err(|error| error.to_string())?;
        Ok(logs.iter().map(|log| log.path.display().to_string()).collect())
    }

    #[test]
    fn a_log_will_do_only_if_it_has_each_request_of_the_zone_and_no_other() {
        let [a, b] = ["a", "b"]
            .map(|zone| format!("location /{zone} {{ proxy_cache {zone}; proxy_pass http://o; }}"));
        let two_servers =
            format!("access_log /x c; server {{ {a} }} server {{ access_log /y c; {a} }}");
        assert_eq!(logs_of_a(&two_servers).unwrap(), ["/x", "/y"]);
        assert_eq!(
            logs_of_a(&format!(
                "access_log /x c; server {{ {a} }} server {{ access_log off; {b} }}"
            ))
            .unwrap(),
            ["/x"]
        );
        for http in [
            format!("access_log /x c; server {{ {a} {b} }}"),
            format!("access_log /x c; server {{ access_log /y; {a} }}"),
            format!("access_log /x c; access_log off; server {{ {a} }}"),
            format!("access_log /x c if=$is_error; server {{ {a} }}"),
            format!("access_log /dev/stdout c; server {{ {a} }}"),
        ] {
            assert!(logs_of_a(&http).unwrap_err().contains("`location /a`"), "{http}");
        }
    }

    #[test]
    fn a_line_is_read_by_its_format() {
        let format = r#"$remote_addr [$time_local] "$request" $body_bytes_sent "$http_user_agent" $upstream_cache_status"#;
        let mut reader =
            LineReader::new(&LogFile { path: "".into(), format: format.into() }).unwrap();
        let line =
            br#"::1 [01/Mar/2026:10:00:00 +0000] "GET /a\x22b HTTP/1.1" 512 "A\x22 HIT B" EXPIRED"#;
        let Line { outcome, sent_bytes, url, .. } = reader.read(line).unwrap();
        assert_eq!((outcome, sent_bytes, &url[..]), (Some(Outcome::Miss), 512, &b"/a\"b"[..]));
    }
}

//! What Squid's configuration says. Its cache manager reveals little of that without a password.

use std::path::{Path, PathBuf};

use anyhow::Context;

use super::policy::ReplacementPolicy;
use crate::{
    base::read_text,
    proxy::{
        files::{self, MAX_INCLUDE_DEPTH, PRINTED_HEADING},
        patch::Place,
        running,
    },
};

const DEFAULT_PATHS: [&str; 2] = ["/etc/squid/squid.conf", "/usr/local/squid/etc/squid.conf"];
pub const DEFAULT_SWAP_LOW_PERCENT: u8 = 90;
const DEFAULT_SLOT_BYTES: u64 = 16 << 10;
const DEFAULT_ACCESS_LOG: &str = "/var/log/squid/access.log";
/// The directive that stays in the place of a file which could not be read.
pub const UNREAD: &str = "include";
pub const PROCESS_NUMBER: &str = "${process_number}";

#[derive(Debug, Clone)]
pub struct Directive {
    pub words: Vec<String>,
    /// Its whole line.
    pub place: Place,
    /// Whether it is in a file that `--print-config` wrote.
    pub is_printed: bool,
}

#[derive(Debug, Clone, Default)]
pub struct Conf(pub Vec<Directive>);

/// One `cache_dir`.
#[derive(Debug, Clone, PartialEq)]
pub struct Store {
    pub kind: String,
    pub path: PathBuf,
    pub bytes: u64,
    /// For a rock store.
    pub slot_bytes: u64,
}

impl Store {
    pub fn new(kind: &str, path: &str, bytes: u64) -> Self {
        Self { kind: kind.into(), path: path.into(), bytes, slot_bytes: DEFAULT_SLOT_BYTES }
    }

    pub fn is_rock(&self) -> bool {
        self.kind == "rock"
    }
}

fn names_squid(words: &[String]) -> bool {
    words.iter().take_while(|word| *word != "-f").any(|word| word.contains("squid"))
}

/// Debian 13 has a program for each TLS library, to which `squid` is a link.
const PROGRAMS: [&str; 3] = ["squid", "squid-gnutls", "squid-openssl"];

/// The processes that claim to be a Squid and not one of its workers, each with its configuration.
fn masters() -> impl Iterator<Item = (running::Process, PathBuf)> {
    running::processes().filter_map(|process| {
        let program = process.arguments.first()?;
        PROGRAMS.into_iter().find(|name| program.ends_with(name))?;
        let mut files =
            process.path_after("-f").into_iter().chain(DEFAULT_PATHS.map(PathBuf::from));
        Some((process, files.find(|file| file.is_file())?))
    })
}

pub fn running_with(file: &Path) -> impl Iterator<Item = running::Process> {
    masters().filter(move |(_, own)| files::is_same(own, file)).map(|(process, _)| process)
}

impl Conf {
    /// The configuration of each Squid that is running.
    pub fn running_files() -> impl Iterator<Item = PathBuf> {
        masters()
            .filter(|(process, _)| process.is_trusted(std::iter::empty()))
            .map(|(_, file)| file)
    }

    /// The first that the site itself names.
    pub fn access_log(&self) -> PathBuf {
        let site = self.without_printed();
        let place =
            site.all("access_log").filter_map(<[String]>::first).find(|place| *place != "none");
        let place = place.map_or(DEFAULT_ACCESS_LOG, String::as_str);
        place.split_once(':').map_or(place, |(_, path)| path).into()
    }

    pub fn in_file(path: &Path) -> std::io::Result<Self> {
        let mut conf = Self::default();
        conf.read(path, 0)?;
        Ok(conf)
    }

    /// Reads `file`, or else looks for the Squid that listens on `port`: first among those running.
    pub fn find(port: &str, file: Option<&Path>) -> anyhow::Result<Option<Self>> {
        if let Some(file) = file {
            let conf =
                Self::in_file(file).with_context(|| format!("cannot read {}", file.display()))?;
            return Ok(Some(conf));
        }
        let listeners = port.parse().map(running::listeners).unwrap_or_default();
        let running = running::processes()
            .filter(|process| names_squid(&process.arguments) && process.may_own(&listeners));
        let files = running
            .filter_map(|process| process.path_after("-f"))
            .chain(DEFAULT_PATHS.map(PathBuf::from));
        let mut confs =
            files.filter(|file| file.is_file()).filter_map(|file| Self::in_file(&file).ok());
        Ok(confs.find(|conf| conf.port_options(port).is_some()))
    }

    fn read(&mut self, path: &Path, depth: u8) -> std::io::Result<()> {
        // A continued line is joined with as many blanks as it had bytes, so that places stay right.
        let text = read_text(path)?.replace("\\\r\n", "   ").replace("\\\n", "  ");
        let is_printed = depth > 0 && text.starts_with(PRINTED_HEADING);
        let mut start = 0;
        for line in text.split_inclusive('\n') {
            let span = start..start + line.trim_end().len();
            let place = Place { file: path.into(), span };
            start += line.len();
            let words = line.split_whitespace().take_while(|word| !word.starts_with('#'));
            let words: Vec<String> = words.map(|word| word.trim_matches('"').into()).collect();
            match &words[..] {
                [] => {}
                [name, patterns @ ..] if name == "include" && depth < MAX_INCLUDE_DEPTH => {
                    for file in
                        patterns.iter().flat_map(|pattern| files::included(pattern.as_ref()))
                    {
                        // Files with secrets may be closed to this user.
                        if self.read(&file, depth + 1).is_err() {
                            self.0.push(Directive {
                                words: vec![UNREAD.into(), file.display().to_string()],
                                place: place.clone(),
                                is_printed,
                            });
                        }
                    }
                }
                _ => self.0.push(Directive { words, place, is_printed }),
            }
        }
        Ok(())
    }

    /// The configuration as one of Squid's processes reads it, with its macros and conditions worked out.
    pub fn of_process(&self, number: usize) -> Self {
        let (mut conditions, mut directives) = (Vec::new(), Vec::new());
        for Directive { words, place, is_printed } in &self.0 {
            let expand = |word: &String| {
                word.replace(PROCESS_NUMBER, &number.to_string())
                    .replace("${process_name}", "squid")
            };
            let words: Vec<String> = words.iter().map(expand).collect();
            match words[0].as_str() {
                "if" => conditions.push(match words[1..].concat().split_once('=') {
                    Some((left, right)) => left == right,
                    None => words[1..] == ["true"],
                }),
                "else" => {
                    if let Some(holds) = conditions.last_mut() {
                        *holds = !*holds;
                    }
                }
                "endif" => _ = conditions.pop(),
                _ if conditions.contains(&false) => {}
                _ => directives.push(Directive {
                    words,
                    place: place.clone(),
                    is_printed: *is_printed,
                }),
            }
        }
        Self(directives)
    }

    /// The site's own lines.
    pub fn without_printed(&self) -> Self {
        Self(self.0.iter().filter(|directive| !directive.is_printed).cloned().collect())
    }

    /// The arguments of each directive with this name.
    pub fn all(&self, name: &str) -> impl DoubleEndedIterator<Item = &[String]> {
        self.0.iter().filter(move |d| d.words[0] == name).map(|directive| &directive.words[1..])
    }

    pub fn has(&self, name: &str) -> bool {
        self.all(name).next().is_some()
    }

    /// The first argument of the last such directive.
    pub fn value(&self, name: &str) -> Option<&str> {
        self.all(name).next_back()?.first().map(String::as_str)
    }

    /// What follows the address on the `http_port` line for this port.
    pub fn port_options(&self, port: &str) -> Option<&[String]> {
        let mut ports = self.all("http_port").filter_map(<[String]>::split_first);
        ports
            .find(|(address, _)| address.rsplit(':').next() == Some(port))
            .map(|(_, options)| options)
    }

    pub fn stores(&self) -> Vec<Store> {
        let store = |words: &[String]| {
            let [kind, path, mib, options @ ..] = words else { return None };
            let store = Store::new(kind, path, mib.parse::<u64>().ok()?.checked_mul(1 << 20)?);
            let slot_bytes =
                options.iter().find_map(|option| option.strip_prefix("slot-size=")?.parse().ok());
            Some(Store { slot_bytes: slot_bytes.unwrap_or(store.slot_bytes), ..store })
        };
        self.all("cache_dir").filter_map(store).collect()
    }

    /// The policy of the first store, or of the memory if there is none. A line applies only to the
    /// stores after it.
    pub fn replacement_policy(&self) -> ReplacementPolicy {
        let name = if self.has("cache_dir") {
            "cache_replacement_policy"
        } else {
            "memory_replacement_policy"
        };
        let before = self.0.iter().take_while(|directive| directive.words[0] != "cache_dir");
        let line = before.filter(|directive| directive.words[0] == name).last();
        let given = line.map(|line| line.words[1..].join(" ")).unwrap_or_default();
        let known = ReplacementPolicy::ALL.into_iter().find(|policy| policy.name() == given);
        known.unwrap_or(ReplacementPolicy::Lru)
    }

    pub fn swap_low_percent(&self) -> u8 {
        let given = self.value("cache_swap_low").and_then(|percent| percent.parse().ok());
        given.unwrap_or(DEFAULT_SWAP_LOW_PERCENT).clamp(1, 100)
    }

    pub fn largest_object_bytes(&self) -> u64 {
        let largest = self.bytes("maximum_object_size").unwrap_or(4 << 20);
        if self.has("cache_dir") { largest } else { largest.min(self.largest_in_memory_bytes()) }
    }

    pub fn largest_in_memory_bytes(&self) -> u64 {
        self.bytes("maximum_object_size_in_memory").unwrap_or(512 << 10)
    }

    pub fn memory_bytes(&self) -> u64 {
        self.bytes("cache_mem").unwrap_or(256 << 20)
    }

    /// The size that the last such directive gives.
    pub fn bytes(&self, name: &str) -> Option<u64> {
        let bytes = |words: &[String]| {
            let power = "BKMG".find(
                words.get(1).map_or(Some('B'), |unit| unit.to_ascii_uppercase().chars().next())?,
            )?;
            words.first()?.parse::<u64>().ok()?.checked_mul(1 << (10 * power))
        };
        self.all(name).next_back().and_then(bytes)
    }

    pub fn store_log(&self) -> Option<PathBuf> {
        let place = self.value("cache_store_log").filter(|&place| place != "none")?;
        Some(place.strip_prefix("stdio:").or(place.strip_prefix("daemon:")).unwrap_or(place).into())
    }

    /// Whether it has the lines that let the adapter evict.
    pub fn takes_purges(&self) -> bool {
        self.all("acl").any(|words| words.starts_with(&["evictd_adapter".into(), "all-of".into()]))
    }

    /// Squid refuses every `PURGE` until some ACL names the method.
    pub fn enables_purge(&self) -> bool {
        self.all("acl").any(|words| {
            words.get(1).is_some_and(|kind| kind == "method")
                && words[2..].iter().any(|m| m.eq_ignore_ascii_case("PURGE"))
        })
    }

    /// Whether a stale reply may be served as if it were fresh.
    pub fn overrides_expiry(&self) -> bool {
        self.value("offline_mode") == Some("on")
            || self.all("refresh_pattern").flatten().any(|word| word == "override-expire")
    }
}

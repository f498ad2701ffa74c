//! The blocks of the configuration whose replies nginx caches, and what that says about a zone's keys.

use super::{
    conf::{Block, Conf},
    zone::Zone,
};
use crate::cache::{Selector, UrlPrefix};

const MODULES: [&str; 4] = ["proxy", "fastcgi", "uwsgi", "scgi"];
const DEFAULT_KEY: &str = "$scheme$proxy_host$request_uri";
/// The beginnings of a key that a URL is matched against, in their order.
const BEFORE_HOST: [&str; 5] = ["http://", "https://", "$scheme", "://", "$request_method"];
const HOSTS: [&str; 3] = ["$host", "$http_host", "$server_name"];
const PATHS: [&str; 3] = ["$request_uri", "$uri", "$document_uri"];

/// A block that passes requests on, with a cache in force.
pub struct Location<'a> {
    pub conf: &'a Conf,
    pub block: Block,
    pub module: &'a str,
    /// It may hold variables.
    pub(super) zone: &'a str,
}

/// Those of every zone, apart from the adapter's own.
pub fn all(conf: &Conf) -> impl Iterator<Item = Location<'_>> {
    let own_directives = conf.directives.iter().filter(|directive| !directive.is_printed);
    own_directives.filter_map(move |directive| {
        let module =
            directive.words[0].strip_suffix("_pass").filter(|name| MODULES.contains(name))?;
        let zone = conf.value_in(directive.block, &format!("{module}_cache"))?;
        let is_adapters = directive.words.get(1).is_some_and(|to| to.ends_with("evictd_nowhere"));
        (zone != "off" && !is_adapters).then_some(Location {
            conf,
            block: directive.block,
            module,
            zone,
        })
    })
}

pub fn of<'a>(conf: &'a Conf, zone: &Zone) -> impl Iterator<Item = Location<'a>> {
    all(conf).filter(|location| location.may_use(zone))
}

impl Location<'_> {
    pub fn may_use(&self, zone: &Zone) -> bool {
        self.zone == zone.name || self.zone.contains('$')
    }

    pub fn uses_only(&self, zone: &Zone) -> bool {
        self.zone == zone.name
    }

    /// The value of one of its module's directives, such as `temp_path`.
    pub fn value(&self, name: &str) -> Option<&str> {
        self.conf.value_in(self.block, &format!("{}_{name}", self.module))
    }

    /// Such as "`location /` in /etc/nginx/nginx.conf".
    pub fn name(&self) -> String {
        let Some(opening) = self.block.map(|at| &self.conf.directives[at]) else {
            return String::new();
        };
        format!("`{}` in {}", opening.words.join(" "), opening.place.file.display())
    }

    /// The first address that its server listens on.
    pub fn address(&self) -> Option<&str> {
        self.conf.value_in(self.block, "listen")
    }

    /// Whether one of its module's directives, such as `cache_use_stale`, has this word.
    pub fn lists(&self, name: &str, word: &str) -> bool {
        let directives = self.conf.in_force(self.block, &format!("{}_{name}", self.module));
        let mut words = directives.iter().flat_map(|directive| &directive.words[1..]);
        words.any(|own| own.eq_ignore_ascii_case(word))
    }

    pub fn key(&self) -> &str {
        self.value("cache_key").unwrap_or(DEFAULT_KEY)
    }

    fn has_url_as_key(&self) -> bool {
        let rest = BEFORE_HOST
            .iter()
            .fold(self.key(), |rest, part| rest.strip_prefix(part).unwrap_or(rest));
        let after_host = HOSTS.iter().find_map(|host| rest.strip_prefix(host));
        after_host.is_some_and(|rest| PATHS.iter().any(|path| rest.starts_with(path)))
    }

    fn is_named(&self, host: &str) -> bool {
        let names = self.conf.in_force(self.block, "server_name");
        names
            .iter()
            .flat_map(|directive| &directive.words[1..])
            .any(|name| name.eq_ignore_ascii_case(host))
    }
}

/// Why a selector for a site may not have found all of the site's keys, if it may not.
/// `has_matched` says whether it has found any.
pub fn unmatched_keys(
    conf: &Conf,
    zone: &Zone,
    selector: &Selector,
    has_matched: bool,
) -> Option<String> {
    if !selector.names_hosts() {
        return None;
    }
    let url = UrlPrefix::parse(&selector.prefix);
    let mut locations: Vec<_> = of(conf, zone).collect();
    // A server that is named for the host takes its requests from all the others.
    if let Some(url) =
        url.filter(|url| locations.iter().any(|location| location.is_named(&url.host)))
    {
        locations.retain(|location| location.is_named(&url.host));
    }
    // Where no key is a URL, whoever has matched some was spelling keys as they are.
    if has_matched && !locations.iter().any(Location::has_url_as_key) {
        return None;
    }
    let odd = locations.iter().find(|location| !location.has_url_as_key())?;
    Some(format!(
        "{} has the key {}, which does not begin with the site's URL, so its replies cannot be told from others; give the prefix as `evictd cache hottest` spells keys, or use the key $scheme://$host$request_uri",
        odd.name(),
        odd.key()
    ))
}

pub(super) fn server_of(conf: &Conf, block: Block) -> Block {
    conf.outward(block).flatten().find(|&at| conf.directives[at].words[0] == "server")
}

/// The locations whose requests can be in a log. If none logs, a log must have come from them all.
pub(super) fn logged(conf: &Conf) -> Vec<Location<'_>> {
    let is_logged = |own: &Location| conf.value_in(own.block, "access_log") != Some("off");
    let (logged, silent): (Vec<_>, _) = all(conf).partition(is_logged);
    if logged.is_empty() { silent } else { logged }
}

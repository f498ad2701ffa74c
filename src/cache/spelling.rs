//! The keys that a URL may have, when a person has typed it.

use std::collections::BTreeSet;

use super::{Cache, UrlPrefix};
use crate::policy::Url;

const MAX_SITES: usize = 64;
/// nginx ends the key of a sliced object's first part with this, and a number.
const FIRST_SLICE: &[u8] = b"bytes=0-";

/// How the residents' keys begin and end.
#[derive(Default)]
struct Habits {
    /// Whether any names the typed host.
    has_host: bool,
    /// Some of the beginnings before a path.
    sites: BTreeSet<Vec<u8>>,
    first_slice: Option<Vec<u8>>,
}

/// A key may begin with the path, or run the scheme into the name of an upstream.
fn may_be_any_host(site: &[u8]) -> bool {
    site.is_empty() || site.starts_with(b"http") && !site.contains(&b'/')
}

/// What may stand before the path in a URL's key, the likeliest first.
fn sites_of(url: &UrlPrefix) -> Vec<Vec<u8>> {
    let hosts = [url.host.as_bytes(), Url::without_port(url.host.as_bytes())];
    let openings = [url.openings(), url.with_any_scheme().openings()].concat();
    let with_openings = |host| openings.iter().map(move |own| [own.as_bytes(), host].concat());
    hosts.into_iter().flat_map(with_openings).collect()
}

impl Cache {
    /// The likeliest come first. It takes time in proportion to the residents.
    ///
    /// A host that `is_asked_for` and is in no key goes by another name in them, such as its upstream's.
    pub fn keys_for(&self, typed: &[u8], is_asked_for: impl Fn(&[u8]) -> bool) -> Vec<Vec<u8>> {
        let mut keys = vec![typed.to_vec()];
        if self.contains(typed) {
            return keys;
        }
        let sent = typed.split(|&byte| byte == b'#').next().unwrap_or_default().trim_ascii();
        let is_path = sent.starts_with(b"/");
        let scheme: &[u8] = if is_path { b"http://any.host" } else { b"http://" };
        let url = UrlPrefix::parse(sent).or_else(|| UrlPrefix::parse(&[scheme, sent].concat()));
        let Some(url) = url else { return keys };

        let mut sites = sites_of(&url);
        let habits = self.habits(&sites);
        if !habits.has_host {
            let is_any = is_path || is_asked_for(Url::without_port(url.host.as_bytes()));
            let others = habits.sites.iter().filter(|site| is_any || may_be_any_host(site));
            sites.extend(others.cloned());
        }
        for site in &sites {
            for path in &url.paths {
                keys.push([site, &path[..]].concat());
                keys.extend(
                    habits.first_slice.iter().map(|slice| [&site[..], path, slice].concat()),
                );
            }
        }
        keys
    }

    fn habits(&self, own_sites: &[Vec<u8>]) -> Habits {
        let slices = memchr::memmem::FinderRev::new(FIRST_SLICE);
        let mut habits = Habits::default();
        let mut last_site = b"/".to_vec();
        for key in self.index.slots().map(|slot| self.index.key(slot)) {
            let site = Url::site_of(&key);
            if last_site != site {
                site.clone_into(&mut last_site);
                habits.has_host = habits.has_host || own_sites.iter().any(|own| own == site);
                if habits.sites.len() < MAX_SITES {
                    habits.sites.insert(site.into());
                }
            }
            if habits.first_slice.is_none() && key.last().is_some_and(u8::is_ascii_digit) {
                habits.first_slice = slices.rfind(&key).map(|at| key[at..].into());
            }
        }
        habits
    }
}

#[test]
fn a_typed_url_finds_each_proxy_s_key_and_not_another_site_s() {
    use super::{Config, Event, Victims};
    let finds = |held: &[&str], typed: &str| {
        let mut cache = Cache::new(Config::new(1000, crate::policy::Choice::lru()));
        for key in held {
            cache.record(&Event::access(key.as_bytes(), 1), &mut Victims::discarded());
        }
        let found = cache
            .keys_for(typed.as_bytes(), |host| host == b"www.example")
            .into_iter()
            .find(|key| cache.contains(key));
        found.map(|key| String::from_utf8(key).unwrap())
    };
    let keys = [
        "https://shop.example/a%20b?c",
        "shop.example/a%20b?c",
        "httpGETshop.example/a%20b?c",
        "httpbackend/a%20b?c",
        "httpbackend/a%20b?cbytes=0-1048575",
        "/a%20b?c",
    ];
    for key in keys {
        for typed in ["https://Shop.example/a b?c#top", "shop.example:8080/a%20b?c", "/a b?c"] {
            assert_eq!(finds(&[key], typed).as_deref(), Some(key), "{typed}");
        }
        assert_eq!(finds(&[key], "https://shop.example/a b"), None);
    }
    assert!(finds(&["https://origin.example/a"], "www.example/a").is_some());
    assert_eq!(finds(&["http://other.example/a", "other.example/a"], "shop.example/a"), None);
    assert_eq!(finds(&["httpother.example/a", "httpshop.example/b"], "shop.example/a"), None);
}

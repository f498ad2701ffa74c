//! A patch changes what is cached, and nothing that a client gets. Or else it is refused, with the reason.

mod nginx;
mod squid;
mod varnish;

use std::io::{Read, Write};

use evictd::internals::{Edit, diff};

use crate::support::{
    http,
    proxy::{Kind, Proxy},
    shop::remedies::{REMEDIES, try_out},
    site, traps,
};

/// The tagged URL comes before the plain one, and the user before the stranger, as each trap needs.
const PATHS: [&str; 36] = [
    "/home?utm_source=x",
    "/home",
    "/a?utm_source=x&id=1",
    "/a?id=2&utm_medium=y&utm_source=z",
    "/a?id=1",
    "/a?id=2",
    "/a",
    "/a?x=1&x=2",
    "/a?x=2&x=1",
    "/a?y=1&x=2",
    "/a&utm_source=x/b?utm_source=x",
    "/a?not_utm_source=1",
    "/a%2Fb",
    "/a/b",
    "/one/a?utm_source=x",
    "/two/a?utm_source=x",
    "/shop/account",
    "/shop/secret",
    "/shop/wallet",
    "/shop/api",
    "/shop/two-lines",
    "/shop/login",
    "/shop/item",
    "/shop/.env",
    "/admin/users.json",
    "/js/app.js",
    "/js/help",
    "/js/profile",
    "/browser",
    "/missing",
    "/hidden",
    "/frame",
    "/video",
    "/video/film.mp4",
    "/video/.env",
    "/video/staff/film.mp4",
];
const USERS: [&str; 5] = [
    "Cookie: _ga=1; session=ann\r\nAccept-Encoding: gzip, br\r\nAccept-Language: de\r\nUser-Agent: One\r\n",
    "Cookie: session=bob\r\nAccept-Encoding: br,gzip\r\nAccept-Language: fr\r\nUser-Agent: Two\r\nX-Tenant: b\r\n",
    "Authorization: Bearer cat\r\nAccept-Encoding: br;q=0, gzip\r\n",
    "Cookie: _ga=2\r\nUser-Agent: One\r\nAccept-Language: en\r\n",
    "Accept-Encoding: gzip, br\r\nUser-Agent: Two\r\n",
];

/// A site's own lines, and for each edit that must be refused there, its name and a part of the reason.
type Site = (&'static str, &'static [(&'static str, &'static str)]);

fn ignore_tags() -> Edit {
    Edit::IgnoreParams(vec!["utm_medium".into(), "utm_source".into()])
}

fn lifetime() -> Edit {
    Edit::Lifetime { host: String::new(), paths: "^/shop/".into(), seconds: 3600 }
}

struct Visited {
    proxy: Proxy,
    origin_port: u16,
}

impl Visited {
    fn start(kind: Kind, site: &str) -> Self {
        let origin_port = traps::start();
        Self {
            proxy: site::start(kind, 64 << 20, &site.replace("@TRAPS@", &origin_port.to_string())),
            origin_port,
        }
    }

    /// The head and the body.
    fn ask(&self, path: &str, headers: &str) -> (String, String) {
        let host = format!("127.0.0.1:{}", self.origin_port);
        let site =
            if self.proxy.kind == Kind::Squid { format!("http://{host}") } else { String::new() };
        let mut stream = http::connect_from([127, 0, 0, 1], self.proxy.port).unwrap();
        write!(stream.get_mut(), "GET {site}{path} HTTP/1.0\r\nHost: {host}\r\n{headers}\r\n")
            .unwrap();
        let mut reply = Vec::new();
        stream.read_to_end(&mut reply).unwrap();
        let reply = String::from_utf8_lossy(&reply);
        let (head, body) =
            reply.split_once("\r\n\r\n").unwrap_or_else(|| panic!("{path}: {reply}"));
        (head.into(), body.into())
    }

    fn replies(&self) -> Vec<String> {
        let mut replies = Vec::new();
        for path in PATHS {
            for user in USERS {
                let range =
                    if path.ends_with(".mp4") { "Range: bytes=1048500-1048700\r\n" } else { "" };
                let (mut head, mut body) = self.ask(path, &format!("{user}{range}"));
                // A browser follows a redirect. A merged key may give it that page at once, and must not loop.
                if head.contains("Location: /home") {
                    (head, body) = self.ask("/home", user);
                }
                // A proxy's own refusal has the time or the request's number in it.
                let status = &head[9..12];
                replies.push(format!(
                    "{path} {user:?}: {status} {}",
                    if status == "403" { "" } else { &body }
                ));
            }
        }
        replies
    }

    fn diff(&self, edits: &[&Edit]) -> anyhow::Result<String> {
        let diff =
            diff(&self.proxy.folder.path().join("proxy.conf"), edits, &PATHS.map(Vec::from))?;
        Ok(String::from_utf8(diff).unwrap())
    }
}

/// Makes all the edits that the site allows, in one patch.
fn nothing_changes_for_a_client(kind: Kind, common: &str, (lines, refusals): Site, edits: &[Edit]) {
    let mut site = Visited::start(kind, &common.replace("@SITE@", lines));
    let mut possible = Vec::new();
    for edit in edits {
        let refusal = refusals.iter().find(|(name, _)| format!("{edit:?}").starts_with(name));
        match (site.diff(&[edit]), refusal) {
            (Ok(diff), None) if !diff.is_empty() => possible.push(edit),
            (Err(error), Some((_, reason))) if format!("{error:#}").contains(reason) => {}
            (outcome, _) => panic!("{edit:?} in {lines}: {outcome:?}"),
        }
    }
    // The first round fills the cache, so that each reply compared is one that a warm proxy gives.
    site.replies();
    let before = site.replies();
    assert!(before.iter().filter(|reply| reply.contains(": 200 ")).count() > 50, "{before:#?}");
    let diff = site.diff(&possible).unwrap();
    // What was stored before must not hide what the patched proxy stores.
    if kind == Kind::Nginx {
        std::fs::remove_dir_all(site.proxy.folder.path().join("cache")).unwrap();
    }
    site::apply_patch(&mut site.proxy, &diff);
    site.replies();
    let differing: Vec<_> =
        before.into_iter().zip(site.replies()).filter(|(before, after)| before != after).collect();
    assert!(differing.is_empty(), "{differing:#?} in {lines}, with\n{diff}");
}

fn no_site_changes_for_a_client(kind: Kind, common: &str, sites: &[Site], edits: &[Edit]) {
    for sites in sites.chunks(3) {
        std::thread::scope(|scope| {
            for &site in sites {
                scope.spawn(move || nothing_changes_for_a_client(kind, common, site, edits));
            }
        });
    }
}

fn the_origin_saves_what_was_predicted(kind: Kind, change: &str) {
    let scenario = REMEDIES.iter().find(|own| own.kind == kind && own.name == change).unwrap();
    let outcome = try_out(scenario, 12, 2).unwrap();
    assert!(outcome.counted[0] > 0.1, "{outcome:?}");
    for unit in 0..2 {
        assert!((outcome.predicted[unit] - outcome.counted[unit]).abs() <= 0.05, "{outcome:?}");
    }
}

//! Finds, reads and patches the file that `--config` names, whichever proxy it is for.

use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};

use super::{apache, edit::Edit, nginx, setup::Setup, squid, varnish};
use crate::{base::read_text, trace::ProxyKind};

/// Words that open a line in one proxy's configuration alone.
const OPENINGS: [(ProxyKind, &[&str]); 4] = [
    (
        ProxyKind::Apache,
        &[
            "ServerRoot",
            "LoadModule",
            "IncludeOptional",
            "<VirtualHost",
            "CacheRoot",
            "CacheEnable",
        ],
    ),
    (ProxyKind::Varnish, &["vcl", "sub", "backend"]),
    (ProxyKind::Squid, &["http_port", "http_access", "cache_dir", "cache_mem", "refresh_pattern"]),
    (ProxyKind::Nginx, &["events", "http", "server", "location", "proxy_cache_path"]),
];

fn kind_of(text: &str) -> Option<ProxyKind> {
    let mut statements = text.lines().filter(|line| !line.trim_start().starts_with('#'));
    statements.find_map(|line| {
        let mut words =
            line.split(';').filter_map(|part| part.trim().split([' ', '\t', '{']).next());
        words.find_map(|word| Some(OPENINGS.iter().find(|(_, own)| own.contains(&word))?.0))
    })
}

pub fn kind_in(path: &Path) -> anyhow::Result<ProxyKind> {
    kind_of(&read_text(path)?)
        .context("it is not nginx's configuration, Squid's, Apache's, or a VCL file")
}

pub fn read_setup(path: &Path) -> anyhow::Result<Setup> {
    let read = || match kind_in(path)? {
        ProxyKind::Nginx => nginx::setup(&nginx::Conf::in_file(path)?),
        ProxyKind::Squid => Ok(squid::setup(&squid::Conf::in_file(path)?)),
        ProxyKind::Apache => apache::setup(&apache::Conf::in_file(path)?),
        _ => varnish::setup(path),
    };
    read().with_context(|| format!("cannot use --config {}", path.display()))
}

/// A unified diff that makes all of these edits, or why that cannot be done safely.
///
/// `urls` are some of the log's. The parts of the configuration that none of them reaches are left alone.
pub fn diff(path: &Path, edits: &[&Edit], urls: &[Vec<u8>]) -> anyhow::Result<Vec<u8>> {
    let patch = match kind_in(path)? {
        ProxyKind::Nginx => nginx::patch(&nginx::Conf::in_file(path)?, edits, urls)?,
        ProxyKind::Squid => squid::patch(path, &squid::Conf::in_file(path)?, edits)?,
        ProxyKind::Apache => apache::patch(&apache::Conf::in_file(path)?, edits)?,
        _ => varnish::patch(path, edits)?,
    };
    patch.diff()
}

/// The configuration of the caching proxy on this host.
pub fn find_configuration() -> anyhow::Result<PathBuf> {
    let of_nginx = nginx::Conf::candidates(None, None)?.into_iter();
    let of_nginx = of_nginx.filter(|conf| nginx::locations::all(conf).next().is_some());
    let mut found: Vec<_> = of_nginx.map(|conf| conf.file).collect();
    found.extend(squid::Conf::running_files());
    found.extend(varnish::running_files());
    found.extend(apache::running_files());
    found.sort();
    found.dedup();
    match &found[..] {
        [] => bail!(
            "no caching nginx, Squid, Varnish or Apache was found on this host; name its configuration with --config"
        ),
        [one] => Ok(one.clone()),
        several => {
            let names: Vec<_> = several.iter().map(|path| path.display().to_string()).collect();
            bail!("this host has several proxies; pass --config with one of {}", names.join(", "))
        }
    }
}

/// The access logs that a configuration writes, each with the last that was rotated.
pub fn find_logs(path: &Path) -> anyhow::Result<Vec<PathBuf>> {
    let named = match kind_in(path)? {
        ProxyKind::Nginx => nginx::logs::fullest(&nginx::Conf::in_file(path)?),
        ProxyKind::Squid => vec![squid::Conf::in_file(path)?.access_log()],
        ProxyKind::Apache => apache::Conf::in_file(path)?.access_logs(),
        _ => vec![varnish::log()],
    };
    let with_rotated = named.iter().flat_map(|log| [log.with_added_extension("1"), log.clone()]);
    let logs: Vec<_> = with_rotated.filter(|log| log.is_file()).collect();
    ensure!(!logs.is_empty(), "no access log of {} is on this host; name the logs", path.display());
    Ok(logs)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::proxy::setup::{Lock, Ranges, Rule};

    /// The first file is the one that is named, and it may include the others.
    fn setup_of(files: &[(&str, &str)]) -> anyhow::Result<Setup> {
        let folder = tempfile::tempdir().unwrap();
        for (name, text) in files {
            let text = text.replace("@DIR@", folder.path().to_str().unwrap());
            std::fs::write(folder.path().join(name), text).unwrap();
        }
        read_setup(&folder.path().join(files[0].0))
    }

    fn route(setup: &Setup, url: &str) -> (String, Rule) {
        let mut key = Vec::new();
        let rule = setup.routes.as_ref().unwrap().route(url.as_bytes(), &mut key);
        (String::from_utf8(key).unwrap(), setup.rules[usize::from(rule)].clone())
    }

    const NGINX: &str = "events {}
        http {
            proxy_cache_path /var/cache/site levels=1:2 keys_zone=site:8m max_size=2g inactive=1h30m;
            # proxy_cache_revalidate on;
            proxy_cache_lock on;
            include site.conf;
        }";
    const SITE: &str = r#"server {
            proxy_cache site;
            proxy_cache_min_uses 2;
            location / { proxy_pass http://origin; }
            location ~* "\.(css|js)$" { proxy_cache_key $uri; proxy_cache_lock off; proxy_pass http://origin; }
            location ^~ /video/ { slice 1m; proxy_cache_revalidate on; proxy_pass http://origin; }
        }"#;

    #[test]
    fn nginx_gives_its_zone_and_each_locations_key_and_rule() {
        let setup = setup_of(&[("nginx.conf", NGINX), ("site.conf", SITE)]).unwrap();
        assert_eq!(setup.capacity_bytes, Some(2 << 30));
        assert_eq!((setup.inactive_ms, setup.min_uses), (Some(5_400_000), 2));

        let (page_key, page) = route(&setup, "/page?a=1");
        assert_ne!(page_key, route(&setup, "/page?a=2").0);
        assert_eq!(
            (page.ranges, page.lock, page.revalidates),
            (Some(Ranges::Whole), Lock::NewObjects, false)
        );
        let (style_key, style) = route(&setup, "/site.CSS?v=1");
        assert_eq!(style_key, route(&setup, "/site.CSS?v=2").0);
        assert_eq!(style.lock, Lock::None);
        let video = route(&setup, "/video/player.js").1;
        assert_eq!((video.ranges, video.revalidates), (Some(Ranges::Sliced(1 << 20)), true));
    }

    #[test]
    fn a_file_from_windows_gives_the_same() {
        let saved = |text: &str| format!("\u{FEFF}{}", text.replace('\n', "\r\n"));
        let clean = setup_of(&[("nginx.conf", NGINX), ("site.conf", SITE)]).unwrap();
        let setup =
            setup_of(&[("nginx.conf", &saved(NGINX)), ("site.conf", &saved(SITE))]).unwrap();
        assert_eq!((setup.capacity_bytes, setup.rules), (clean.capacity_bytes, clean.rules));
    }

    #[test]
    fn squid_gives_its_stores_its_policy_and_its_limits() {
        let main = "http_port 3128\ninclude @DIR@/*.inc\nmaximum_object_size 2 MB\nrange_offset_limit none\n";
        let stores = "cache_replacement_policy heap GDSF\ncache_dir aufs /a 600 16 256\ncache_dir aufs /b \\\n 400 16 256\n\
                      cache_swap_low 50\ncollapsed_forwarding on\n";
        let setup = setup_of(&[("squid.conf", main), ("stores.inc", stores)]).unwrap();
        assert_eq!(setup.capacity_bytes, Some(500 << 20));
        assert_eq!(setup.policy.to_string(), "gdsf:cost=1:admit=always");
        let rule = &setup.rules[0];
        assert_eq!(
            (rule.max_object_bytes, rule.ranges, rule.lock),
            (2 << 20, Some(Ranges::Whole), Lock::All)
        );
    }

    #[test]
    fn varnish_gives_its_grace_and_its_rewritten_keys() {
        let main = "vcl 4.1;\ninclude \"keys.vcl\";\n# set beresp.grace = 1d;\n\
                    sub vcl_backend_response { set beresp.grace = 2m; }";
        let keys =
            r#"sub vcl_recv { set req.url = regsuball(req.url, "utm_[a-z]+=[^&]*&?", ""); }"#;
        let setup = setup_of(&[("default.vcl", main), ("keys.vcl", keys)]).unwrap();
        let (key, rule) = route(&setup, "http://a.test/x?utm_source=b&id=1");
        assert_eq!((key.as_str(), rule.grace_ms), ("http://a.test/x?id=1", 120_000));
        assert_eq!(setup.capacity_bytes, None);
    }

    #[test]
    fn a_file_of_no_use_is_refused_with_the_cause() {
        for (text, cause) in
            [("hello", "not nginx's configuration"), ("http { server {} }", "no proxy_cache_path")]
        {
            let error = format!("{:#}", setup_of(&[("some.conf", text)]).err().unwrap());
            assert!(error.contains("some.conf") && error.contains(cause), "{error}");
        }
    }
}

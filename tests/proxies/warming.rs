//! A new proxy is warmed by the very line that docs/fleets.md gives.

use std::{path::Path, process::Command};

use super::{
    support::{EVICTD, http::Connection, repository, service::TENANT},
    *,
};

/// `xargs` or `curl` would rewrite each of these, unless it is quoted or they are told not to.
const PATHS: [&str; 5] =
    ["/9000/a?ids[]=1", "/9000/a?n=[1-3]", "/9000/{b,c}", "/9000/d/../e", r#"/9000/it's"f"\g"#];

fn documented_line() -> String {
    let page = std::fs::read_to_string(repository("docs/fleets.md")).unwrap().replace("|\n", "|");
    page.lines().find(|line| line.contains("xargs")).unwrap().into()
}

fn the_line_warms(kind: Kind, edit_config: fn(String) -> String, edit_line: fn(String) -> String) {
    let ([old, new], service) =
        ([0, 1].map(|_| Proxy::start(kind, BUDGET, edit_config)), Service::start(""));
    let _adapter = old.adapter(&service, "--fleet edge");
    PATHS.iter().for_each(|path| get(&old, path, ""));
    eventually(|| equal("objects", service.cache("proxy").info().unwrap().objects, 5));

    // A Squid fetches from the origin that the URL names, which is the old one's.
    let fetches = || old.origin.fetches() + new.origin.fetches();
    let line = edit_line(documented_line());
    let mut shell = Command::new("bash");
    shell.args(["-o", "pipefail", "-c"]);
    shell.arg(line.replace("new-proxy:80", &format!("127.0.0.1:{}", new.port)));
    let programs = format!("{}:/usr/bin", Path::new(EVICTD).parent().unwrap().display());
    shell.env_clear().env("PATH", programs);
    shell.env("EVICTD_SERVER", service.url()).env("EVICTD_TENANT", TENANT).succeeds();
    assert_eq!(fetches(), 10);

    let mut client = Connection::new(new.port);
    for path in PATHS.map(str::as_bytes) {
        let target = if kind == Kind::Squid { old.key(path) } else { path.into() };
        assert_eq!(client.get(&target, "site.test", "").unwrap().0, 200);
    }
    assert_eq!(fetches(), 10, "the new proxy missed");
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn varnish_is_warmed() {
    the_line_warms(Kind::Varnish, |config| config, |line| line);
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn nginx_with_its_default_key_is_warmed_from_a_base() {
    the_line_warms(
        Kind::Nginx,
        |config| {
            assert!(config.contains("$host$request_uri"), "{config}");
            config.replace("$host$request_uri", "$scheme$proxy_host$request_uri")
        },
        |line| line.replace("hottest", "hottest --base http://site.test"),
    );
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn a_forward_squid_is_warmed_as_a_proxy() {
    the_line_warms(
        Kind::Squid,
        |config| config,
        |line| line.replace("--connect-to ::", "--proxy "),
    );
}

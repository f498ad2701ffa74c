//! Apache's configuration as the parameters of a cache, and the edits that can be made in it.

use anyhow::{bail, ensure};

use super::{Conf, cleaner_limit_bytes};
use crate::{
    proxy::{Edit, Patch, Setup},
    trace::ProxyKind,
};

const DEFAULT_MAX_FILE_BYTES: u64 = 1_000_000;
/// A body takes whole blocks, and its header one more.
const BLOCK_BYTES: u64 = 4096;

pub fn setup(conf: &Conf) -> anyhow::Result<Setup> {
    ensure!(conf.caches_on_disk(), "it has no `CacheEnable disk`, so Apache caches nothing");
    let mut setup = Setup {
        is_configured: true,
        capacity_bytes: conf.cache_root().ok().and_then(|root| cleaner_limit_bytes(&root)),
        block_bytes: BLOCK_BYTES,
        overhead_bytes: BLOCK_BYTES,
        ..Setup::stock(Some(ProxyKind::Apache))
    };
    let limits = conf.values("cachemaxfilesize").filter_map(|bytes| bytes.parse().ok());
    setup.rules[0].max_object_bytes = limits.max().unwrap_or(DEFAULT_MAX_FILE_BYTES);
    let ignores_query =
        conf.values("cacheignorequerystring").any(|value| value.eq_ignore_ascii_case("on"));
    if ignores_query || conf.all("cacheignoreurlsessionidentifiers").next().is_some() {
        setup.caveats.push(
            "The parameters that it leaves out of its keys are simulated as a part of them.".into(),
        );
    }
    Ok(setup)
}

pub fn patch(conf: &Conf, edits: &[&Edit]) -> anyhow::Result<Patch> {
    let mut largest_bytes = None;
    for edit in edits {
        largest_bytes = largest_bytes.max(Some(match edit {
            Edit::RaiseSizeLimit(bytes) => *bytes,
            Edit::LowerSizeLimit(bytes) => bytes.saturating_sub(1),
            _ => bail!("Apache has no setting that would make it safely"),
        }));
    }
    let mut patch = Patch::default();
    let Some(largest_bytes) = largest_bytes else { return Ok(patch) };
    let line = format!("CacheMaxFileSize {largest_bytes}");
    let given: Vec<_> = conf.all("cachemaxfilesize").collect();
    for directive in &given {
        patch.replace(&directive.place, line.clone())?;
    }
    if given.is_empty() {
        for directive in conf.all("cacheenable") {
            patch.replace(&directive.place.end(), format!("\n{line}"))?;
        }
    }
    Ok(patch)
}

#[test]
fn debian_s_layout_is_read_through_its_includes_and_variables() {
    let folder = tempfile::tempdir().unwrap();
    let write = |name: &str, text: &str| std::fs::write(folder.path().join(name), text).unwrap();
    write("envvars", "export APACHE_LOG_DIR=/var/log/apache2$SUFFIX\n");
    write("apache2.conf", "\u{FEFF}CacheRoot /none/a\r\nIncludeOptional site*.conf\r\n");
    write(
        "site.conf",
        "<VirtualHost *:80>\n  cacheenable disk /\n  CustomLog \\\n \"${APACHE_LOG_DIR}/a b\" combined\n</VirtualHost>\n",
    );
    let conf = Conf::in_file(&folder.path().join("apache2.conf")).unwrap();
    assert_eq!(conf.cache_root().unwrap().to_str(), Some("/none/a"));
    assert_eq!(conf.access_logs()[0].to_str(), Some("/var/log/apache2/a b"));
    assert_eq!(setup(&conf).unwrap().rules[0].max_object_bytes, 1_000_000);
    let diff = patch(&conf, &[&Edit::RaiseSizeLimit(9_000_000)]).unwrap().diff().unwrap();
    assert!(String::from_utf8(diff).unwrap().contains("disk /\n+  CacheMaxFileSize 9000000\n"));
}

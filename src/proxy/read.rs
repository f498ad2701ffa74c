//! Reads the file that `--config` names, whichever proxy it is for.

use std::path::Path;

use anyhow::{Context, bail};

use super::{nginx, setup::Setup, squid, varnish};
use crate::{base::read_text, trace::ProxyKind};

/// Words that open a line in one proxy's configuration alone.
const OPENINGS: [(ProxyKind, &[&str]); 3] = [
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

pub fn read_setup(path: &Path) -> anyhow::Result<Setup> {
    let read = || match kind_of(&read_text(path)?) {
        Some(ProxyKind::Nginx) => nginx::setup(&nginx::Conf::in_file(path)?),
        Some(ProxyKind::Squid) => Ok(squid::setup(&squid::Conf::in_file(path)?)),
        Some(ProxyKind::Varnish) => varnish::setup(path),
        _ => bail!("it is not nginx's configuration, Squid's, or a VCL file"),
    };
    read().with_context(|| format!("cannot use --config {}", path.display()))
}

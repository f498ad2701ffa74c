//! The lines for `--print-config`. They replace those printed before, and turn caching on nowhere.

use std::{
    net::Ipv4Addr,
    path::{Path, PathBuf},
};

use super::{
    Nginx, log_files,
    settings::{keys_zone_mib, min_free_mib},
    zone_setup::ZoneSetup,
};
use crate::{
    adapter::{Mode, identity::OWN_ADDRESS},
    base::fingerprint,
    proxy::{
        PRINTED_HEADING, PROBE_HOST,
        nginx::{Conf, Zone, zone},
    },
    trace::feeds,
};

const PURGE_PORT: u16 = 7075;
const NEW_ZONE: &str = "evictd";
const DEFAULT_ACCESS_LOG: &str = "/var/log/nginx/evictd.log";
/// Directives that would stand in the way of purges if the http block had them, and the line that cancels
/// each. Their modules may be absent, so a line is printed only if the configuration uses its directive.
const INHERITED: [(&str, &str); 10] = [
    ("limit_req", "limit_req_dry_run on"),
    ("limit_conn", "limit_conn_dry_run on"),
    ("auth_basic", "auth_basic off"),
    ("auth_request", "auth_request off"),
    ("mirror", "mirror off"),
    ("slice", "slice 0"),
    ("ssi", "ssi off"),
    ("modsecurity", "modsecurity off"),
    ("proxy_intercept_errors", "proxy_intercept_errors off"),
    // A client's header must not be taken for its address here.
    ("set_real_ip_from", "set_real_ip_from 0.0.0.0"),
];

pub fn lines(nginx: &Nginx, capacity_bytes: u64, with_log: bool) -> String {
    let mut lines =
        format!("{PRINTED_HEADING}. Put these lines in the http block, in a file of their own.\n");
    let Some(first) = nginx.zones.first() else { return lines };
    let conf = match &first.conf_file {
        Some(file) => Conf::candidates(Some(file), None).unwrap_or_default().pop(),
        None => zone::find(&first.directory, None).unwrap_or_default().map(|(conf, _)| conf),
    };
    let has_module = nginx.has_purge_module || conf.as_ref().is_some_and(Conf::has_purge_module);
    // A zone that nginx has may be steered one day, and one that was printed must not go missing.
    let mut zones = conf.as_ref().map_or_else(Vec::new, zone::all);
    let printed =
        conf.iter().flat_map(|conf| &conf.directives).filter(|directive| directive.is_printed);
    for directive in printed.filter(|directive| directive.words[0].ends_with("_cache_path")) {
        lines += &(directive.words.iter().map(|word| quoted(word)).collect::<Vec<_>>().join(" ")
            + ";\n");
    }
    for (setup, number) in nginx.zones.iter().zip(1..) {
        let zone = setup.zone.clone().unwrap_or_else(|| {
            let name = if number == 1 { NEW_ZONE.into() } else { format!("{NEW_ZONE}{number}") };
            lines += &new_zone(setup, &name, capacity_bytes, has_module);
            Zone { module: "proxy".into(), name, ..Zone::default() }
        });
        if zones.iter().all(|other| other.name != zone.name) {
            zones.push(zone);
        }
    }
    if with_log {
        lines += &log(first, conf.as_ref());
    }
    lines
        + &match (first.mode, has_module) {
            (Mode::Observe, _) => String::new(),
            (Mode::Steer, true) => purging(first, &zones, conf.as_ref()),
            (Mode::Steer, false) => {
                "\n# Once nginx runs with the zone and with the purge module, print this again.\n"
                    .into()
            }
        }
}

fn quoted(word: &str) -> String {
    match word.contains([' ', '\t', '"', '\'', ';', '#', '{', '}']) {
        true => format!("\"{}\"", word.replace('\\', "\\\\").replace('"', "\\\"")),
        false => word.into(),
    }
}

fn new_zone(setup: &ZoneSetup, name: &str, capacity_bytes: u64, has_module: bool) -> String {
    let levels: Vec<_> =
        setup.levels.as_deref().unwrap_or(&[1, 2]).iter().map(u8::to_string).collect();
    let (max_bytes, note) = match has_module {
        true => (capacity_bytes, ""),
        false => (
            capacity_bytes.saturating_mul(Zone::BACKSTOP_FACTOR),
            "# nginx goes on counting deleted files, so max_size is only a backstop. Give the adapter a --capacity.\n",
        ),
    };
    format!(
        "\n# A new zone. In each location that should be cached, add `proxy_cache {name};`.\n{note}\
         proxy_cache_path {} levels={} keys_zone={name}:{}m inactive=30d max_size={}m min_free={}m use_temp_path=off;\n",
        quoted(&setup.directory.to_string_lossy()),
        levels.join(":"),
        keys_zone_mib(max_bytes, None).max(16),
        max_bytes.div_ceil(1 << 20),
        min_free_mib(&setup.directory),
    )
}

fn log(setup: &ZoneSetup, conf: Option<&Conf>) -> String {
    let mut own =
        conf.iter().flat_map(|conf| &conf.directives).filter(|directive| !directive.is_printed);
    if own.any(|directive| directive.words.starts_with(&["log_format".into(), "evictd".into()])) {
        return String::new();
    }
    let path = setup.access_log.clone().or_else(|| needed_log(setup, conf?));
    format!(
        include_str!("log.conf"),
        format = feeds::NGINX_FORMAT,
        unless_needed = if path.is_some() { "" } else { "# " },
        line = log_line(path.as_deref().unwrap_or(DEFAULT_ACCESS_LOG.as_ref()), "evictd"),
    )
}

pub fn log_line(path: &Path, format: &str) -> String {
    let path = quoted(&path.to_string_lossy());
    format!("access_log {path} {format} buffer=64k flush=250ms if=$upstream_cache_status;")
}

/// Where to add a log, if the site's own will not do. It goes beside a file that the http block already
/// writes, so that it is rotated with that, and cancels no default.
fn needed_log(setup: &ZoneSetup, conf: &Conf) -> Option<PathBuf> {
    let has_own = |zone: &Zone| log_files::find(conf, zone, |line| !line.is_printed).is_ok();
    if setup.zone.as_ref().is_some_and(has_own) {
        return None;
    }
    let mut lines =
        log_files::lines_in(conf, conf.http_block()).into_iter().filter(|line| !line.is_printed);
    let beside = lines.find_map(|line| log_files::plain_file(conf, line.words.get(1)?))?;
    Some(match beside.file_stem()?.to_string_lossy().as_ref() {
        "access" => beside.with_file_name("evictd.log"),
        stem => beside.with_file_name(format!("{stem}-evictd.log")),
    })
}

/// Each nginx on a host gets a loopback address of its own, so that they can all have the same port.
fn new_address(setup: &ZoneSetup) -> String {
    let [high, low, ..] = fingerprint(setup.directory.as_os_str().as_encoded_bytes()).to_le_bytes();
    format!("{}:{PURGE_PORT}", Ipv4Addr::new(127, 70, high, low))
}

fn purging(first: &ZoneSetup, zones: &[Zone], conf: Option<&Conf>) -> String {
    let locations = zones.iter().map(|Zone { module, name, .. }| {
        let scheme = if module == "proxy" { "http://" } else { "" };
        format!(include_str!("purge-zone.conf"), module = module, name = name, scheme = scheme,)
    });
    let is_used = |name: &str| {
        conf.is_some_and(|conf| {
            conf.directives.iter().any(|own| own.words[0] == name && !own.is_printed)
        })
    };
    let cancelled = INHERITED
        .iter()
        .filter(|(name, _)| is_used(name))
        .map(|(_, line)| format!("    {line};\n"));
    let address = zones.iter().find_map(|zone| zone.purge_address.clone());
    format!(
        include_str!("purge.conf"),
        address = address.unwrap_or_else(|| new_address(first)),
        name = PROBE_HOST,
        own_address = OWN_ADDRESS,
        cancelled = cancelled.collect::<String>(),
        locations = locations.collect::<String>(),
    )
}

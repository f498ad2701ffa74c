//! The lines for `--print-config`. They add to a site's configuration, and override none of it.

use std::path::Path;

use super::{
    Squid,
    instance::DEFAULT_STORE_LOG,
    workers::{PORT_NAME, numbered},
};
use crate::{
    adapter::{Mode, identity::OWN_ADDRESS},
    proxy::{
        PRINTED_HEADING, PROBE_HOST,
        squid::{Conf, PROCESS_NUMBER},
    },
    trace::feeds,
};

/// For a new store. The space above the low mark is hardly ever used.
const NEW_SWAP_LOW: u8 = 98;
/// The lines of a store that was printed before, and must not go missing.
const CARRIED_OVER: [&str; 3] = ["cache_dir", "cache_swap_low", "cache_swap_high"];

/// The `cache_dir` size that keeps Squid's own eviction from starting. Above the budget it has room for
/// what arrives before a purge: 0.2%, and at least 4 MiB, which is Squid's default largest object.
pub fn store_mib(capacity_bytes: u64, swap_low_percent: u8) -> u64 {
    let needed = capacity_bytes + (capacity_bytes / 500).max(4 << 20);
    (needed * 100 / u64::from(swap_low_percent)).div_ceil(1 << 20)
}

pub fn lines(squid: &Squid, capacity_bytes: u64) -> String {
    let site = squid.conf.as_ref().map(Conf::without_printed);
    let mut lines = vec![format!(
        "{PRINTED_HEADING}. These lines go before your own http_access and access_log lines."
    )];
    lines.extend([
        format!("acl evictd_address src {OWN_ADDRESS}"),
        "acl evictd_offline req_header Cache-Control ^only-if-cached$".into(),
    ]);
    if squid.options.mode == Mode::Steer {
        lines.extend(adapter_acls());
    }
    lines.extend(logs(squid, site.as_ref()));
    lines.extend(stores(squid, site.as_ref(), capacity_bytes));
    if squid.options.mode == Mode::Steer {
        lines.extend(purging(&site.unwrap_or_default()));
        lines.extend(worker_ports(squid));
    }
    lines.join("\n")
}

/// Any local user can send from the adapter's address, so it is trusted only with requests that fetch nothing.
fn adapter_acls() -> [String; 6] {
    [
        "acl evictd_purge method PURGE",
        "acl evictd_method method EVICTD",
        "acl evictd_invalidation all-of evictd_method evictd_offline",
        "acl evictd_removal any-of evictd_purge evictd_invalidation",
        "# Only removals are allowed, and only from the adapter's address.",
        "acl evictd_adapter all-of evictd_address evictd_removal",
    ]
    .map(String::from)
}

fn has_own_stores(squid: &Squid) -> bool {
    squid.is_divided() && squid.workers_obstacle().is_none()
}

fn logs(squid: &Squid, site: Option<&Conf>) -> Vec<String> {
    let place = |path: &Path| match has_own_stores(squid) {
        true => numbered(path, PROCESS_NUMBER).display().to_string(),
        false => path.display().to_string(),
    };
    let mut lines = vec![
        "acl evictd_request has request".into(),
        "acl evictd_agent browser ^evictd$".into(),
        "# Unlike Squid's usual log, this one holds query strings.".into(),
        format!("logformat evictd {}", feeds::SQUID_FORMAT),
        format!(
            "access_log stdio:{} logformat=evictd evictd_request !evictd_agent !manager",
            place(&squid.options.access_log)
        ),
        "# The adapter's requests stay out of the logs that follow.".into(),
        "access_log none evictd_request localhost manager evictd_agent".into(),
        format!("acl evictd_probe dstdomain -n {PROBE_HOST}"),
        "access_log none evictd_request evictd_address evictd_offline evictd_probe".into(),
    ];
    if squid.options.mode == Mode::Steer {
        lines.push("access_log none evictd_request evictd_adapter".into());
    }
    let default = "access_log daemon:/var/log/squid/access.log squid";
    match site.map(|site| site.has("access_log") || site.has("cache_access_log")) {
        Some(true) => {}
        Some(false) => lines.extend([
            "# Squid's default log, which any access_log line cancels.".into(),
            default.into(),
        ]),
        None => lines.extend([
            "# If you have no access_log line of your own, keep Squid's default with:".into(),
            format!("# {default}"),
        ]),
    }
    if site.and_then(Conf::store_log).is_none() {
        let given = || squid.options.store_log.clone().unwrap_or(DEFAULT_STORE_LOG.into());
        let path = if has_own_stores(squid) { given() } else { squid.store_log() };
        lines.push(format!("cache_store_log stdio:{}", place(&path)));
    }
    lines
}

fn stores(squid: &Squid, site: Option<&Conf>, capacity_bytes: u64) -> Vec<String> {
    let printed =
        squid.source.iter().flat_map(|conf| &conf.0).filter(|directive| directive.is_printed);
    let carried = printed.filter(|directive| CARRIED_OVER.contains(&directive.words[0].as_str()));
    let mut lines: Vec<String> = carried.map(|directive| directive.words.join(" ")).collect();
    let directories = squid.given_cache_dirs();
    let has_store = match site {
        Some(site) => site.has("cache_dir") || !lines.is_empty(),
        None => {
            directories.iter().any(|path| path.join("00").exists() || path.join("rock").exists())
        }
    };
    if has_store || squid.options.mode == Mode::Observe {
        return lines;
    }
    let low = squid.options.swap_low_percent.unwrap_or(NEW_SWAP_LOW);
    let each_mib = store_mib(capacity_bytes, low).div_ceil(directories.len() as u64);
    lines.push("# Steering needs a disk store. Leave these out if you have one.".into());
    // Workers cannot share a store of files, but they can share a rock store.
    let (kind, levels) = if squid.workers > Some(1) { ("rock", "") } else { ("aufs", " 16 256") };
    lines.extend(
        directories
            .iter()
            .map(|path| format!("cache_dir {kind} {} {each_mib}{levels}", path.display())),
    );
    lines.extend([format!("cache_swap_low {low}"), format!("cache_swap_high {}", low.max(99))]);
    lines
}

fn purging(site: &Conf) -> Vec<String> {
    let mut lines = vec!["http_access allow evictd_adapter"];
    if !site.enables_purge() {
        lines.extend([
            "# Naming PURGE turns it on, so it is refused to all others again.",
            "http_access deny evictd_purge",
        ]);
        // This list is asked even where an earlier http_access line has allowed the request.
        if !site.has("adapted_http_access") {
            lines.push("adapted_http_access deny evictd_purge !evictd_adapter");
        }
    }
    // A list's default is the opposite of its last rule, which a further `deny` must not change.
    let may_extend = |name| {
        site.all(name)
            .next_back()
            .is_none_or(|rule| rule.iter().any(|word| word == "deny" || word == "all"))
    };
    if (site.has("workers") || site.stores().iter().any(|store| store.is_rock()))
        && may_extend("miss_access")
    {
        lines.extend([
            "# The adapter frees a rock store's entries with a method of its own, which must never be forwarded.",
            "miss_access deny evictd_address evictd_method",
        ]);
    }
    let helpers = [
        ("store_id_access", "store_id_access deny evictd_adapter"),
        ("url_rewrite_access", "url_rewrite_access deny evictd_adapter"),
    ];
    lines.push(
        "# The adapter names an object as it is stored, so helpers must leave its URLs alone.",
    );
    lines.extend(helpers.into_iter().filter(|(name, _)| may_extend(name)).map(|(_, line)| line));
    lines.into_iter().map(String::from).collect()
}

fn worker_ports(squid: &Squid) -> Vec<String> {
    if !has_own_stores(squid) {
        return Vec::new();
    }
    let port = |(address, number): (String, usize)| {
        format!("if {PROCESS_NUMBER} = {number}\nhttp_port {address} name={PORT_NAME}\nendif")
    };
    let mut lines = vec!["# A purge must reach the worker that has the object, so each has a port for the adapter alone.".into()];
    lines.extend(squid.worker_addresses().into_iter().zip(1..).map(port));
    lines.extend([
        format!("acl evictd_port myportname {PORT_NAME}"),
        "http_access deny evictd_port".into(),
    ]);
    lines
}

//! The access logs that have the cached requests.

use std::path::PathBuf;

use super::{conf::Conf, locations};

const DEFAULT_LOG: &str = "/var/log/nginx/access.log";

/// For each location that caches, the one of its logs that says most, so that no request counts twice.
pub fn fullest(conf: &Conf) -> Vec<PathBuf> {
    let fullness = |name: Option<&String>| {
        let format =
            conf.all("log_format").find(|words| words.first() == name).unwrap_or_default().concat();
        (format.contains("upstream_cache_status"), format.matches('$').count())
    };
    let mut logs = Vec::new();
    for location in locations::logged(conf) {
        let lines = conf.in_force(location.block, "access_log");
        let fullest = lines.iter().max_by_key(|line| fullness(line.words.get(2)));
        let path = fullest.and_then(|line| line.words.get(1)).map_or(DEFAULT_LOG, String::as_str);
        logs.push(conf.resolve(path));
    }
    logs.sort();
    logs.dedup();
    logs
}

//! `--check`: tests a running Squid, and names what is wrong and the fix.

use anyhow::anyhow;

use super::{Squid, follower::key_of, printed, probe::Probe, store_log};
use crate::{
    adapter::{Finding, Mode, bytes::contains, tail::Tail},
    cache::Outcome,
    proxy::squid::Conf,
    trace::feeds::{self, Served},
};

/// The recent lines that are held against what is stored.
const SAMPLED_HITS: usize = 40;
const ENOUGH_HITS: usize = 10;

pub fn run(squid: &mut Squid, capacity_bytes: Option<u64>) -> Vec<Finding> {
    let (probe, steers) = (Probe::new(), squid.options.mode == Mode::Steer);
    let recent = Tail::last_lines(&squid.options.access_log).unwrap_or_default();
    let recent: Vec<Served> = recent.iter().filter_map(|line| feeds::squid(line)).collect();
    let (accesses, stores) =
        (Tail::open(&squid.options.access_log), Tail::open(&squid.store_log()));
    let report = match probe.ask_for_nothing(squid).and_then(|_| squid.report()) {
        Ok(report) => report,
        Err(error) => {
            let address = squid.purges.address();
            return vec![Finding::of(
                "proxy",
                Err(anyhow!("cannot reach Squid at {address}: {error}; start it, or set --proxy")),
            )];
        }
    };
    let mut findings = vec![Finding::of("proxy", Ok(()))];
    // With no port of its own, any worker may have taken the probe.
    findings.extend(match squid.lacks_own_port() {
        true => [
            Finding::of("access log", accesses.map(drop)),
            Finding::of("store log", stores.map(drop)),
        ],
        false => [
            Finding::of(
                "access log",
                accesses.and_then(|mut log| probe.find_in_access_log(&mut log)),
            ),
            Finding::of("store log", stores.and_then(|mut log| probe.find_in_store_log(&mut log))),
        ],
    });
    findings.extend(report.err().map(|status| manager(squid, status)));
    if let Some((check, problem)) = squid.obstacle() {
        findings.push(match steers {
            true => Finding::require(check, false, problem),
            false => Finding::untested(
                "stores",
                format!("only requests can be followed. To steer: {problem}"),
            ),
        });
        return findings;
    }
    findings.extend([
        Finding::of("cache directory", squid.cache_dirs().map(drop)),
        demand(squid, &recent),
    ]);
    if steers {
        findings.push(Finding::of("purge", probe.purge(squid)));
        if findings.iter().all(|finding| finding.problem().is_none()) {
            findings.push(match probe.store_and_remove(squid) {
                Ok(Err(reason)) => Finding::untested("removal", reason),
                result => Finding::of("removal", result.map(drop)),
            });
        }
        findings.push(variants(squid));
    }
    findings.extend(settings(squid, capacity_bytes));
    findings
}

fn manager(squid: &Squid, status: u16) -> Finding {
    let cause = match status {
        401 => "it wants the cachemgr_passwd; `cachemgr_passwd none storedir` before that line would open the one page needed".into(),
        403 | 407 => format!("an http_access rule refuses it with {status}; put `http_access allow localhost manager` first"),
        _ => format!("this port answers {status} for it; point --proxy at a plain http_port"),
    };
    match squid.conf {
        Some(_) => Finding::untested(
            "manager",
            format!("the adapter works without it, but cannot compare totals: {cause}"),
        ),
        None => Finding::require(
            "manager",
            false,
            format!(
                "neither it nor Squid's configuration can be read; pass --squid-conf. As for the manager, {cause}"
            ),
        ),
    }
}

/// Whether recent hits name objects that are on disk.
fn demand(squid: &Squid, recent: &[Served]) -> Finding {
    let is_plain_hit =
        |served: &&Served| served.outcome == Some(Outcome::Hit) && served.line.method == b"GET";
    let hits: Vec<_> = recent.iter().rev().filter(is_plain_hit).take(SAMPLED_HITS).collect();
    let (Ok(directories), true) = (squid.cache_dirs(), hits.len() >= ENOUGH_HITS) else {
        return Finding::untested(
            "demand",
            "too few hits have been logged to hold them against what is stored",
        );
    };
    if squid.is_rock() || squid.worker.is_some() {
        return Finding::untested(
            "demand",
            "hits can be held against what is stored only with one worker and no rock store",
        );
    }
    let mut journals: Vec<_> = directories.iter().map(|directory| directory.journal()).collect();
    journals.iter_mut().for_each(|journal| while journal.read_on() {});
    let is_stored = |served: &&Served| {
        let key = store_log::key_of_get(&key_of(served));
        journals.iter().any(|journal| journal.has_key(key))
    };
    let stored = hits.iter().copied().filter(is_stored).count();
    let cause =
        "they may be kept in memory alone, as minimum_object_size or a cache_dir's min-size does";
    Finding::require(
        "demand",
        stored * 4 >= hits.len(),
        format!("only {stored} of the last {} hits name an object on disk; {cause}", hits.len()),
    )
}

/// Whether recent replies have variants that no request can name.
fn variants(squid: &Squid) -> Finding {
    let lines = Tail::last_lines(&squid.options.access_log).unwrap_or_default();
    let vary = |line: &Vec<u8>| {
        crate::trace::Fields::new(line).nth(9).is_some_and(|vary| contains(vary, ","))
    };
    let (count, is_allowed) =
        (lines.iter().filter(|line| vary(line)).count(), squid.allows_blanks());
    if !is_allowed && lines.len() < SAMPLED_HITS {
        return Finding::untested(
            "variants",
            "too few replies have been logged to tell whether many vary by several headers, which cannot be purged without `uri_whitespace allow`",
        );
    }
    Finding::require(
        "variants",
        is_allowed || count * 20 <= lines.len(),
        format!(
            "{count} of the last {} replies vary by several headers. Squid 5 lets one such variant of a URL be purged, and later versions none; `uri_whitespace allow` lets all be, but also changes how clients' URLs are read",
            lines.len()
        ),
    )
}

/// The settings that stand in the way, which a running adapter warns of too.
pub fn settings(squid: &Squid, capacity_bytes: Option<u64>) -> Vec<Finding> {
    let mut findings = Vec::from_iter(squid.conf.as_ref().map(lines));
    if squid.options.mode == Mode::Observe {
        return findings;
    }
    if let Some((capacity_bytes, limit_bytes)) = capacity_bytes.zip(squid.low_mark_bytes()) {
        let low = squid.swap_low_percent();
        let (has, needs) = (squid.store_bytes() >> 20, printed::store_mib(capacity_bytes, low));
        findings.push(Finding::require("headroom", limit_bytes >= capacity_bytes + capacity_bytes / 500, format!(
            "there is too little headroom: with `cache_swap_low {low}`, Squid evicts before evictd does; raise cache_dir from {has} to {needs} MB, or pass --capacity auto"
        )));
    }
    findings.extend(squid.conf.iter().flat_map(|conf| of_conf(conf, squid.port())));
    findings
}

fn lines(conf: &Conf) -> Finding {
    let trusts_address =
        conf.all("acl").any(|words| words.starts_with(&["evictd_adapter".into(), "src".into()]));
    Finding::require(
        "lines",
        !trusts_address,
        "evictd's lines trust every request from the adapter's address, which any local user can take; print the lines again, and reload Squid",
    )
}

fn of_conf(conf: &Conf, port: &str) -> [Finding; 3] {
    let is_split = conf.stores().len() > 1
        && conf
            .all("cache_dir")
            .flatten()
            .any(|word| word.starts_with("min-size=") || word.starts_with("max-size="));
    let has_option =
        |name: &str| conf.port_options(port).into_iter().flatten().any(|option| option == name);
    let is_rewritten = has_option("intercept")
        || has_option("tproxy")
        || (has_option("accel") && conf.has("https_port"));
    let is_buffered = conf.value("buffered_logs") == Some("on")
        && conf.value("cache_store_log").is_some_and(|log| log.starts_with("daemon:"));
    [
        Finding::require(
            "stores",
            !is_split,
            "min-size and max-size split objects among cache_dirs, and Squid evicts from each when it alone is full; remove them, or leave room in each for all that may land there",
        ),
        Finding::require(
            "port",
            !is_rewritten,
            "this port cannot name every stored URL, such as those that came over HTTPS; add a plain `http_port 127.0.0.1:3127`, and pass it as --proxy",
        ),
        Finding::require(
            "log delay",
            !is_buffered,
            "with `buffered_logs on`, stores are seen a second late; set it off",
        ),
    ]
}

//! `--check` for Varnish. It stores an object of its own and evicts it, and needs no `varnishadm`.

use std::time::Duration;

use anyhow::Context;

use super::{
    Varnish,
    instance::{request, store_mib},
    name::long_name,
    overflow,
    tools::Storages,
};
use crate::adapter::{Finding, Mode};

const LOG_DELAY: Duration = Duration::from_millis(300);
pub const AMPLE_NUKE_LIMIT: u64 = 10_000;
const NUKE_LIMIT: &str =
    "Varnish fails a fetch that needs the room of more than nuke_limit objects";
/// How a purge is logged: up to 7.4, and since.
const REMOVALS: [&str; 2] = ["EXP_Rearm", "EXP_Removed"];
const SET_LIVE: &str = "`varnishadm param.set` does so without a restart";

pub fn headroom(storages: &Storages, capacity_bytes: Option<u64>) -> Option<Finding> {
    let (capacity_bytes, limit_bytes) = capacity_bytes.zip(storages.limit_bytes().ok())?;
    let (has, needs) = (limit_bytes >> 20, store_mib(capacity_bytes));
    Some(Finding::require(
        "headroom",
        limit_bytes >= capacity_bytes + capacity_bytes / 100,
        format!(
            "there is too little headroom; raise the storage from {has}m to {needs}m, or pass --capacity auto"
        ),
    ))
}

pub fn run(varnish: &mut Varnish, capacity_bytes: Option<u64>) -> Vec<Finding> {
    let storages = match varnish.storages() {
        Ok(storages) => storages,
        Err(error) => return vec![Finding::of("shared log", Err(error))],
    };
    let mut findings = vec![Finding::of("shared log", Ok(()))];
    if varnish.mode == Mode::Observe {
        findings.extend(parameters_by_past(varnish, false));
        return findings;
    }
    match varnish.check_vcl() {
        Ok(()) => {
            findings.push(Finding::of("purge", Ok(())));
            findings.extend(
                try_out(varnish).unwrap_or_else(|error| vec![Finding::of("removal", Err(error))]),
            );
        }
        Err(error) => {
            findings.push(Finding::of("purge", Err(error)));
            findings.extend(parameters_by_past(varnish, true));
        }
    }
    findings.extend(headroom(&storages, capacity_bytes));
    let no_overflow = match overflow::check_storages(&storages) {
        Ok(()) => "evictd prevents that only while the adapter runs, and only for replies of a known length".into(),
        Err(error) => format!("{error:#}"),
    };
    findings.push(nuke_limit(varnish, &no_overflow));
    findings
}

/// `no_overflow` says when evictd cannot keep Varnish from making room by itself.
pub fn nuke_limit(varnish: &Varnish, no_overflow: &str) -> Finding {
    let is_ample = varnish.tools.nuke_limit().is_some_and(|limit| limit >= AMPLE_NUKE_LIMIT);
    Finding::advise(
        "nuke_limit",
        is_ample,
        format!(
            "{NUKE_LIMIT}, and steering keeps more small objects; {no_overflow}. {}",
            raise_nuke_limit()
        ),
    )
}

pub fn failed_fetches(count: u64) -> Finding {
    Finding::require(
        "failed fetches",
        count == 0,
        format!("{NUKE_LIMIT}, as it has just done {count} times. {}", raise_nuke_limit()),
    )
}

fn raise_nuke_limit() -> String {
    format!("Give varnishd `-p nuke_limit={AMPLE_NUKE_LIMIT}`; {SET_LIVE}")
}

fn removal_log(is_logged: bool) -> Finding {
    Finding::require(
        "removal log",
        is_logged,
        format!("removals are not logged; give varnishd `-p vsl_mask=+ExpKill,+Hash`; {SET_LIVE}"),
    )
}

fn long_urls(is_logged: bool) -> Finding {
    Finding::require(
        "long URLs",
        is_logged,
        format!("the log cuts URLs at 255 bytes; give varnishd `-p vsl_reclen=4084b`; {SET_LIVE}"),
    )
}

/// Judges by what the log remembers, which has a long URL in it if `has_probed`.
pub fn parameters_by_past(varnish: &Varnish, has_probed: bool) -> Vec<Finding> {
    let has =
        |tags, pattern| varnish.tools.search(tags, pattern).is_ok_and(|found| !found.is_empty());
    let is_hidden = || varnish.tools.mask_hides("ExpKill");
    let mut findings = vec![match has("ExpKill", "^EXP_When") {
        false if !has_probed && !is_hidden() => Finding::untested(
            "removal log",
            "nothing has been stored since it was turned on, or it is off and varnishadm is closed to this user",
        ),
        is_logged => removal_log(is_logged),
    }];
    findings.extend(has_probed.then(|| long_urls(has("ReqURL", "^/evictd-check-.{300}"))));
    findings
}

/// Stores an object, evicts it, and looks for all of that in the log.
fn try_out(varnish: &mut Varnish) -> anyhow::Result<Vec<Finding>> {
    let name = long_name();
    let input = format!("{name}\0");
    varnish.connection.send(request("GET", input.as_bytes()))?;
    std::thread::sleep(LOG_DELAY);
    let is_evicted = varnish.connection.send(request("EVICTD", input.as_bytes()))?.status == 200;
    std::thread::sleep(LOG_DELAY);
    let found = varnish
        .tools
        .search("Hash,ReqHeader,ExpKill", &format!("{}|{}", &name[..30], REMOVALS.join("|")));
    let found = found.context("cannot run varnishlog")?;
    let lines: Vec<_> = found.lines().skip_while(|line| !line.contains(&name[..30])).collect();
    let has =
        |tag: &str, text: &str| lines.iter().any(|line| line.contains(tag) && line.contains(text));
    Ok(vec![
        Finding::require(
            "demand",
            !lines.is_empty(),
            "a request did not show up in the log; --proxy and --instance must be the same varnishd",
        ),
        Finding::require(
            "removal",
            is_evicted,
            "a test object could not be stored and evicted; include the VCL before your own subroutines",
        ),
        removal_log(REMOVALS.iter().any(|record| has("ExpKill", record))),
        Finding::require(
            "hash log",
            has(" Hash ", ""),
            format!(
                "what is hashed is not logged; give varnishd `-p vsl_mask=+ExpKill,+Hash`; {SET_LIVE}"
            ),
        ),
        long_urls(has("ReqHeader", &name)),
    ])
}

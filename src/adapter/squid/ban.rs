//! What Squid may still serve of a ban, beyond the entries that the ledger lists.

use anyhow::Context;

use super::{Squid, follower::Follower, manager, purge};
use crate::{
    adapter::{Ban, Feed, Purged, Unlisted, http::Response},
    proxy::squid::Conf,
};

/// An error is one that may pass.
pub fn run(
    squid: &mut Squid,
    follower: &mut Follower,
    ban: &Ban,
    feed: &mut Feed,
) -> anyhow::Result<Unlisted> {
    let matches = ban.selector.matcher();
    let mut problems = Vec::new();
    match manager::requests_before(&mut squid.manager, ban.since_ms).context("Squid does not answer")? {
        Some(urls) => match urls.iter().filter(|url| matches(url)).count() {
            0 => {}
            count => return Ok(Unlisted::Pending(format!("Squid is still fetching or sending {count} of the replies"))),
        },
        None => problems.push("a download that was under way may still be stored, since Squid's cache manager does not show active_requests to 127.0.0.1".into()),
    }
    if is_rebuilding(squid, follower)? {
        follower.was_rebuilding = true;
        return Ok(Unlisted::Pending("Squid is rebuilding its index".into()));
    }
    if follower.list_again_after_rebuild(feed) || follower.poll(feed)? {
        return Ok(Unlisted::Pending("the adapter is catching up with Squid".into()));
    }
    let in_memory: Vec<_> = follower
        .memory_only
        .iter()
        .filter(|(key, _)| matches(key))
        .map(|(key, varies)| (key.clone(), varies))
        .collect();
    let requests: Vec<_> = in_memory.iter().map(|(key, _)| purge::by_headers(key, None)).collect();
    let results = squid.purges.purge(&requests, Response::purged);
    if results.contains(&Purged::Unreachable) || results.contains(&Purged::Refused) {
        return Ok(Unlisted::Pending("Squid refuses its purges, or does not answer".into()));
    }
    let mut left = 0;
    for ((key, varies), result) in in_memory.iter().zip(results) {
        match result.has_gone() && !varies {
            true => follower.memory_only.remove(key),
            false => left += 1,
        }
    }
    if left > 0 {
        problems.push(format!(
            "{left} replies may be in cache_mem alone, where no purge can name their variants"
        ));
    }
    problems.extend(of_settings(squid, ban).map(String::from));
    Ok(if problems.is_empty() {
        Unlisted::Nothing
    } else {
        Unlisted::OutOfReach(problems.join(". Also, "))
    })
}

fn is_rebuilding(squid: &mut Squid, follower: &Follower) -> anyhow::Result<bool> {
    Ok(match squid.is_rock() {
        true => manager::is_rebuilding_rock(&mut squid.manager).context("Squid does not answer")?,
        false => follower.is_rebuilding(),
    })
}

/// Why Squid is likely to hold replies that the adapter cannot know of.
fn of_settings(squid: &Squid, ban: &Ban) -> Option<&'static str> {
    let Some(conf) = &squid.conf else {
        return Some(
            "Squid's configuration cannot be read, so what it keeps in memory is unknown; give the adapter --squid-conf",
        );
    };
    if conf.has("store_id_program") && ban.selector.names_hosts() && !ban.has_matched {
        return Some(
            "Squid stores replies under their Store-ID, and none of those matches; give the prefix as `evictd cache hottest` spells keys",
        );
    }
    let is_shared = squid.is_rock() || squid.workers > Some(1);
    (conf.memory_bytes() > 0 && (is_shared || keeps_some_off_disk(conf))).then_some(
        "this Squid keeps replies in cache_mem that are not on disk, and cannot list them; restart it, or set `cache_mem 0`",
    )
}

/// Whether a size limit keeps replies off the disk that fit in memory.
fn keeps_some_off_disk(conf: &Conf) -> bool {
    let largest = conf.largest_in_memory_bytes();
    let takes_all = |words: &[String]| {
        let limit =
            |name| words.iter().find_map(|word| word.strip_prefix(name)?.parse::<u64>().ok());
        limit("min-size=").unwrap_or(0) == 0
            && limit("max-size=").is_none_or(|bytes| bytes >= largest)
    };
    !conf.all("cache_dir").any(takes_all)
        || conf.bytes("minimum_object_size") > Some(0)
        || conf.bytes("maximum_object_size").is_some_and(|bytes| bytes < largest)
}

use evictd::internals::{Edit, ReplacementPolicy};

use super::*;

const COMMON: &str = "@SITE@\ncache_dir ufs @DIR@/cache 64 4 4\naccess_log none\n";

const SITES: [Site; 8] = [
    ("", &[]),
    ("cache allow all\nmaximum_object_size 1 MB\ncollapsed_forwarding off # For now.", &[]),
    // A list whose last line allows, so that all else is denied.
    ("acl public urlpath_regex ^/js/ ^/a ^/home\ncache allow public", &[]),
    ("acl shop urlpath_regex ^/shop/\nstore_miss allow !shop\nsend_hit deny shop", &[]),
    ("acl hidden urlpath_regex /\\. \\\n  \\.json$\nhttp_access deny hidden", &[]),
    (
        "cache_replacement_policy \\\n lru\nquick_abort_min 0 KB\nrange_offset_limit 0\nrefresh_pattern \\.mp4$ 60 50% 600",
        &[],
    ),
    ("store_id_program /bin/sed -u s/.*/ERR/", &[("IgnoreParams", "Store-ID helper already")]),
    (
        "cache_dir ufs @DIR@/small 8 1 1 max-size=4096",
        &[
            ("Capacity", "exactly one cache_dir"),
            ("WholeRanges", "max-size"),
            ("RaiseSizeLimit", "max-size"),
        ],
    ),
];

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn no_site_changes() {
    let edits = [
        ignore_tags(),
        Edit::WholeRanges { hosts: vec!["127.0.0.1".into()], largest_bytes: 4 << 20 },
        Edit::Lock,
        Edit::Policy(ReplacementPolicy::ALL[1]),
        Edit::RaiseSizeLimit(8 << 20),
        Edit::Capacity { bytes: 128 << 20 },
    ];
    no_site_changes_for_a_client(Kind::Squid, COMMON, &SITES, &edits);
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn what_would_share_a_personal_reply_is_refused() {
    let site = Visited::start(Kind::Squid, &COMMON.replace("@SITE@", ""));
    for edit in [lifetime(), Edit::CacheErrors { statuses: vec![404], seconds: 60 }] {
        assert!(format!("{:#}", site.diff(&[&edit]).unwrap_err()).contains("would also keep"));
    }
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn ignoring_tags_saves_what_was_predicted() {
    the_origin_saves_what_was_predicted(Kind::Squid, "ignore_param");
}

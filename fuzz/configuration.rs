//! Any bytes, as the configuration of any proxy, which is then given each kind of patch.

#![no_main]

use evictd::internals::{Edit, diff, read_setup};

fn edits() -> Vec<Edit> {
    let url = b"http://a.test/video/a.mp4".to_vec();
    vec![
        Edit::IgnoreParams(vec!["utm_source".into()]),
        Edit::SortParams,
        Edit::MergeEncodings { directories: vec!["/js/".into()], has_brotli: true },
        Edit::IgnoreAgent,
        Edit::StripAnalyticsCookies,
        Edit::Slice { directory: "/video/".into(), example: url, bytes: 1 << 20 },
        Edit::WholeRanges { hosts: vec!["a.test".into()], largest_bytes: 1 << 30 },
        Edit::Lock,
        Edit::Revalidate,
        Edit::Inactive { seconds: 86_400 },
        Edit::CacheErrors { statuses: vec![404], seconds: 60 },
        Edit::Lifetime { host: String::new(), paths: "^/js/".into(), seconds: 600 },
        Edit::MinUses(2),
        Edit::LowerSizeLimit(1_000_000),
        Edit::RaiseSizeLimit(1 << 30),
        Edit::Capacity { bytes: 1 << 30 },
    ]
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    // An include could name any file of this machine.
    if bytes.windows(7).any(|word| word.eq_ignore_ascii_case(b"include")) {
        return;
    }
    let path = std::env::temp_dir().join(format!("evictd-fuzz-{}.conf", std::process::id()));
    std::fs::write(&path, bytes).unwrap();
    let Ok(setup) = read_setup(&path) else { return };
    let urls = [b"http://a.test/js/a.js?utm_source=x".to_vec(), b"/video/a.mp4".to_vec()];
    if let Some(routes) = &setup.routes {
        assert!(usize::from(routes.route(&urls[0], &mut Vec::new())) < setup.rules.len());
    }
    let edits = edits();
    let is_possible = |edit: &&Edit| diff(&path, &[edit], &urls).is_ok();
    let _ = diff(&path, &edits.iter().filter(is_possible).collect::<Vec<_>>(), &urls);
});

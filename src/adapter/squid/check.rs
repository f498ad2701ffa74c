//! `--check`: tests a running Squid, and names what is wrong and the fix.

use anyhow::{Context, anyhow, bail, ensure};

use super::{CacheDir, Squid, manager::Stores};
use crate::{
    adapter::{Finding, PROBE_HOST, http::Request, tail::Tail},
    server::now_ms,
    trace::feeds,
};

/// The `cache_dir` size that keeps Squid's own eviction from starting.
///
/// Squid stores first and is purged a moment later, so the budget needs room above it for what arrives
/// in between: 2%, and at least 4 MiB, which is Squid's default largest object.
pub fn store_mib(capacity_bytes: u64, swap_low_percent: u8) -> u64 {
    let needed = capacity_bytes + (capacity_bytes / 50).max(4 << 20);
    (needed * 100 / u64::from(swap_low_percent)).div_ceil(1 << 20)
}

pub fn run(squid: &mut Squid, capacity_bytes: u64) -> Vec<Finding> {
    let (accesses, stores) = (Tail::open(&squid.access_log), Tail::open(&squid.store_log));
    let address = squid.connection.address().to_owned();
    let report = match Stores::fetch(&mut squid.connection) {
        Ok(report) => report,
        Err(error) => {
            return vec![Finding::of(
                "proxy",
                Err(anyhow!("cannot reach Squid at {address}: {error}; start it, or set --proxy")),
            )];
        }
    };
    let name = format!("{PROBE_HOST}/check-{}", now_ms());
    let mut probe = |method, headers: &[(&[u8], &[u8])]| {
        let request = Request::new(
            method,
            format!("http://{name}?query").as_bytes(),
            PROBE_HOST.as_bytes(),
            headers,
        );
        squid.connection.send(request)
    };
    let purge = probe("PURGE", &[]).map_err(Into::into).and_then(|response| match response.status {
        200 | 404 => Ok(()),
        status => bail!("PURGE is denied with {status}; add `acl purge method PURGE` and `http_access allow purge localhost`"),
    });
    // Squid answers this by itself, with 504 or 403, and logs it either way.
    let logged = probe("GET", &[(b"Cache-Control", b"only-if-cached")]).map_err(Into::into);
    let logged = logged.and(accesses).and_then(|mut log| log.wait_for(&name));
    let mut findings = vec![
        Finding::of("proxy", Ok(())),
        Finding::of("purge", purge),
        Finding::of("store log", stores.and_then(|mut log| check_store_log(&mut log, &name))),
        Finding::of(
            "cache directory",
            squid.cache_dirs.iter().try_for_each(|path| CacheDir::open(path).map(drop)),
        ),
    ];
    if let Ok(Some(line)) = &logged {
        let is_whole = memchr::memmem::find(line, b"?query").is_some();
        findings.push(Finding::of(
            "query strings",
            is_whole
                .then_some(())
                .context("Squid strips them from its logs; set `strip_query_terms off`"),
        ));
    }
    findings.push(Finding::of("access log", logged.and_then(check_access_line)));
    match report {
        Ok(stores) => findings.extend([
            Finding::of("store type", check_kinds(&stores, squid.cache_dirs.len())),
            Finding::of("workers", (stores.workers == 1).then_some(()).context("several workers or diskers each keep their own store; set `workers 1`, and use no rock store")),
            Finding::of("headroom", check_headroom(&stores, capacity_bytes, squid.swap_low_percent)),
        ]),
        Err(status) => findings.push(Finding::of("manager", Err(anyhow!("the cache manager answers {status}, so the stores cannot be checked; add `http_access allow manager localhost`")))),
    }
    findings
}

fn check_access_line(line: Option<Vec<u8>>) -> anyhow::Result<()> {
    let line = line.context(
        "a request did not show up in --access-log; use the access_log line from --print-config",
    )?;
    feeds::squid(&line)
        .map(drop)
        .context("its format is not the adapter's; use the logformat line from --print-config")
}

fn check_store_log(log: &mut Tail, name: &str) -> anyhow::Result<()> {
    log.wait_for(name)?.map(drop).context("a request did not show up in --store-log; use the cache_store_log line from --print-config")
}

fn check_kinds(stores: &Stores, given: usize) -> anyhow::Result<()> {
    ensure!(
        !stores.kinds.is_empty(),
        "Squid caches in memory only, and does not log what it stores there; add an aufs cache_dir"
    );
    if let Some(kind) =
        stores.kinds.iter().find(|kind| !matches!(kind.as_str(), "ufs" | "aufs" | "diskd"))
    {
        bail!(
            "a {kind} store frees no space on PURGE and overwrites what should be kept; use an aufs cache_dir"
        );
    }
    let count = stores.kinds.len();
    ensure!(
        count == given,
        "Squid has {count} cache_dir lines; give each with --cache-dir, in the same order"
    );
    Ok(())
}

fn check_headroom(
    stores: &Stores,
    capacity_bytes: u64,
    swap_low_percent: u8,
) -> anyhow::Result<()> {
    let (has, needs) = (stores.most_bytes >> 20, store_mib(capacity_bytes, swap_low_percent));
    ensure!(
        has >= needs,
        "there is too little headroom, so Squid would evict before evictd does; \
         raise cache_dir from {has} to {needs} MB with `cache_swap_low {swap_low_percent}`, or lower --capacity"
    );
    Ok(())
}

//! A directory beside a cron job, and Apache beside `htcacheclean`.

use std::{
    fs,
    os::unix::fs::MetadataExt,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread::sleep,
    time::Duration,
};

use super::{
    drive::{PER_SECOND, together},
    support::{
        Run,
        apache::Apache,
        folder::{Folder, disk_bytes, walk},
        process::Process,
        service::Service,
    },
    *,
};

const REQUESTS: usize = 100_000;
const BLOCK_BYTES: u64 = 4096;
/// A cache holds this share of a trace's distinct bytes.
const SHARE: u64 = 10;
/// A replay is far faster than life, so each rival runs this often.
const RIVAL_EVERY: Duration = Duration::from_secs(1);
const CLEANED_OBJECTS: u64 = 200_000;

/// `/SIZE/KEY` for each request, and the budget.
fn requests(folder: &str, name: &str) -> (Vec<String>, u64) {
    let spool = Spool::new(&mut logs(format!("{folder}/{name}.csv.gz"))).unwrap();
    let mut sizes = std::collections::HashMap::new();
    let mut paths = Vec::new();
    replay(&spool, &mut |event| {
        let size_bytes = *sizes.entry(event.key.to_vec()).or_insert(event.size_bytes.max(1));
        paths.push(format!("/{size_bytes}/{}", event.key.escape_ascii()));
        paths.len() < REQUESTS
    });
    (paths, sizes.values().map(|bytes| bytes.next_multiple_of(BLOCK_BYTES)).sum::<u64>() / SHARE)
}

/// Sends paced requests while `tend` runs on its timer. Returns the space held, from when the store is full.
fn pace(
    paths: &[String],
    store: &Path,
    mut request: impl FnMut(&str),
    tend: impl Fn() + Sync,
) -> Vec<f64> {
    let is_done = AtomicBool::new(false);
    let mut held = Vec::new();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Relaxed) {
                sleep(RIVAL_EVERY);
                tend();
            }
        });
        let mut start = Instant::now();
        for (n, path) in (0u32..).zip(paths) {
            request(path);
            sleep((Duration::from_secs(1) * n / PER_SECOND).saturating_sub(start.elapsed()));
            if n > 20_000 && n.is_multiple_of(1370) {
                start += Duration::from_secs_f64(seconds(|| held.push(disk_bytes(store) as f64)));
            }
        }
        is_done.store(true, Relaxed);
    });
    held
}

/// What `find | sort | xargs rm` does.
fn delete_by_access_time(folder: &Folder, budget_bytes: u64) {
    let mut files = walk(&folder.path);
    files.retain(|(path, facts)| facts.is_file() && path.extension().is_none());
    files.sort_by_key(|(_, facts)| std::cmp::Reverse((facts.atime(), facts.atime_nsec())));
    let mut kept_bytes = 0;
    for (path, facts) in files {
        kept_bytes += facts.blocks() * 512;
        if kept_bytes > budget_bytes {
            fs::remove_file(path).unwrap();
        }
    }
}

fn simulated(paths: &[String], budget_bytes: u64) -> [f64; 2] {
    let mut cache = Cache::new(Config {
        block_bytes: BLOCK_BYTES,
        ..config("learned", budget_bytes, Objective::Balanced)
    });
    for (n, path) in (0..).zip(paths) {
        let name = format!("/{}", path.replace('/', "_"));
        let event = Event {
            time_ms: 1 + n * 1000 / u64::from(PER_SECOND),
            ..Event::access(name.as_bytes(), proxies::body_bytes(path))
        };
        cache.record(&event, &mut Victims::discarded());
    }
    let Counters { requests, hits, requested_bytes, hit_bytes, .. } = cache.stats().lifetime;
    [(requests - hits) as f64, (requested_bytes - hit_bytes) as f64]
}

pub fn directory(traces: &str) {
    heading("Trace | Evicting | Downloads | MiB | Held, of the budget: mean | Most");
    for name in ["nasa", "adaptsize"].into_iter().filter(|name| is_wanted(name)) {
        let (paths, budget_bytes) = requests(traces, name);
        let [downloads, bytes] = simulated(&paths, budget_bytes);
        println!("| {name} | Simulated | {downloads} | {:.0} | | |", bytes / MIB);
        let rows = together(&["evictd", "cron"], |&evicting| {
            let folder = Folder::tagged();
            let service = Service::start("");
            let _adapter = (evicting == "evictd")
                .then(|| folder.adapter(&service, &format!("--capacity {budget_bytes}")));
            let mut downloads = 0;
            let mut bytes = 0;
            let request = |path: &str| {
                let size_bytes = proxies::body_bytes(path);
                if !folder.request(&path.replace('/', "_"), size_bytes) {
                    downloads += 1;
                    bytes += size_bytes;
                }
            };
            let cron = || {
                if evicting == "cron" {
                    delete_by_access_time(&folder, budget_bytes);
                }
            };
            let held = pace(&paths, &folder.path, request, cron);
            let percent = |bytes: f64| 100.0 * bytes / budget_bytes as f64;
            format!(
                "| {name} | {evicting} | {downloads} | {:.0} | {:.1}% | {:.1}% |",
                bytes as f64 / MIB,
                percent(mean(held.iter().copied())),
                percent(quantiles(held)[2])
            )
        });
        println!("{}", rows.join("\n"));
    }
}

/// Returns the origin's fetches and bytes, and the mean space held. A client checks each reply.
fn drive_apache(paths: &[String], limit_bytes: u64, is_steered: bool) -> [f64; 3] {
    let apache = Apache::start("CacheMaxFileSize 100000000\nCacheDirLevels 1");
    let service = Service::start("");
    let _adapter =
        is_steered.then(|| apache.adapter(&service, &format!("--capacity {limit_bytes}")));
    let mut client = apache.client();
    let clean = || {
        if !is_steered {
            apache.cleaner(&format!("-l{limit_bytes}B -R{BLOCK_BYTES}")).succeeds();
        }
    };
    let held = pace(paths, &apache.store(), |path| client(path, ""), clean);
    [apache.origin.fetches() as f64, apache.origin.fetched_bytes() as f64, mean(held.into_iter())]
}

pub fn apache(traces: &str) {
    heading("Trace | Evicting | Fetches | MiB | Held, MiB");
    let names: Vec<_> =
        ["nasa", "adaptsize", "cloudphysics"].into_iter().filter(|name| is_wanted(name)).collect();
    let rows = together(&names, |name| {
        let (paths, budget_bytes) = requests(traces, name);
        // Both overshoot at this pace, so evictd is given a little less than the twin really held.
        let twin = drive_apache(&paths, budget_bytes, false);
        let steered = drive_apache(&paths, (0.96 * twin[2]) as u64, true);
        let row = |(evicting, [fetches, bytes, held]): (&str, [f64; 3])| {
            format!("| {name} | {evicting} | {fetches} | {:.0} | {:.1} |", bytes / MIB, held / MIB)
        };
        [("htcacheclean", twin), ("evictd", steered)].map(row).join("\n")
    });
    println!("{}", rows.join("\n"));
}

/// CPU seconds in a minute, on a full store that gets 100 requests a second.
pub fn cleaning(_: &str) {
    heading("Objects | htcacheclean | Adapter | Service | Both, of htcacheclean's");
    let apache = Apache::start("");
    let mut client = apache.client();
    (0..CLEANED_OBJECTS).for_each(|n| client(&format!("/2000/{n}"), ""));
    let budget_bytes = disk_bytes(&apache.store());
    let mut minute = |first: u64| {
        for n in first..first + 6000 {
            client(&format!("/2000/{}", skewed(n, 2 * CLEANED_OBJECTS).0), "");
            sleep(Duration::from_millis(10));
        }
    };
    let service = Service::start("");
    let adapter = apache.adapter(&service, &format!("--capacity {budget_bytes}"));
    let cpu = || [&adapter, &service.process].map(Process::cpu_seconds);
    let before = cpu();
    let minutes = seconds(|| minute(0)) / 60.0;
    let [ours, served] = [0, 1].map(|at| (cpu()[at] - before[at]) / minutes);
    drop(adapter);
    minute(6000);
    let cleaner = apache.cleaner(&format!("-l{budget_bytes}B -R{BLOCK_BYTES}"));
    let mut timed = std::process::Command::new("bash");
    timed.args(["-c", "TIMEFORMAT='%U %S'; { time \"$@\"; } 2>&1", "bash"]);
    let times = timed.arg(cleaner.get_program()).args(cleaner.get_args()).succeeds();
    let theirs: f64 = times.split_whitespace().flat_map(str::parse::<f64>).sum();
    println!(
        "| {CLEANED_OBJECTS} | {theirs:.2} | {ours:.2} | {served:.2} | {:.0}% |",
        100.0 * (ours + served) / theirs
    );
}

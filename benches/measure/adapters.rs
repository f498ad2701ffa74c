//! What an adapter costs beside a large proxy, and beside a busy one.

use std::{fs, io::Write, process::Command, thread::sleep, time::Duration};

use md5::{Digest, Md5};

use super::{
    drive::{Evicting::*, Setup},
    support::{
        Run, equal, eventually,
        process::Process,
        proxy::{Kind, Proxy, files},
        service::Service,
    },
    *,
};

const KEY_BYTES: usize = 60;

/// Fills the proxy's directory with copies of one real entry, each under a key of its own.
fn forge(proxy: &Proxy, objects: u32) {
    let root = proxy.folder.path().join("cache");
    let path = format!("/1/{:0>1$}", "", KEY_BYTES - proxy.key(b"/1/").len());
    proxy.client()(path.as_bytes(), "").unwrap();
    let (key, mut journal) = (proxy.key(path.as_bytes()), Vec::new());
    let (mut entry, at) = eventually(|| {
        let entry = fs::read(files(&root).first().ok_or("no file")?).unwrap();
        let at = memchr::memmem::find(&entry, &key).ok_or("no key")?;
        Ok((entry, at))
    });
    for n in 1_000_000..1_000_000 + objects {
        entry[at + KEY_BYTES - 7..][..7].copy_from_slice(n.to_string().as_bytes());
        let name = if proxy.kind == Kind::Nginx {
            let hash = format!(
                "{:032x}",
                u128::from_be_bytes(Md5::digest(&entry[at..][..KEY_BYTES]).into())
            );
            format!("{}/{}/{hash}", &hash[31..], &hash[29..31])
        } else {
            // The end of the store key, which is the first field, and a record that adds the file.
            entry[22..26].copy_from_slice(&n.to_be_bytes());
            journal.extend(
                [&[1, 0, 0, 0], &n.to_ne_bytes()[..], &[0; 44], &entry[10..26], &[0; 4]].concat(),
            );
            format!("{:02X}/{:02X}/{n:08X}", n / 256 / 256 % 16, n / 256 % 256)
        };
        fs::write(root.join(name), &entry).unwrap();
    }
    if proxy.kind == Kind::Squid {
        fs::File::options()
            .append(true)
            .open(root.join("swap.state"))
            .unwrap()
            .write_all(&journal)
            .unwrap();
    }
}

/// Takes the store's files out of the page cache, as after a boot. The kernel would otherwise keep all of
/// a small store there, and only a part of a large one.
fn uncache(proxy: &Proxy) {
    let root = proxy.folder.path().join("cache");
    rustix::fs::syncfs(fs::File::open(&root).unwrap()).unwrap();
    for file in files(&root).into_iter().flat_map(fs::File::open) {
        rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
    }
}

pub fn large(_: &str) {
    heading(
        "Proxy | Objects | Until it steers, s | CPU, s | Peak, MiB | Bytes per object, beyond its key | Longest silence, s",
    );
    for (kind, objects) in [Kind::Nginx, Kind::Squid]
        .into_iter()
        .filter(|kind| is_wanted(&format!("{kind:?}")))
        .flat_map(|kind| [(kind, 100_000), (kind, 1_000_000)])
    {
        let proxy = Proxy::start(kind, 8 << 30, |lines| lines.replace(" 16 256", " 16  256"));
        let service = Service::start("");
        let empty_bytes = proxy.adapter(&service, "--policy lru").process.peak_bytes().unwrap();
        forge(&proxy, objects);
        uncache(&proxy);
        let (cache, mut client) = (service.cache("large"), proxy.client());
        let adapter = Process::start(&mut proxy.adapt(&service, "--cache large --policy lru"));
        let (start, mut heard, mut silence) = (Instant::now(), (0, Instant::now()), Duration::ZERO);
        while !adapter.log().contains("\"synced\"") {
            client(b"/1/pulse", "").unwrap();
            sleep(Duration::from_millis(20));
            let requests = cache.info().map_or(0, |_| cache.stats().requests);
            silence = silence.max(heard.1.elapsed());
            heard = if requests > heard.0 { (requests, Instant::now()) } else { heard };
        }
        // Squid slowly deletes files that it did not write.
        assert!(cache.info().unwrap().objects > u64::from(objects) / 100 * 99);
        println!(
            "| {kind:?} | {objects} | {:.1} | {:.1} | {:.0} | {:.0} | {:.2} |",
            start.elapsed().as_secs_f64(),
            adapter.cpu_seconds(),
            adapter.peak_bytes().unwrap() as f64 / MIB,
            (adapter.peak_bytes().unwrap() - empty_bytes) as f64 / f64::from(objects)
                - KEY_BYTES as f64,
            silence.as_secs_f64(),
        );
    }
}

/// Asks for 200,000 objects of 8 KB, by Zipf's law. Returns how many requests were answered.
fn load(proxy: &Proxy, seconds: u32) -> f64 {
    let site = String::from_utf8(proxy.key(b"")).unwrap();
    let (host, prefix) = (
        site.trim_start_matches("http://"),
        if proxy.kind == Kind::Squid { &site[..] } else { "" },
    );
    let script = proxy.folder.path().join("zipf.lua");
    let request = format!(
        r#"wrk.format("GET", "{prefix}/8000/" .. math.floor(200000 ^ math.random()), {{Host = "{host}"}})"#
    );
    fs::write(
        &script,
        format!("math.randomseed({seconds})\nrequest = function() return {request} end"),
    )
    .unwrap();
    let flags =
        format!("-t1 -c16 -d{seconds}s -s {} http://127.0.0.1:{}", script.display(), proxy.port);
    let report = Command::new("wrk").args(flags.split(' ')).succeeds();
    let line = report.lines().find(|line| line.contains("requests in")).unwrap();
    line.split_whitespace().next().unwrap().parse().unwrap()
}

pub fn busy(_: &str) {
    heading(
        "Proxy | Alone, µs/request | Steered | Adapter | Service | Both, of the proxy's CPU | Service alone | Idle adapter, of a core",
    );
    for kind in [Kind::Nginx, Kind::Squid, Kind::Varnish]
        .into_iter()
        .filter(|kind| is_wanted(&format!("{kind:?}")))
    {
        let setup = Setup {
            layout: drive::Layout::Printed,
            kind,
            evicting: Steered("balanced"),
            store_mib: 400,
            lines: "",
        };
        let alone = {
            let proxy = match kind {
                // With its own limit, since then it does its own deleting.
                Kind::Nginx => Proxy::start(kind, 400 << 20, |lines| {
                    lines.replace(" inactive=", " max_size=400m inactive=")
                }),
                _ => setup.start(),
            };
            load(&proxy, 40);
            let before = proxy.process.cpu_seconds();
            1e6 / load(&proxy, 20) * (proxy.process.cpu_seconds() - before)
        };
        let (proxy, service) = (setup.start(), Service::start(""));
        let adapter = proxy.adapter(&service, &setup.adapter_flags().unwrap());
        let cpu = || [&proxy.process, &adapter.process, &service.process].map(Process::cpu_seconds);
        load(&proxy, 40);
        let (before, requests, after) = (cpu(), load(&proxy, 20), cpu());
        let [steered, ours, served] = [0, 1, 2].map(|at| 1e6 * (after[at] - before[at]) / requests);
        sleep(Duration::from_secs(12));
        eventually(|| equal("pending", adapter.metric("pending_events", ""), 0.0));
        let resting = cpu()[1];
        sleep(Duration::from_secs(20));
        println!(
            "| {kind:?} | {alone:.0} | {steered:.0} | {ours:.1} | {served:.1} | {:.0}% | {:.1}% | {:.2}% |",
            100.0 * (ours + served) / steered,
            100.0 * served / steered,
            100.0 * (cpu()[1] - resting) / 20.0,
        );
    }
}

//! How fast logs are read.

use std::{fs::File, io::Write};

use super::{
    support::{
        Run, equal, eventually,
        proxy::{Kind, Proxy},
        service::Service,
    },
    *,
};

const LINES: u64 = 2_000_000;

fn lines(line: impl Fn(u64, &str, u64) -> String) -> String {
    let one = |n| {
        let (object, size) = skewed(n, 200_000);
        line(n, str::from_utf8(&url(object)).unwrap(), size)
    };
    (0..LINES).map(one).collect()
}

pub fn run(_: &str) {
    heading("Task | Per second");
    let file = tempfile::NamedTempFile::new().unwrap();
    let native = |n, url: &str, size| {
        format!(
            "{}.{:03} {:6} 192.0.2.1 TCP_MISS/200 {size} GET {url} - HIER_DIRECT/203.0.113.9 image/jpeg\n",
            1_700_000_000 + n / 1000,
            n % 1000,
            n % 300
        )
    };
    std::fs::write(&file, lines(native)).unwrap();
    let best =
        |work: &dyn Fn()| LINES as f64 / (0..3).map(|_| seconds(work)).fold(f64::MAX, f64::min);
    println!(
        "| Squid log lines parsed | {:.0} |",
        best(&|| logs(&file).read(&mut |_| true).unwrap())
    );
    println!(
        "| Parsed, counted and spooled, as `simulate` reads them | {:.0} |",
        best(&|| drop(Spool::new(&mut logs(&file)).unwrap()))
    );
    let whole = format!("simulate {} --policy lru --capacity 10%", file.path().display());
    println!(
        "| The whole of `simulate --policy lru` | {:.0} |",
        best(&|| drop(support::evictd(&whole).succeeds()))
    );

    let json = |n, url: &str, size| {
        format!(
            r#"{{"time":"2026-01-01T00:{:02}:{:02}+00:00","remote_addr":"192.0.2.1","method":"GET","url":"{url}","status":200,"body_bytes_sent":{size},"request_time":0.012,"user_agent":"Mozilla/5.0 (X11; Linux x86_64)"}}"#,
            n / 60_000,
            n / 1000 % 60
        ) + "\n"
    };
    std::fs::write(&file, lines(json)).unwrap();
    println!("| JSON lines parsed | {:.0} |", best(&|| logs(&file).read(&mut |_| true).unwrap()));

    let proxy = Proxy::start(Kind::Squid, 1 << 30, |config| config);
    let service = Service::start("");
    let (_adapter, cache) = (proxy.adapter(&service, "--policy lru"), service.cache("proxy"));
    let feed = lines(|n, url, size| {
        format!(
            "{}.000 squid:TCP_MISS 200 GET {size} {size} 20 image/jpeg max-age=60 - - {url}\n",
            1_700_000_000 + n / 1000
        )
    });
    let took = seconds(|| {
        File::options()
            .append(true)
            .open(proxy.folder.path().join("feed.log"))
            .unwrap()
            .write_all(feed.as_bytes())
            .unwrap();
        eventually(|| equal("requests", cache.stats().requests, LINES));
    });
    println!(
        "| Access lines through the Squid adapter and into the service | {:.0} |",
        LINES as f64 / took
    );
}

//! How fast logs are read and purges sent.

use std::{fs::File, io::Write};

use super::{
    support::{
        Run, equal, eventually,
        proxy::{Kind, Proxy},
        service::{self, Service},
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
    let (adapter, cache) = (proxy.adapter(&service, "--policy lru"), service.cache("proxy"));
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
    purges(&proxy, &adapter, &cache);
}

/// Squid is filled twice. A bare loop empties it once, and the adapter once.
fn purges(proxy: &Proxy, adapter: &support::proxy::Adapter, cache: &service::Cache) {
    const OBJECTS: u64 = 10_000;
    let path = |n| format!("/100/object{n}");
    let fill = || {
        let mut client = proxy.client();
        (0..OBJECTS).for_each(|n| _ = client(path(n).as_bytes(), "").unwrap());
        eventually(|| equal("objects", cache.info().unwrap().objects, OBJECTS));
    };
    fill();
    let mut stream = support::http::connect_from([127, 69, 86, 68], proxy.port).unwrap();
    let bare = seconds(|| {
        for batch in 0..OBJECTS / 50 {
            let request = |n| {
                [
                    b"PURGE ",
                    &proxy.key(path(batch * 50 + n).as_bytes())[..],
                    b" HTTP/1.1\r\nHost: h\r\n\r\n",
                ]
                .concat()
            };
            stream.get_mut().write_all(&(0..50).flat_map(request).collect::<Vec<_>>()).unwrap();
            (0..50).for_each(|_| {
                assert!(support::http::read_head(&mut stream).unwrap().starts_with("http/1.1 200"))
            });
        }
    });
    eventually(|| equal("objects", cache.info().unwrap().objects, 0));
    fill();
    cache.put(service::config("lru", 1)).unwrap();
    // The adapter hears of it within a second, which is not part of purging.
    eventually(|| equal("objects", cache.info().unwrap().objects, 0));
    let ours = seconds(|| {
        eventually(|| equal("purged", adapter.metric("purges_total", "removed"), OBJECTS as f64))
    });
    println!(
        "| Purges from a bare pipelined loop | {:.0} |\n| Purges from the adapter | {:.0} |",
        OBJECTS as f64 / bare,
        OBJECTS as f64 / ours
    );
}

//! The forecast and the reported gain, against the difference between twins that is counted at the origin.
//!
//! Both twins are warmed alone. One is then observed, and then steered. The other is observed all along,
//! which gives a second forecast for the very requests that the first was steered on.

use std::time::Duration;

use super::{
    drive::{Evicting::Alone, Layout, PER_SECOND, Setup, together},
    support::{
        proxy::{Kind, Proxy},
        service::Service,
        site,
    },
    *,
};

/// Sends both the same requests, and returns the second's savings in requests and in bytes.
fn send(twins: &[Proxy; 2], paths: &[String]) -> [f64; 2] {
    let fetched =
        || twins.each_ref().map(|proxy| [proxy.origin.fetches(), proxy.origin.fetched_bytes()]);
    let (mut clients, before, start) =
        (twins.each_ref().map(Proxy::client), fetched(), Instant::now());
    for (n, path) in (0u32..).zip(paths) {
        clients.iter_mut().for_each(|client| _ = client(path.as_bytes(), ""));
        std::thread::sleep(
            (Duration::from_secs(1) * n / PER_SECOND).saturating_sub(start.elapsed()),
        );
    }
    let after = fetched();
    [0, 1].map(|unit| {
        1.0 - (after[1][unit] - before[1][unit]) as f64 / (after[0][unit] - before[0][unit]) as f64
    })
}

fn row(name: &str, setup: &Setup, paths: &[String]) -> String {
    let (twins, services) = ([0, 1].map(|_| setup.start()), [0, 1].map(|_| Service::start("")));
    let log_flag = |twin: usize| match setup.kind {
        Kind::Nginx => format!("--access-log {}/feed.log", twins[twin].folder.path().display()),
        _ => String::new(),
    };
    if setup.kind == Kind::Nginx {
        (0..2).for_each(|twin| {
            site::follow_guide_with(&twins[twin], &services[twin], &log_flag(twin))
        });
    }
    let adapter = |twin: usize, mode| {
        let flags = format!("--objective balanced --capacity auto {} {mode}", log_flag(twin));
        twins[twin].adapter(&services[twin], &flags)
    };
    let gain = |twin: usize| {
        let gain = services[twin].cache("proxy").stats().gain.unwrap();
        gain.known.then_some([gain.fewer_fetches, gain.fewer_bytes])
    };
    let (warm_up, rest) = paths.split_at(paths.len() / 5);
    let (observed, steered) = rest.split_at(rest.len() / 2);
    send(&twins, warm_up);
    let [_observer, observer] = [0, 1].map(|twin| adapter(twin, "--observe"));
    send(&twins, observed);
    let forecast = gain(1);
    drop(observer);
    let _steerer = adapter(1, "");
    let truth = send(&twins, steered);
    let (reported, concurrent) = (gain(1), gain(0));
    let cells = [0, 1].map(|unit| {
        let show = |both: Option<[f64; 2]>| {
            both.map_or("not known".into(), |both| format!("{:.1}", 100.0 * both[unit]))
        };
        [Some(truth), reported, forecast, concurrent].map(show).join(" | ")
    });
    format!("| {name} | {} |", cells.join(" | "))
}

pub fn run(trace: &str) {
    let (paths, store_mib) = proxies::paths_and_store_mib(trace);
    let setup =
        |kind, layout, lines| Setup { kind, layout, evicting: Alone("lru"), store_mib, lines };
    let mut rows = vec![
        ("Squid", setup(Kind::Squid, Layout::Printed, "")),
        ("nginx", setup(Kind::Nginx, Layout::PurgeModule, "")),
        ("nginx, `min_uses 2`", setup(Kind::Nginx, Layout::PurgeModule, "proxy_cache_min_uses 2;")),
        ("Varnish", setup(Kind::Varnish, Layout::Printed, "")),
    ];
    rows.retain(|(name, _)| is_wanted(name));
    heading(
        "Percent fewer | Fetches, at the origin | Reported | Forecast before | Forecast meanwhile | Bytes, at the origin | Reported | Forecast before | Forecast meanwhile",
    );
    println!("{}", together(&rows, |(name, setup)| row(name, setup, &paths)).join("\n"));
}

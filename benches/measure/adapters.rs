//! What an adapter costs beside a busy proxy.

use std::{fs, process::Command, thread::sleep, time::Duration};

use super::{
    drive::{Evicting::*, Layout, Setup},
    support::{
        Run,
        process::Process,
        proxy::{Kind, Proxy},
        service::Service,
    },
    *,
};

/// Asks for 200,000 objects of 8 KB, by Zipf's law. Returns how many requests were answered.
fn load(proxy: &Proxy, seconds: u32, seed: u32) -> f64 {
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
        format!("math.randomseed({seed})\nrequest = function() return {request} end"),
    )
    .unwrap();
    let flags =
        format!("-t1 -c16 -d{seconds}s -s {} http://127.0.0.1:{}", script.display(), proxy.port);
    let report = Command::new("wrk").args(flags.split(' ')).succeeds();
    let line = report.lines().find(|line| line.contains("requests in")).unwrap();
    line.split_whitespace().next().unwrap().parse().unwrap()
}

const TURNS: u32 = 6;
const SECONDS_PER_TURN: u32 = 4;

/// What some processes have spent on the requests of all turns.
#[derive(Default)]
struct Spent {
    requests: f64,
    fetches: f64,
    cpu_seconds: [f64; 3],
}

impl Spent {
    fn add_turn(&mut self, proxy: &Proxy, processes: &[&Process], turn: u32) {
        let cpu = || processes.iter().map(|process| process.cpu_seconds()).collect::<Vec<_>>();
        let (cpu_before, fetches_before) = (cpu(), proxy.origin.fetches());
        self.requests += load(proxy, SECONDS_PER_TURN, turn);
        // The last victims are still to go.
        sleep(Duration::from_secs(1));
        self.fetches += (proxy.origin.fetches() - fetches_before) as f64;
        for (total, (after, before)) in
            self.cpu_seconds.iter_mut().zip(cpu().iter().zip(cpu_before))
        {
            *total += after - before;
        }
    }

    fn micros_per_request(&self) -> [f64; 3] {
        self.cpu_seconds.map(|seconds| 1e6 * seconds / self.requests)
    }
}

/// A steered proxy takes turns with a twin that evicts by itself, and keeps up with that.
pub fn busy(_: &str) {
    heading(
        "Proxy | Twin, µs/request | Its misses | Steered | Its misses | Adapter | Service | Both, of the twin's CPU | All that is added",
    );
    let proxies = [
        ("nginx", Kind::Nginx, Layout::PurgeModule),
        ("nginx with no module", Kind::Nginx, Layout::Printed),
        ("Squid", Kind::Squid, Layout::Printed),
        ("Varnish", Kind::Varnish, Layout::Printed),
    ];
    for (name, kind, layout) in proxies.into_iter().filter(|proxy| is_wanted(proxy.0)) {
        let setup =
            Setup { layout, kind, evicting: Steered("balanced"), store_mib: 400, lines: "" };
        let twin = Setup { evicting: Alone("lru"), ..setup }.start();
        let proxy = setup.start();
        let service = Service::start("");
        let adapter = proxy.adapter(&service, &setup.adapter_flags().unwrap());
        load(&twin, 20, 0);
        load(&proxy, 20, 0);
        let (mut alone, mut steered) = (Spent::default(), Spent::default());
        for turn in 1..=TURNS {
            alone.add_turn(&twin, &[&twin.process], turn);
            steered.add_turn(&proxy, &[&proxy.process, &adapter.process, &service.process], turn);
        }
        let [own, ..] = alone.micros_per_request();
        let [of_proxy, of_adapter, of_service] = steered.micros_per_request();
        println!(
            "| {name} | {own:.1} | {:.0}% | {of_proxy:.1} | {:.0}% | {of_adapter:.1} | {of_service:.1} | {:.0}% | {:.0}% |",
            100.0 * alone.fetches / alone.requests,
            100.0 * steered.fetches / steered.requests,
            100.0 * (of_adapter + of_service) / own,
            100.0 * ((of_proxy + of_adapter + of_service) / own - 1.0),
        );
    }
}

//! Four real nginx behind a random balancer against the simulator, and then one of them replaced.

use std::{process::Command, time::Duration};

use super::{
    drive::{Evicting::Steered, Layout, PER_SECOND, Setup},
    support::{
        Run,
        proxy::{Adapter, Kind, Proxy},
        service::Service,
    },
    *,
};

const FLEET: Fleet = Fleet { members: 4, balancer: Balancer::Random };

struct Member {
    proxy: Proxy,
    adapter: Adapter,
}

fn start(service: &Service, name: &str, store_mib: u64) -> Member {
    let setup = Setup {
        kind: Kind::Nginx,
        layout: Layout::PurgeModule,
        evicting: Steered("hits"),
        store_mib,
        lines: "",
    };
    let proxy = setup.start();
    let flags = format!("--cache {name} --fleet edge --capacity auto --metrics-listen 127.0.0.1:0");
    Member { adapter: Adapter::start(&mut proxy.adapt(service, &flags)), proxy }
}

/// Sends each request to the members that `route` picks, for as long as `goes_on` says.
fn send(
    members: &[Member],
    paths: &[String],
    route: impl Fn(u64) -> Vec<usize>,
    goes_on: impl Fn() -> bool,
) -> usize {
    let (mut clients, start) =
        (members.iter().map(|own| own.proxy.client()).collect::<Vec<_>>(), Instant::now());
    let mut sent = 0;
    for (n, path) in (0u32..).zip(paths).take_while(|(n, _)| n % 100 > 0 || goes_on()) {
        for member in route(n.into()) {
            assert_eq!(clients[member](path.as_bytes(), "").unwrap(), 200);
        }
        sent += 1;
        std::thread::sleep(
            (Duration::from_secs(1) * n / PER_SECOND).saturating_sub(start.elapsed()),
        );
    }
    sent
}

/// The misses that `simulate --members` gives, with each object charged as nginx charges it.
fn simulated(service: &Service, member: &Member, paths: &[String]) -> f64 {
    let folder = tempfile::tempdir().unwrap();
    let line = |path: &String| {
        let key = member.proxy.key(path.as_bytes());
        format!("1,{},{}\n", key.escape_ascii(), proxies::body_bytes(path))
    };
    let log = folder.path().join("trace.csv");
    std::fs::write(
        &log,
        "time,key,size\n".to_owned() + &paths.iter().map(line).collect::<String>(),
    )
    .unwrap();
    let (cache, budget_bytes) = (service.cache("m0"), member.adapter.metric("budget_bytes", ""));
    let flags = format!(
        "--members 4 --policy learned --capacity {budget_bytes} --block-size {} --object-overhead {}",
        cache.info().unwrap().config.unwrap().block_size_bytes,
        proxies::overhead_bytes(&cache, &member.proxy),
    );
    let rows = support::evictd(&format!("simulate {} {flags}", log.display())).json();
    (1.0 - rows[0]["hit_ratio"].as_f64().unwrap()) * paths.len() as f64
}

pub fn run(trace: &str) {
    let ((paths, store_mib), service) = (proxies::paths_and_store_mib(trace), Service::start(""));
    let (before, after) = paths.split_at(paths.len() * 3 / 4);
    let mut members: Vec<_> =
        (0..4).map(|n| start(&service, &format!("m{n}"), store_mib)).collect();
    let pick = |n| FLEET.member_for(n, b"", 0);
    send(&members, before, |n| vec![pick(n)], || true);
    let real: u64 = members.iter().map(|member| member.proxy.origin.fetches()).sum();
    let predicted = simulated(&service, &members[0], before);

    // Two take the fourth one's place, and get the same requests. The second is warmed.
    members.pop();
    members.extend(["cold", "warm"].map(|name| start(&service, name, store_mib)));
    let list = format!("cache hottest --fleet edge --bytes {}KiB", store_mib * 900);
    let urls = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&urls, service.cli(&list).succeeds()).unwrap();
    let mut warm_up = Command::new("xargs");
    warm_up.arg("-a").arg(urls.path()).args(["curl", "-gsS", "--noproxy", "*"]);
    warm_up.args(["--connect-to", &format!("::127.0.0.1:{}", members[4].proxy.port)]);
    assert!(warm_up.output().unwrap().status.success());
    let to_warm = members[4].proxy.origin.fetches();
    let is_filling = || members[3].proxy.stored_bytes() < (store_mib << 20) * 9 / 10;
    let sent = send(
        &members,
        after,
        |n| if pick(n) == 3 { vec![3, 4] } else { vec![pick(n)] },
        is_filling,
    );
    let (cold, warm) =
        (members[3].proxy.origin.fetches(), members[4].proxy.origin.fetches() - to_warm);

    heading(
        "Misses | Over `simulate`'s | Fetches to warm one | Requests until a cold one is full | Its misses | The warmed one's | Ratio",
    );
    println!(
        "| {real} | {:.3} | {to_warm} | {} | {cold} | {warm} | {:.2} |",
        real as f64 / predicted,
        (0..sent as u64).filter(|&n| pick(n) == 3).count(),
        warm as f64 / cold as f64
    );
}

//! An adapter that nobody looks after: without its service, beside another, and on a disk that changes.

use std::{
    fs,
    os::unix::{fs::PermissionsExt, process::CommandExt},
    process::Command,
};

use rustix::process::Signal;

use super::*;
use support::{evictd, free_port, http, open_folder, process::Process};

#[track_caller]
fn is_full_and_no_more(proxy: &Proxy) {
    eventually(|| {
        let held = proxy.stored_bytes();
        equal(&format!("{held} is about the budget"), held.abs_diff(BUDGET) < BUDGET / 20, true)
    });
}

fn it_holds_its_budget_without_the_service(kind: Kind) {
    // The proxy's own limit is far off, so that only the adapter can hold the budget.
    let mut proxy = Proxy::start(kind, 16 * BUDGET, |config| config);
    proxy.capacity_bytes = BUDGET;
    let port = free_port();
    let mut service = Service::start_on(port, "");
    service.process.kill();
    let mut adapter = Adapter::start(&mut proxy.adapter_command(&service, ""));
    eventually(|| equal("alone", adapter.metric("phase", "alone"), 1.0));
    send(&proxy, 0..600);
    is_full_and_no_more(&proxy);

    service = Service::start_on(port, "");
    let purges = adapter.metric("purges_total", "removed");
    adapter.process.wait_for("synced");
    agree(&proxy, &service);
    assert!(adapter.metric("purges_total", "removed") <= purges + 2.0);

    service.process.signal(Signal::STOP);
    send(&proxy, 600..1200);
    is_full_and_no_more(&proxy);
    service.process.signal(Signal::CONT);
    agree(&proxy, &service);
    is_full_and_no_more(&proxy);
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn nginx_holds_its_budget_without_the_service() {
    it_holds_its_budget_without_the_service(Kind::Nginx);
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn squid_holds_its_budget_without_the_service() {
    it_holds_its_budget_without_the_service(Kind::Squid);
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn varnish_holds_its_budget_without_the_service() {
    it_holds_its_budget_without_the_service(Kind::Varnish);
}

/// A file system whose free space no other program changes, if this user may mount one.
struct OwnFileSystem<'a>(&'a std::path::Path);

impl<'a> OwnFileSystem<'a> {
    fn at(folder: &'a std::path::Path) -> Option<Self> {
        let mut mount = std::process::Command::new("mount");
        let output = mount.args(["-t", "tmpfs", "-o", "size=64m", "test"]).arg(folder).output();
        output.ok()?.status.success().then(|| Self(folder))
    }
}

impl Drop for OwnFileSystem<'_> {
    fn drop(&mut self) {
        let _ = std::process::Command::new("umount").arg("--lazy").arg(self.0).status();
    }
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn auto_keeps_a_warm_zone_and_its_watermark_and_follows_the_disk_below_the_floors() {
    let disk = tempfile::tempdir_in("/dev/shm").unwrap();
    let _mount = OwnFileSystem::at(disk.path());
    fs::set_permissions(&disk, PermissionsExt::from_mode(0o777)).unwrap();
    let zone = disk.path().join("cache");
    let line = |limit| {
        format!("proxy_cache_path {} keys_zone=site:1m inactive=7d {limit};", zone.display())
    };
    let site = nginx::site("", "").replace("proxy_cache_path @DIR@/cache ;", &line(""));
    let mut proxy = support::site::start(Kind::Nginx, BUDGET, &site);
    (0..80).for_each(|n| get(&proxy, &format!("/100000/{n}"), ""));
    // Only the adapter knows of the limit, so nginx evicts nothing by itself.
    let free = rustix::fs::statvfs(&zone).map(|disk| disk.f_bavail * disk.f_frsize).unwrap();
    let conf = disk.path().join("nginx.conf");
    fs::write(&conf, line(&format!("min_free={}", free - (1 << 20)))).unwrap();
    proxy.adapt =
        format!("adapt nginx --cache-dir {} --nginx-conf {}", zone.display(), conf.display());

    let service = Service::start("");
    let adapter = proxy
        .adapter(&service, "--capacity auto --high-watermark 97 --group a:host=127.0.0.1,min=2GiB");
    adapter.raises("floors_exceed_capacity");
    std::thread::sleep(Duration::from_secs(4));
    assert_eq!(adapter.metric("objects", ""), 80.0);

    fs::write(disk.path().join("neighbour"), vec![1; 5 << 20]).unwrap();
    eventually(|| equal("about half", (30.0..41.0).contains(&adapter.metric("objects", "")), true));
    let config = service.cache("proxy").info().unwrap().config.unwrap();
    assert!((3 << 20..4 << 20).contains(&config.capacity_bytes), "{config:?}");
    assert_eq!(config.high_watermark_percent, 97.0);
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn each_setting_has_one_owner() {
    let proxy = Proxy::start(Kind::Nginx, BUDGET, |config| config);
    let service = Service::start("");
    let mut adapter = proxy.adapter(&service, "--objective bytes");
    let output =
        service.cli("cache put --cache proxy --policy gdsf --objective hits").output().unwrap();
    assert!(String::from_utf8_lossy(&output.stderr).contains("--objective"), "{output:?}");

    adapter.process.kill();
    let _adapter = proxy.adapter(&service, "--objective bytes");

    let cache = service.cli("cache get --cache proxy").json();
    assert_eq!([&cache["policy"], &cache["objective"]], ["gdsf", "bytes"]);
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn a_second_adapter_is_refused_and_a_dead_one_shows() {
    let start = || Proxy::start(Kind::Nginx, BUDGET, |config| config);
    let (first, second, service) = (start(), start(), Service::start(""));
    let mut adapter = first.adapter(&service, "");
    send(&first, 0..100);
    let client = || service.cache("proxy").info().unwrap().client.unwrap();
    assert_eq!(
        (client().kind, client().mode, client().silent),
        ("nginx".into(), "steering".into(), false)
    );

    let mut intruder = Process::start(&mut second.adapter_command(&service, ""));
    assert_eq!(intruder.ends().code(), Some(1));
    assert!(intruder.log().contains(first.folder.path().to_str().unwrap()), "{}", intruder.log());
    agree(&first, &service);

    adapter.process.kill();
    eventually(|| equal("silent", client().silent, true));
    assert_eq!(service.cli("cache list").json()[0]["client_silent"], true);
    assert!(http::get(service.metrics_port, "/").unwrap().1.contains("silent"));
    let heard = service.metric("evictd_client_last_heard_timestamp_seconds", "proxy").unwrap();
    assert_eq!(heard as u64, client().last_heard_unix_ms / 1000);
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn a_zone_that_is_replaced_or_moved_aside_is_followed() {
    let site =
        nginx::site("levels=1 keys_zone=site:1m inactive=7d", "proxy_cache_key $host$request_uri;");
    let proxy = support::site::start(Kind::Nginx, BUDGET, &site);
    let service = Service::start("");
    let _adapter = proxy.adapter(&service, "");
    let (zone, aside) = (proxy.folder.path().join("cache"), proxy.folder.path().join("aside"));
    for is_moved in [true, false] {
        send(&proxy, 0..300);
        assert!(agree(&proxy, &service).len() > 50);
        if is_moved { fs::rename(&zone, &aside) } else { fs::remove_dir_all(&zone) }.unwrap();
        assert_eq!(agree(&proxy, &service).len(), 0);
        fs::create_dir(&zone).unwrap();
        fs::set_permissions(&zone, PermissionsExt::from_mode(0o777)).unwrap();
    }
    send(&proxy, 0..300);
    let residents = agree(&proxy, &service);
    fs::remove_dir_all(&aside).unwrap();
    send(&proxy, 0..1);
    assert!(agree(&proxy, &service).len() + 5 > residents.len() && residents.len() > 50);
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn an_unreadable_file_is_passed_over_with_an_alarm() {
    let site = nginx::site("keys_zone=site:1m inactive=7d", "");
    let proxy = support::site::start(Kind::Nginx, BUDGET, &site);
    (0..60).for_each(|n| get(&proxy, &format!("/100000/{n}"), ""));
    let closed =
        files(&proxy.folder.path().join("cache")).into_iter().step_by(20).collect::<Vec<_>>();
    let set_mode = |mode| {
        closed
            .iter()
            .for_each(|file| fs::set_permissions(file, PermissionsExt::from_mode(mode)).unwrap())
    };
    set_mode(0);
    // Root reads any file, and other users may not reach the program where it is.
    let (service, folder) = (Service::start(""), open_folder());
    let (program, usual) = (folder.path().join("evictd"), proxy.adapter_command(&service, ""));
    Command::new("cp").arg(usual.get_program()).arg(&program).succeeds();
    let mut command = Command::new(program);
    command
        .args(usual.get_args())
        .envs(usual.get_envs().filter_map(|(name, value)| Some((name, value?))));
    let adapter = Adapter::start(
        command.uid(std::os::unix::fs::MetadataExt::uid(&closed[0].metadata().unwrap())),
    );

    eventually(|| equal("files", proxy.stored_bytes(), 23 * 102_400));
    adapter.raises("unreadable_files");
    set_mode(0o600);
    eventually(|| equal("files", proxy.stored_bytes(), 20 * 102_400));
    eventually(|| equal("alarm", adapter.metric("alarm", "unreadable_files"), 0.0));
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn the_path_of_the_adapters_probes_is_no_way_around_the_budget() {
    let proxy = Proxy::start(Kind::Nginx, BUDGET, |config| config);
    let (service, mut client) = (Service::start(""), proxy.client());
    let _adapter = proxy.adapter(&service, "");
    (0..700).for_each(|n| _ = client(format!("/evictd-check-{n}").as_bytes(), "").unwrap());
    is_full_and_no_more(&proxy);
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn the_setting_alarm_clears_once_the_setting_is_mended() {
    let site = nginx::site("keys_zone=site:1m inactive=1h", "");
    let proxy = support::site::start(Kind::Nginx, BUDGET, &site);
    let service = Service::start("");
    let adapter = proxy.adapter(&service, "");
    adapter.raises("setting");
    let mended = proxy.read("conf.d/site.conf").replace("inactive=1h", "inactive=7d");
    fs::write(proxy.folder.path().join("conf.d/site.conf"), mended).unwrap();
    proxy.process.signal(Signal::HUP);
    eventually(|| equal("alarm", adapter.metric("alarm", "setting"), 0.0));
}

#[test]
fn a_process_is_not_taken_for_squid_by_its_name() {
    let (listener, folder) = (std::net::TcpListener::bind("127.0.0.1:0").unwrap(), open_folder());
    let (port, conf) = (listener.local_addr().unwrap().port(), folder.path().join("squid.conf"));
    drop(std::thread::spawn(move || listener.incoming().for_each(drop)));
    let print =
        || evictd(&format!("adapt squid --proxy 127.0.0.1:{port} --print-config")).succeeds();
    let before = print();
    fs::write(
        &conf,
        format!("http_port {port}\ncache_dir aufs /planted 9 1 1\ncache_store_log /planted.log\n"),
    )
    .unwrap();
    let _impostor =
        Process::start(Command::new("sh").args(["-c", "sleep 60; :", "squid", "-f"]).arg(&conf));
    assert_eq!(print(), before);
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn an_adapter_ends_before_it_takes_more_memory_than_it_may() {
    let proxy = Proxy::start(Kind::Nginx, 1 << 20, |config| config);
    let said = proxy.adapt(&Service::start(""), "--max-memory 1MiB").fails();
    assert!(said.contains("raise --max-memory"), "{said}");
}

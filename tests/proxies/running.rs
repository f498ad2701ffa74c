//! `evictd run` and `evictd undo`.

use std::{
    fs,
    io::{BufRead, BufReader},
    net::TcpListener,
    os::unix::process::CommandExt,
    process::{Command, Stdio},
    sync::atomic::Ordering::Relaxed,
};

use crate::{
    path, send,
    support::{
        Run, equal, eventually, evictd, http, open_folder,
        process::Process,
        proxy::{Kind, Proxy},
        running::{configuration, edit, run, start, stock_proxy, undo},
        service::Service,
        site, tool,
    },
    under_traffic,
};

const MIB: u64 = 3;

#[track_caller]
fn is_steered(proxy: &Proxy, service: &Service) {
    let cache = service.cache("default");
    assert_eq!(cache.info().unwrap().client.unwrap().mode, "steering");
    send(proxy, 0..1500);
    let mut rounds = 15..;
    eventually(|| {
        // On a busy machine the adapter may have evicted by itself so far.
        let round = rounds.next().unwrap();
        send(proxy, 100 * round..100 * round + 20);
        let evicted = service.metric("evictd_removals_total", "capacity").unwrap();
        equal("has evicted", evicted > 20.0, true)?;
        equal("is within its size", cache.info().unwrap().used_bytes <= proxy.capacity_bytes, true)
    });
    let stats = cache.stats();
    assert!(stats.hits > 100 && stats.ratios_caveat.is_empty(), "{stats:?}");
    assert_eq!(proxy.origin.other_requests(), 0);
}

/// Squid closes its ports while it reloads, as `run` has announced. No other request may fail.
fn client(proxy: &Proxy) -> impl FnMut(&[u8], &str) -> std::io::Result<u16> + Send + use<> {
    let (mut client, is_squid) = (proxy.client(), proxy.kind == Kind::Squid);
    move |path, headers| match client(path, headers) {
        Err(error) if is_squid && error.kind() == std::io::ErrorKind::ConnectionRefused => Ok(200),
        result => result,
    }
}

fn one_command_steers_and_one_undoes(kind: Kind) {
    let proxy = stock_proxy(kind, MIB);
    let before = configuration(&proxy);
    let parameters =
        || (kind == Kind::Varnish).then(|| site::varnishadm(&proxy, "param.show changed"));
    let parameters_before = parameters();
    under_traffic(client(&proxy), |let_some_pass, failed| {
        let_some_pass();
        let refusal = run(&proxy, "--steer").fails();
        assert!(refusal.contains("+++ ") && refusal.contains("pass --yes"), "{refusal}");
        assert_eq!(configuration(&proxy), before);

        let mut service = start(&proxy, "--steer --yes");
        assert!(
            service.process.log().contains(&format!("http://127.0.0.1:{}/", service.metrics_port))
        );
        is_steered(&proxy, &service);
        if kind != Kind::Varnish {
            let tasks =
                procfs::process::Process::new(service.process.pid().as_raw_pid()).unwrap().tasks();
            let mut threads = tasks.unwrap().flatten().flat_map(|task| task.status());
            assert!(threads.all(|status| status.euid != 0 && status.suid != 0));
        }
        assert!(run(&proxy, "--steer --yes").fails().contains("has this proxy"));

        // A second start has nothing to ask, and has kept its counts.
        let requests = service.cache("default").stats().requests;
        assert!(service.process.terminate().success());
        let mut service = start(&proxy, "--steer");
        assert!(service.cache("default").stats().requests >= requests);

        undo(&proxy).succeeds();
        assert!(service.process.ends().success());
        let_some_pass();
        assert_eq!(failed.load(Relaxed), 0);
    });
    assert_eq!(configuration(&proxy), before);
    assert_eq!(parameters(), parameters_before);
    assert!(undo(&proxy).succeeds().contains("no change"));
}

fn it_can_be_killed_after_any_step(kind: Kind) {
    let proxy = stock_proxy(kind, MIB);
    let before = configuration(&proxy);
    under_traffic(client(&proxy), |let_some_pass, failed| {
        for step in
            ["Wrote down", "Wrote the files", "has tested", "has reloaded", "checks have passed"]
        {
            let mut child = run(&proxy, "--steer --yes")
                .stdout(Stdio::piped())
                .stderr(Stdio::null())
                .spawn()
                .unwrap();
            let mut lines =
                BufReader::new(child.stdout.take().unwrap()).lines().map_while(Result::ok);
            let was_reached = lines.any(|line| line.contains(step));
            child.kill().and_then(|()| child.wait()).unwrap();
            assert!(was_reached, "{step}");
            let_some_pass();
            // After one of them, the next run is left to clear up.
            if step != "Wrote the files" {
                undo(&proxy).succeeds();
                assert_eq!(configuration(&proxy), before, "{step}");
            }
        }
        assert_eq!(failed.load(Relaxed), 0);
    });
}

/// `run` must fail, say why, and leave all as it was.
#[track_caller]
fn is_put_back(proxy: &Proxy, reason: &str) {
    let before = configuration(proxy);
    under_traffic(client(proxy), |let_some_pass, failed| {
        let said = run(proxy, "--steer --yes").fails();
        assert!(said.contains(reason), "{said}");
        let_some_pass();
        assert_eq!(failed.load(Relaxed), 0);
    });
    assert_eq!(configuration(proxy), before);
}

crate::on_each!(one_command_steers_and_one_undoes, squid: Squid, nginx: Nginx, varnish: Varnish);
crate::on_each!(it_can_be_killed_after_any_step, squid: Squid, nginx: Nginx, varnish: Varnish);
crate::on_each!(a_failed_write_or_test_is_put_back, squid: Squid, nginx: Nginx, varnish: Varnish);

fn a_failed_write_or_test_is_put_back(kind: Kind) {
    let proxy = stock_proxy(kind, MIB);
    let folder = proxy.folder.path();
    // The first file can be written, and the second cannot.
    let obstacle = folder.join(".proxy.conf.evictd-new");
    fs::create_dir(&obstacle).unwrap();
    is_put_back(&proxy, "cannot write");
    fs::remove_dir(obstacle).unwrap();

    let (old, clash) = match kind {
        Kind::Nginx => ("http {", "http { upstream evictd_nowhere { server 127.0.0.1:1; }"),
        Kind::Squid => {
            ("acl SSL_ports port 443", "acl evictd_address port 1\nacl SSL_ports port 443")
        }
        Kind::Varnish => {
            ("sub vcl_deliver {", "sub evictd_overflow {}\nsub vcl_deliver { call evictd_overflow;")
        }
    };
    edit(&proxy, "proxy.conf", &format!("\n{old}"), &format!("\n{clash}"));
    is_put_back(&proxy, "refuses the new lines");

    edit(&proxy, "proxy.conf", clash, &format!("{old}\nnonsense;"));
    is_put_back(&proxy, "as they are, so nothing was changed");
}

#[test]
#[ignore = "needs other programs; tests/run runs it"]
fn a_failed_reload_of_nginx_is_put_back() {
    let proxy = stock_proxy(Kind::Nginx, MIB);
    let diff = run(&proxy, "--steer").fails();
    let address = diff.split("listen 127.70.").nth(1).unwrap().split(';').next().unwrap();
    let _taken = TcpListener::bind(format!("127.70.{address}")).unwrap();
    is_put_back(&proxy, "has not reloaded");
}

#[test]
#[ignore = "needs other programs; tests/run runs it"]
fn a_failed_check_of_squid_is_put_back() {
    let site = "cache_dir aufs @DIR@/cache 8 4 16 max-size=9999\ncache_dir aufs @DIR@/more 8 4 16\naccess_log stdio:@DIR@/access.log\n";
    is_put_back(&site::start(Kind::Squid, MIB << 20, site), "the check `stores` failed");
}

#[test]
#[ignore = "needs other programs; tests/run runs it"]
fn undo_keeps_the_edits_of_others_and_refuses_one_to_its_own_lines() {
    let proxy = stock_proxy(Kind::Nginx, MIB);
    let mut expected = configuration(&proxy);
    // Observing asks for less, and steering adds to that.
    assert!(start(&proxy, "--yes").process.terminate().success());
    let service = start(&proxy, "--steer --yes");
    edit(&proxy, "conf.d/site.conf", "keepalive 8", "keepalive 9");
    edit(&proxy, "conf.d/site.conf", "inactive=30d", "inactive=9d");
    let edited = configuration(&proxy);
    let refusal = undo(&proxy).fails();
    assert!(refusal.contains("+proxy_cache_path") && refusal.contains("inactive=9d"), "{refusal}");
    assert_eq!(configuration(&proxy), edited);
    assert!(service.cache("default").info().is_ok());

    edit(&proxy, "conf.d/site.conf", "inactive=9d", "inactive=30d");
    undo(&proxy).succeeds();
    expected.values_mut().for_each(|text| *text = text.replace("keepalive 8", "keepalive 9"));
    assert_eq!(configuration(&proxy), expected);
}

/// Its `tail -f FILE` has the command line of a Squid with that configuration.
#[test]
#[ignore = "needs other programs; tests/run runs it"]
fn a_person_s_set_user_id_program_is_not_taken_for_a_proxy_of_root_s() {
    const PERSON: u32 = 54_321;
    // Only root can start a process for another user, and only root has rights to lose.
    if !rustix::process::geteuid().is_root() {
        return;
    }
    let folder = open_folder();
    let [program, conf] = ["squid", "squid.conf"].map(|name| folder.path().join(name));
    fs::write(&conf, "http_port 127.0.0.1:1\ncache_mem 1 MB\n").unwrap();
    Command::new("install").args(["-m", "4755"]).arg(tool("tail")).arg(&program).succeeds();
    let _pretender = Process::start(Command::new(program).arg("-f").arg(&conf).uid(PERSON));
    let mut run = evictd("run --steer --yes --listen 127.0.0.1:0 --metrics-listen 127.0.0.1:0");
    let refusal = run.arg("--config").arg(&conf).arg("--data-dir").arg(folder.path()).fails();
    assert!(refusal.contains("no Squid is running"), "{refusal}");
}

#[test]
#[ignore = "needs other programs; tests/run runs it"]
fn with_nobody_to_ask_nginx_is_observed_as_it_is() {
    let proxy = stock_proxy(Kind::Nginx, MIB);
    let before = configuration(&proxy);
    let service = start(&proxy, "");
    send(&proxy, 0..50);
    eventually(|| equal("is seen", service.cache("default").stats().requests > 0, true));
    assert!(service.process.log().contains("HR and BHR are not known"));
    assert_eq!(configuration(&proxy), before);
}

#[test]
#[ignore = "needs other programs; tests/run runs it"]
fn each_zone_gets_a_log_and_the_site_s_own_logs_go_on() {
    let site = "proxy_cache_path @DIR@/cache keys_zone=a:1m max_size=9m; proxy_cache_path @DIR@/other keys_zone=b:1m max_size=9m;\
        server { listen 127.0.0.1:@PORT@; location / { proxy_cache a; proxy_pass http://127.0.0.1:@ORIGIN@; } \
        location /20/ { proxy_cache b; proxy_pass http://127.0.0.1:@ORIGIN@; } \
        location /30/ { access_log off; proxy_cache b; proxy_pass http://127.0.0.1:@ORIGIN@; } }";
    let proxy = site::start(Kind::Nginx, 9 << 20, site);
    let before = configuration(&proxy);
    let service = start(&proxy, "--steer --yes");
    let mut client = proxy.client();
    for path in ["/10/a", "/20/b", "/20/b", "/30/c"] {
        assert_eq!(client(path.as_bytes(), "").unwrap(), 200);
    }
    let requests =
        |name| service.cache(name).info().map_or(0, |_| service.cache(name).stats().requests);
    eventually(|| equal("requests", ["default-a", "default-b"].map(requests), [1, 3]));
    assert_eq!(proxy.read("access.log").lines().count(), 3);
    undo(&proxy).succeeds();
    assert_eq!(configuration(&proxy), before);
}

#[test]
#[ignore = "needs other programs; tests/run runs it"]
fn a_squid_with_no_store_is_given_one_and_restarted() {
    let proxy = site::start(
        Kind::Squid,
        MIB << 20,
        "coredump_dir @DIR@\naccess_log stdio:@DIR@/access.log\n",
    );
    let before = configuration(&proxy);
    assert!(run(&proxy, "--steer").fails().contains("will be restarted"));
    let process = Process::start(&mut run(&proxy, &format!("--steer --yes --capacity {MIB}MiB")));
    // The new Squid is no child of this test, so it is ended by its own pid file.
    struct Restarted<'a>(&'a Proxy);
    impl Drop for Restarted<'_> {
        fn drop(&mut self) {
            let pid =
                self.0.read("pid").trim().parse().ok().and_then(rustix::process::Pid::from_raw);
            pid.inspect(|&pid| {
                _ = rustix::process::kill_process(pid, rustix::process::Signal::KILL)
            });
        }
    }
    let _restarted = Restarted(&proxy);
    let mut service = Service::of(process);
    service.process.wait_for("synced");
    is_steered(&proxy, &service);
    assert!(undo(&proxy).succeeds().contains("until it is next restarted"));
    assert_eq!(configuration(&proxy), before);
    assert_eq!(proxy.client()(&path(1), "").unwrap(), 200);
    assert!(http::get(service.metrics_port, "/").is_err());
}

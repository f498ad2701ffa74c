//! Real Envoy, with the shipped configuration, before replicas that come and go.

use std::{fs, process::Command};

use evictd::{client::Client, proto::*};
use tonic::Code;

use crate::{
    refused,
    session::Application,
    support::{
        Run, equal, eventually, evictd, free_port, http, process::Process, repository, service::*,
        stateful_set::StatefulSet, tool,
    },
    workload,
};

const TENANTS: usize = 24;
const BATCH: usize = 50;

struct Router {
    port: u16,
    metrics_port: u16,
    _process: Process,
    _folder: tempfile::TempDir,
}

/// Only the addresses are changed.
fn router(set: &StatefulSet) -> Router {
    let (envoy, folder) = (tool("envoy"), tempfile::tempdir().unwrap());
    let (port, metrics_port) = (free_port(), free_port());
    let shipped = repository("deploy/kubernetes/components/scale-out/envoy.yaml");
    let discovery = format!("127.0.0.1, port_value: {}", set.discovery_port);
    let mut settings =
        fs::read_to_string(shipped).unwrap().replace("\"::\", ipv4_compat: true", "127.0.0.1");
    settings = settings.replace("evictd-discovery, port_value: 7071", &discovery);
    for (shipped, own) in [(7070, port), (7071, metrics_port), (9901, free_port())] {
        settings = settings.replace(&format!("value: {shipped}"), &format!("value: {own}"));
    }
    fs::write(folder.path().join("envoy.yaml"), settings).unwrap();
    let mut process = Process::start(
        Command::new(envoy)
            .args(["--disable-hot-restart", "--concurrency", "1", "-c", "envoy.yaml"])
            .current_dir(&folder),
    );
    process.wait_for_port(port);
    eventually(|| equal("ready", http::get(metrics_port, "/ready")?.0, 200));
    Router { port, metrics_port, _process: process, _folder: folder }
}

impl Router {
    fn wait_for_replicas(&self, count: u32) {
        let (name, label) = ("envoy_cluster_membership_total", "name=\"evictd\"");
        eventually(|| {
            equal(name, http::metric(self.metrics_port, name, label), Some(count.into()))
        });
    }
}

#[test]
#[ignore = "needs other programs; tests/run runs it"]
fn a_restart_moves_no_tenant_and_scaling_moves_each_with_its_state() {
    let mut set = StatefulSet::start(2, "");
    let router = router(&set);
    let client = connect(Client::builder(format!("127.0.0.1:{}", router.port)));
    let names: Vec<String> = (0..TENANTS).map(|n| format!("tenant{n}")).collect();
    let mut applications: Vec<_> =
        names.iter().map(|name| Application::new(&client, name)).collect();
    let (events, mut sent) = (workload(4000), 0);
    // Returns each tenant's replica, and its cache's epoch.
    let mut send_batch = |set: &StatefulSet| -> (Vec<u32>, Vec<u64>) {
        sent += BATCH;
        let each = names.iter().zip(&mut applications).map(|(name, application)| {
            let mut batch = &events[sent - BATCH..sent];
            eventually(|| {
                application.request(std::mem::take(&mut batch)).map_err(|e| e.to_string())
            });
            let cache = Cache::new(&client, name, "c");
            assert_eq!(cache.residents().unwrap(), application.held);
            assert_eq!(cache.stats().requests, sent as u64);
            let [home] = set.homes(name)[..] else { panic!("{name} is exported twice") };
            (home, cache.info().unwrap().epoch)
        });
        each.unzip()
    };
    let (homes, epochs) = send_batch(&set);
    assert!(homes.contains(&0) && homes.contains(&1));

    // A call made while its replica is away waits for it.
    set.end_pod(1, false);
    let away = &names[homes.iter().position(|&home| home == 1).unwrap()];
    std::thread::scope(|scope| {
        let waiting = scope.spawn(|| Cache::new(&client, away, "c").info().unwrap().epoch);
        std::thread::sleep(std::time::Duration::from_secs(2));
        assert!(!waiting.is_finished());
        set.start_pod(1);
    });
    assert_eq!(send_batch(&set), (homes.clone(), epochs.clone()));

    set.scale(4);
    router.wait_for_replicas(4);
    // An open stream stays where it is until another call moves its tenant, as an adapter's next check-in does.
    names.iter().for_each(|name| drop(Cache::new(&client, name, "c").info().unwrap()));
    let (spread, same_epochs) = send_batch(&set);
    assert!((0..4).all(|ordinal| spread.contains(&ordinal)) && same_epochs == epochs);

    set.scale(2);
    router.wait_for_replicas(2);
    names.iter().for_each(|name| drop(Cache::new(&client, name, "c").info().unwrap()));
    assert_eq!(send_batch(&set), (homes, epochs));
}

#[test]
#[ignore = "needs other programs; tests/run runs it"]
fn calls_that_name_no_tenant_work_through_the_router_or_say_what_to_do() {
    let set = StatefulSet::start(3, "");
    let router = router(&set);
    let server = format!("127.0.0.1:{}", router.port);
    let client = connect(Client::builder(&server));
    let mut names: Vec<String> = (0..TENANTS).map(|n| format!("tenant{n}")).collect();
    for name in &names {
        Cache::new(&client, name, "c").put(unshadowed("lru", 1)).unwrap();
    }
    names.sort();

    let (mut admin, mut listed) = (client.admin("").unwrap(), Vec::new());
    let mut request = ListCachesRequest { page_size: 5, ..Default::default() };
    while listed.is_empty() || !request.page_token.is_empty() {
        let page = call(admin.list_caches(request.clone())).unwrap();
        listed.extend(page.caches.into_iter().map(|info| info.tenant));
        request.page_token = page.next_page_token;
    }
    assert_eq!(listed, names);
    let rows = evictd(&format!("cache list --server {server}")).json();
    assert_eq!(rows.as_array().unwrap().len(), TENANTS);
    assert!(call(admin.list_policies(ListPoliciesRequest {})).unwrap().policies.len() > 30);
    let get = GetCacheRequest { tenant: "tenant0".into(), cache: "c".into() };
    refused(call(admin.get_cache(get)), Code::InvalidArgument, TENANT_HEADER);
    assert_eq!(http::get(router.metrics_port, "/config_dump").unwrap().0, 404);
}

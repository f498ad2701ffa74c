//! Real Envoy, with the shipped configuration, before replicas that come and go.

use std::{fs, process::Command};

use evictd::{
    client::Client,
    proto::{ListCachesRequest, admin_service_client::AdminServiceClient},
};

use crate::{
    session::Application,
    support::{equal, eventually, free_port, http, process::Process, repository, service::*, tool},
    workload,
};

const TENANTS: usize = 120;

#[test]
fn tenants_move_between_replicas_and_their_clients_converge() {
    let Some(envoy) = tool("envoy") else { return };
    let (folder, front, metrics) = (tempfile::tempdir().unwrap(), free_port(), free_port());
    let ports = [(); 4].map(|()| free_port());
    let start = |n: usize| {
        Service::start_on(
            ports[n],
            &format!(
                "--data-dir {}/{n} --snapshot-interval 200ms --max-stream-age 10s",
                folder.path().display()
            ),
        )
    };

    // Only the addresses are changed.
    let mut settings =
        fs::read_to_string(repository("deploy/kubernetes/overlays/scale-out/envoy.yaml")).unwrap();
    for (n, port) in ports.iter().enumerate() {
        settings = settings.replace(
            &format!("address: evictd-{n}.evictd, port_value: 7070"),
            &format!("address: 127.0.0.1, port_value: {port}"),
        );
    }
    for (shipped, port) in [(7070, front), (7071, metrics), (9901, free_port())] {
        settings =
            settings.replace(&format!("port_value: {shipped}"), &format!("port_value: {port}"));
    }
    settings = settings.replace("0.0.0.0", "127.0.0.1");
    fs::write(folder.path().join("envoy.yaml"), settings).unwrap();
    let mut replicas: Vec<Service> = (0..3).map(start).collect();
    let mut process = Process::start(
        Command::new(envoy)
            .args(["--disable-hot-restart", "--concurrency", "1", "-c", "envoy.yaml"])
            .current_dir(&folder),
    );
    process.wait_for_port(front);
    eventually(|| equal("ready", http::get(metrics, "/ready")?.0, 200));
    assert!(http::get(metrics, "/metrics").unwrap().1.contains("envoy_cluster_membership_healthy"));
    assert_eq!(http::get(metrics, "/config_dump").unwrap().0, 404);
    let mut bare = RUNTIME
        .block_on(
            tonic::transport::Endpoint::from_shared(format!("http://127.0.0.1:{front}"))
                .unwrap()
                .connect(),
        )
        .map(AdminServiceClient::new)
        .unwrap();
    assert!(
        call(bare.list_caches(ListCachesRequest::default()))
            .unwrap_err()
            .message()
            .contains("x-evictd-tenant")
    );

    let (client, events) = (connect(Client::builder(format!("127.0.0.1:{front}"))), workload(4000));
    let names: Vec<String> = (0..TENANTS).map(|n| format!("tenant{n}")).collect();
    let mut applications: Vec<_> =
        names.iter().map(|name| Application::new(&client, name)).collect();
    let mut batches = events.chunks(20).cycle();
    // Sends traffic until each client is in step with the replica that its tenant hashes to, and
    // `is_settled` likes where they are. Returns each tenant's replica.
    let mut converge = |replicas: &[Service], is_settled: &dyn Fn(&[usize]) -> bool| {
        eventually(|| {
            let answers: Vec<_> = applications
                .iter_mut()
                .map(|application| application.request(batches.next().unwrap()))
                .collect();
            answers.into_iter().collect::<Result<(), _>>().map_err(|error| error.to_string())?;
            let mut homes = Vec::new();
            for (name, application) in names.iter().zip(&applications) {
                let routed = Cache::new(&client, name, "c");
                equal(name, routed.residents()? == application.held, true)?;
                let epoch = routed.info().map_err(|status| status.to_string())?.epoch;
                let is_home = |replica: &Service| {
                    Cache::new(&replica.client, name, "c")
                        .info()
                        .is_ok_and(|info| info.epoch == epoch)
                };
                homes.push(replicas.iter().position(is_home).ok_or("no home")?);
            }
            is_settled(&homes).then_some(homes).ok_or("not settled".into())
        })
    };
    let first = converge(&replicas, &|homes| (0..3).all(|replica| homes.contains(&replica)));

    replicas[1].process.kill();
    let without = converge(&replicas, &|homes| !homes.contains(&1));
    let bystanders =
        first.iter().zip(&without).filter(|(before, after)| before != after && **before != 1);
    assert!(bystanders.count() <= TENANTS / 30);

    // It comes back with stale snapshots.
    replicas[1] = start(1);
    converge(&replicas, &|homes| homes == first);

    replicas.push(start(3));
    converge(&replicas, &|homes| homes.contains(&3));
    let grown = converge(&replicas, &|_| true);
    let moved = first.iter().zip(&grown).filter(|(before, after)| before != after).count();
    println!("{moved} of {TENANTS} tenants moved");
    assert!((TENANTS * 15 / 100..TENANTS * 35 / 100).contains(&moved));
}

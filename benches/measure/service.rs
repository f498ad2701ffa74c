//! The service beside its ceiling, and under a heavy neighbour.

use std::{
    process::Command,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use evictd::{
    client::Client,
    proto::{
        decision_service_server::{DecisionService, DecisionServiceServer},
        *,
    },
};
use futures_util::{StreamExt, stream::BoxStream};
use tonic::{Request, Response, Status, Streaming, transport::server::TcpIncoming};

use super::{heading, is_wanted, quantiles, seconds, size_of, skewed, url};
use crate::{
    about,
    support::{EVICTD, equal, eventually, free_port, http, process::Process, service::*},
};

const BATCH: u64 = 512;
const OBJECTS: u64 = 1_000_000;
/// Holds about a tenth of the objects.
const CAPACITY: u64 = 850 << 20;

struct Nothing;

/// Every method decodes its request and gives an empty answer.
macro_rules! decision_service {
    ($($method:ident($request:ty) -> $response:ty;)*) => {
        #[tonic::async_trait]
        impl DecisionService for Nothing {
            type RecordStreamStream = BoxStream<'static, Result<RecordStreamResponse, Status>>;

            async fn record_stream(&self, batches: Request<Streaming<RecordStreamRequest>>) -> Result<Response<Self::RecordStreamStream>, Status> {
                Ok(Response::new(batches.into_inner().map(|batch| batch.map(|_| RecordStreamResponse::default())).boxed()))
            }

            $(async fn $method(&self, _: Request<$request>) -> Result<Response<$response>, Status> {
                Ok(Response::new(<$response>::default()))
            })*
        }
    };
}

decision_service! {
    record(RecordRequest) -> RecordResponse;
    evict(EvictRequest) -> EvictResponse;
    sync(Streaming<SyncRequest>) -> SyncResponse;
    get_capacity(GetCapacityRequest) -> GetCapacityResponse;
    get_stats(GetStatsRequest) -> GetStatsResponse;
    get_capacity_curve(GetCapacityCurveRequest) -> GetCapacityCurveResponse;
    compare_policies(ComparePoliciesRequest) -> ComparePoliciesResponse;
    explain(ExplainRequest) -> ExplainResponse;
    list_hottest(ListHottestRequest) -> ListHottestResponse;
    list_residents(ListResidentsRequest) -> ListResidentsResponse;
    get_fleet_stats(GetFleetStatsRequest) -> GetFleetStatsResponse;
    get_misses(GetMissesRequest) -> GetMissesResponse;
}

/// It has the real server's allocator, codec and transport settings.
pub fn serve_nothing(port: &str) {
    RUNTIME.block_on(async {
        let incoming = TcpIncoming::bind(([127, 0, 0, 1], port.parse().unwrap()).into())
            .unwrap()
            .with_nodelay(Some(true));
        let mut server = tonic::transport::Server::builder()
            .initial_stream_window_size(1 << 20)
            .initial_connection_window_size(1 << 30)
            .max_frame_size(256 << 10);
        server
            .add_service(DecisionServiceServer::new(Nothing))
            .serve_with_incoming(incoming)
            .await
            .unwrap();
    });
}

pub fn event(n: u64) -> Event {
    let (object, size) = skewed(n, OBJECTS);
    access(url(object), size)
}

/// Streams the `turn`th two million events, and returns the server's CPU nanoseconds for each.
fn stream(server: &Process, cache: &Cache, turn: u64) -> f64 {
    const BATCHES: u64 = 4000;
    let (this, before) = (cache.clone(), server.cpu_seconds());
    let batch = move |at: u64| {
        about!(
            this,
            RecordStreamRequest { events: (at * BATCH..(at + 1) * BATCH).map(event).collect() }
        )
    };
    let answers = call(
        cache
            .decisions()
            .record_stream(tokio_stream::iter((turn * BATCHES..(turn + 1) * BATCHES).map(batch))),
    )
    .unwrap();
    assert_eq!(RUNTIME.block_on(answers.map(Result::unwrap).count()) as u64, BATCHES);
    (server.cpu_seconds() - before) * 1e9 / (BATCHES * BATCH) as f64
}

fn time_one(cache: &Cache, n: u64) -> f64 {
    let event = event(n);
    1e6 * seconds(|| drop(cache.record([event]).unwrap()))
}

/// `others` are more builds of `evictd`, separated by commas, which take turns with this one.
pub fn against_ceiling(others: &str) {
    let port = free_port();
    let mut ceiling = Process::start(
        Command::new(std::env::current_exe().unwrap()).args(["ceiling", &port.to_string()]),
    );
    ceiling.wait_for_port(port);
    let serve = |binary| {
        let arguments = "serve --listen 127.0.0.1:0 --metrics-listen 127.0.0.1:0";
        Service::run(Command::new(binary).args(arguments.split(' ')))
    };
    let others = others.split_terminator(',').map(|binary| (format!(" ({binary})"), serve(binary)));
    let builds: Vec<_> = [(String::new(), serve(EVICTD))].into_iter().chain(others).collect();
    let nothing = Cache::new(&connect(Client::builder(format!("127.0.0.1:{port}"))), TENANT, "c");
    let mut subjects = vec![("nothing".to_owned(), &ceiling, nothing)];
    for policy in ["lru", "learned"].into_iter().filter(|policy| is_wanted(policy)) {
        for (build, service) in &builds {
            let shadowed = service.create(policy, config(policy, CAPACITY));
            let plain = service.create(&format!("plain-{policy}"), unshadowed(policy, CAPACITY));
            subjects.push((format!("{policy}{build}"), &service.process, shadowed));
            subjects.push((format!("{policy}, no shadows{build}"), &service.process, plain));
        }
    }
    let (mut best, mut latencies) =
        (vec![f64::MAX; subjects.len()], vec![Vec::new(); subjects.len()]);
    for turn in 0..5 {
        for (best, (_, server, cache)) in best.iter_mut().zip(&subjects) {
            *best = best.min(stream(server, cache, turn));
        }
    }
    for round in 0..100 {
        for (latencies, (_, _, cache)) in latencies.iter_mut().zip(&subjects) {
            latencies.extend((0..100).map(|n| time_one(cache, (1 << 40) + round * 100 + n)));
        }
    }
    let latencies = latencies.into_iter().map(quantiles).collect::<Vec<_>>();
    heading(
        "Server | CPU, ns/event | Share of the ceiling | One event: median, µs | Ratio | p99, µs | Ratio",
    );
    for (at, (name, ..)) in subjects.iter().enumerate() {
        let ([median, p99, _], [least_median, least_p99, _]) = (latencies[at], latencies[0]);
        println!(
            "| {name} | {:.0} | {:.0}% | {median:.0} | {:.2} | {p99:.0} | {:.2} |",
            best[at],
            100.0 * best[0] / best[at],
            median / least_median,
            p99 / least_p99
        );
    }
}

/// Another tenant's latencies, in milliseconds, while `work` runs.
fn beside(service: &Service, name: &str, work: impl FnOnce()) {
    let (other, done) = (
        Cache::new(&connect(Client::builder(service.url())), "other", "c"),
        AtomicBool::new(false),
    );
    other.put(config("learned", 1 << 20)).unwrap();
    let (took, latencies) = std::thread::scope(|scope| {
        let probe = |n| {
            std::thread::sleep(Duration::from_millis(1));
            time_one(&other, n) / 1e3
        };
        let probes = scope.spawn({
            let done = &done;
            move || (0..200_000).take_while(|_| !done.load(Relaxed)).map(probe).collect()
        });
        let took = seconds(work);
        done.store(true, Relaxed);
        (took, probes.join().unwrap())
    });
    let [median, p99, worst] = quantiles(latencies);
    println!("| {name} | {took:.1} | {median:.2} | {p99:.2} | {worst:.1} |");
}

pub fn isolation(_: &str) {
    let folder = tempfile::tempdir().unwrap();
    let service =
        Service::start(&format!("--data-dir {} --snapshot-interval 5s", folder.path().display()));
    let heavy = service.create("heavy", config("learned", 1 << 40));
    heading("Five million objects | Took, s | The other tenant's median, ms | p99 | Worst");
    beside(&service, "Sync", || {
        let object = |n: u64| Object {
            key: url(n).to_vec().into(),
            size_bytes: size_of(n),
            ..Default::default()
        };
        assert_eq!(
            heavy
                .sync(
                    (0..5000)
                        .map(move |part| (part * 1000..(part + 1) * 1000).map(object).collect())
                )
                .unwrap()
                .objects,
            5_000_000
        );
    });
    let snapshot = folder.path().join(format!("caches/{TENANT}/heavy.snap"));
    beside(&service, "Snapshot", || {
        eventually(|| {
            equal("written", snapshot.metadata().is_ok_and(|file| file.len() > 300 << 20), true)
        })
    });
    println!(
        "\nThe snapshot has {} bytes per object.",
        snapshot.metadata().unwrap().len() / 5_000_000
    );
    drop(service);

    let service = Service::start("");
    let before = service.process.resident_bytes();
    let caches: Vec<_> = (0..10_000)
        .map(|n| Cache::new(&service.client, &format!("tenant{}", n / 10), &format!("cache{n}")))
        .collect();
    heading("10,000 caches | KiB each | Scrape, s");
    let report = |state: &str| {
        let each = (service.process.resident_bytes() - before) / 10_000 / 1024;
        let scrape = (0..3).map(|_| {
            seconds(|| {
                assert!(
                    http::get(service.metrics_port, "/metrics").unwrap().1.contains("cache9999")
                )
            })
        });
        println!("| {state} | {each} | {:.2} |", scrape.fold(f64::MAX, f64::min));
    };
    caches.iter().for_each(|cache| drop(cache.put(config("", 1 << 30)).unwrap()));
    report("Idle");
    caches.iter().for_each(|cache| drop(cache.record((0..10).map(event)).unwrap()));
    report("After ten requests each");
}

//! Other people's programs: Prometheus, a Python client, buf and WEKA.

use std::{fs, path::Path, process::Command};

use evictd::proto::{CacheConfig, Group};
use serde_json::Value;

use crate::{
    support::{
        Run, equal, eventually, evictd, free_port, http,
        process::Process,
        proxy::{Kind, Proxy},
        python, repository,
        service::*,
        shared, tool,
    },
    workload,
};

#[test]
#[ignore = "needs other programs; tests/run runs it"]
fn the_api_passes_buf_lint() {
    let buf = tool("buf");
    assert_eq!(Command::new(buf).arg("lint").current_dir(repository("")).succeeds(), "");
}

#[test]
fn the_rust_example_stays_within_its_capacity_with_the_service_and_without() {
    let example = Path::new(env!("CARGO_BIN_EXE_evictd")).with_file_name("examples/own_cache");
    let service = Service::start("");
    for (port, chooser) in [(service.port, "evictd"), (free_port(), "the application")] {
        let printed = Command::new(&example).arg(format!("http://127.0.0.1:{port}")).succeeds();
        assert!(printed.contains(&format!("{chooser} chose")), "{printed}");
        for line in printed.lines() {
            let held: u64 = line.split(' ').nth(4).unwrap().parse().unwrap();
            assert!((1..=1 << 20).contains(&held), "{printed}");
        }
    }
}

#[test]
#[ignore = "needs other programs; tests/run runs it"]
fn the_python_example_works() {
    let python = python();
    let service = Service::start("");
    let printed = Command::new(python)
        .arg(repository("examples/client.py"))
        .arg(format!("127.0.0.1:{}", service.port))
        .succeeds();
    let cache = Cache::new(&service.client, "example", "python");
    let (stats, objects) = (cache.stats(), cache.info().unwrap().objects);
    assert!(
        stats.hits > 0
            && printed.contains(&format!(
                "{} hits in {} requests; holding {objects} objects",
                stats.hits, stats.requests
            )),
        "{printed}"
    );
}

#[test]
#[ignore = "needs the reference data"]
fn our_classifiers_are_within_a_point_of_wekas_on_reference_data() {
    let (weka, log) = (tool("/usr/share/java/weka.jar"), shared("logs/nasa-aug95.clf.gz"));
    let folder = tempfile::tempdir().unwrap();
    for (ours, theirs) in [("nb", "bayes.NaiveBayes"), ("c45", "trees.J48")] {
        let scores = evictd(&format!("train {} --classifier {ours} --arff rows", log.display()))
            .current_dir(&folder)
            .json();
        let mut java = Command::new("java");
        java.arg("-cp")
            .arg(&weka)
            .arg(format!("weka.classifiers.{theirs}"))
            .args("-t rows-train.arff -T rows-test.arff -o -v".split(' '));
        let report = java.current_dir(&folder).succeeds();
        let line = report.lines().rfind(|line| line.starts_with("Correctly Classified")).unwrap();
        let (ccr, expected): (_, f64) = (
            100.0 * scores[0]["ccr"].as_f64().unwrap(),
            line.split_whitespace().nth(4).unwrap().parse().unwrap(),
        );
        println!("{ours}: {ccr:.3}, and WEKA {expected:.3}");
        assert!((ccr - expected).abs() < 1.0);
    }
}

#[test]
#[ignore = "needs other programs; tests/run runs it"]
fn the_rules_pass_their_tests() {
    let promtool = tool("promtool");
    let report = Command::new(promtool)
        .args(["test", "rules"])
        .arg(repository("deploy/monitoring/rules-test.yaml"))
        .succeeds();
    assert!(report.contains("SUCCESS"));
}

fn query(port: u16, expression: &str) -> Result<Vec<f64>, String> {
    let encoded: String = expression.bytes().map(|byte| format!("%{byte:02X}")).collect();
    let (_, body) = http::get(port, &format!("/api/v1/query?query={encoded}"))?;
    let answer: Value = serde_json::from_str(&body).map_err(|_| body.clone())?;
    let series = answer["data"]["result"].as_array().ok_or(body.clone())?;
    Ok(series.iter().map(|series| series["value"][1].as_str().unwrap().parse().unwrap()).collect())
}

#[test]
#[ignore = "needs other programs; tests/run runs it"]
fn prometheus_sees_the_right_ratio_and_data_for_every_dashboard_query() {
    let (prometheus, promtool) = (tool("prometheus"), tool("promtool"));
    let proxy = Proxy::start(Kind::Squid, 1 << 20, |config| config);
    let (service, folder, port) = (Service::start(""), tempfile::tempdir().unwrap(), free_port());
    let adapter = proxy.adapter(&service, "");
    let groups = vec![Group {
        name: "a".into(),
        prefixes: vec!["http://host1".into()],
        min_bytes: 1,
        max_bytes: 1 << 20,
        ..Default::default()
    }];
    let grouped = CacheConfig { groups, fleet: "edge".into(), ..config("", 4 << 20) };
    let (busy, exact) =
        (service.create("busy", grouped), service.create("exact", config("lru", 100)));
    busy.record_all(&workload(11_000));
    exact
        .record([("a", 10), ("a", 10), ("b", 50), ("a", 10)].map(|(key, size)| access(key, size)))
        .unwrap();

    for metrics_port in [service.metrics_port, adapter.metrics_port] {
        let page = folder.path().join("page");
        fs::write(&page, http::get(metrics_port, "/metrics").unwrap().1).unwrap();
        Command::new(&promtool)
            .args(["check", "metrics"])
            .stdin(fs::File::open(page).unwrap())
            .succeeds();
    }
    let settings = format!(
        "global: {{scrape_interval: 500ms, evaluation_interval: 500ms}}\nrule_files: ['{}']\n\
         scrape_configs: [{{job_name: evictd, static_configs: [{{targets: ['127.0.0.1:{}', '127.0.0.1:{}']}}]}}]",
        repository("deploy/monitoring/rules.yaml").display(),
        service.metrics_port,
        adapter.metrics_port
    );
    fs::write(folder.path().join("prometheus.yml"), settings).unwrap();
    let _prometheus = Process::start(Command::new(prometheus).current_dir(&folder).args([
        "--config.file=prometheus.yml".into(),
        "--storage.tsdb.path=data".into(),
        format!("--web.listen-address=127.0.0.1:{port}"),
    ]));
    eventually(|| {
        equal("HR", query(port, "evictd_hit_ratio{tenant='shop',cache='exact'}")?, vec![0.5])
    });
    assert_eq!(query(port, "evictd_byte_hit_ratio{cache='exact'}").unwrap(), [0.25]);

    let dashboard: Value =
        serde_json::from_slice(&fs::read(repository("deploy/monitoring/dashboard.json")).unwrap())
            .unwrap();
    let targets = dashboard["panels"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|panel| panel["targets"].as_array().unwrap());
    let variables = dashboard["templating"]["list"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|variable| variable["type"] == "query");
    let variables = variables.map(|variable| {
        variable["query"]
            .as_str()
            .unwrap()
            .trim_start_matches("label_values(")
            .rsplit_once(',')
            .unwrap()
            .0
    });
    let (more, expressions): (_, Vec<_>) = (
        workload(20),
        targets.map(|target| target["expr"].as_str().unwrap()).chain(variables).collect(),
    );
    assert!(expressions.len() > 10);
    for expression in expressions {
        let expression = expression
            .replace("$tenant", ".*")
            .replace("$cache", ".*")
            .replace("$__rate_interval", "1m");
        eventually(|| {
            busy.record(more.clone()).unwrap();
            equal(
                &expression,
                query(port, &expression)?.iter().any(|value| value.is_finite()),
                true,
            )
        });
    }

    exact.delete().unwrap();
    assert!(!http::get(service.metrics_port, "/metrics").unwrap().1.contains("exact"));
    eventually(|| equal("series", query(port, "{__name__=~'evictd_.+',cache='exact'}")?, vec![]));
}

#[test]
#[ignore = "needs the reference data"]
fn the_trace_converter_gives_the_same_trace_on_reference_data() {
    let folder = tempfile::tempdir().unwrap();
    let mut convert = Command::new(python());
    convert.arg(repository("benches/traces.py")).arg("nasa").arg(shared("logs/nasa-aug95.clf.gz"));
    assert!(convert.arg(folder.path()).succeeds().starts_with("It is the trace"));
    let counts = |path: &std::path::Path| {
        evictd("simulate --policy lru --capacity 1%").arg(path).json()[0]["hit_ratio"]
            .as_f64()
            .unwrap()
    };
    assert_eq!(counts(&folder.path().join("nasa.csv.gz")), counts(&shared("traces/nasa.csv.gz")));
}

//! The commands, as a user types them.

use std::{fs, process::Command};

use serde_json::{Value, json};

use crate::support::{Run, evictd, online_policies, repository, service::*, shared};

/// A folder that holds `w.csv`, and a way to run `evictd` there.
fn workspace() -> (tempfile::TempDir, impl Fn(&str) -> Command) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().to_owned();
    let run = move |arguments: &str| {
        let mut command = evictd(arguments);
        command.current_dir(&path);
        command
    };
    run("generate w.csv --requests 12000 --objects 2000 --rate 1").succeeds();
    (folder, run)
}

fn ratios(value: &Value) -> [f64; 2] {
    ["hit_ratio", "byte_hit_ratio"].map(|name| value[name].as_f64().unwrap())
}

fn replay_agrees_everywhere(log: &std::path::Path) {
    let (service, log) = (Service::start(""), log.display());
    let replayed = ratios(
        &service.cli(&format!("replay {log} --cache c --capacity 16MiB --shadows false")).json(),
    );
    assert!(replayed[0] > 0.3);
    assert_eq!(ratios(&service.cli("cache stats --cache c").json()), replayed);
    for (name, replayed) in ["evictd_hit_ratio", "evictd_byte_hit_ratio"].into_iter().zip(replayed)
    {
        // serde_json may misread the last bit.
        assert!((service.metric(name, "").unwrap() - replayed).abs() < 1e-15);
    }
    assert_eq!(
        ratios(&evictd(&format!("simulate {log} --policy learned --capacity 16MiB")).json()[0]),
        replayed
    );
}

#[test]
fn replay_get_stats_metrics_and_simulate_agree() {
    let (folder, _) = workspace();
    replay_agrees_everywhere(&folder.path().join("w.csv"));
}

#[test]
#[ignore = "needs the reference data"]
fn replay_get_stats_metrics_and_simulate_agree_on_reference_data() {
    replay_agrees_everywhere(&shared("logs/nasa-aug95.clf.gz"));
}

#[test]
fn demo_shows_policies_side_by_side() {
    let text = evictd("demo --requests 3000").succeeds();
    assert!(
        ["lru", "gdsf", "learned", "BHR", "--keep"].iter().all(|word| text.contains(word)),
        "{text}"
    );
}

#[test]
fn generate_is_seeded() {
    let [first, again, other] =
        [1, 1, 2].map(|seed| evictd(&format!("generate --requests 500 --seed {seed}")).succeeds());
    assert!(first == again && first != other && first.lines().count() == 501);
}

#[test]
fn simulate_reads_stdin_and_gives_the_papers_measures_only_where_it_can() {
    let (folder, run) = workspace();
    let simulate = |text: &str| {
        fs::write(folder.path().join("t"), text).unwrap();
        let mut row = run("simulate - --policy lru --capacity 100%")
            .stdin(fs::File::open(folder.path().join("t")).unwrap())
            .json()[0]
            .take();
        assert!(
            row.as_object_mut().unwrap().remove("ns_per_request").unwrap().as_f64().unwrap() > 0.0
        );
        row
    };
    let expected = json!({
        "policy": "lru", "capacity_bytes": 40, "requests": 4, "hit_ratio": 0.5, "byte_hit_ratio": 1.0 / 3.0,
        "reduced_latency": 0.2, "mean_response_ms": 20.0, "hit_bytes_per_second": 2,
        "objective": "hits", "objects": 2, "requested_bytes": 60, "logged_hit_ratio": null, "logged_byte_hit_ratio": null, "written_bytes": 40,
        "origin_fetches": 2, "origin_not_modified": 0, "origin_bytes": 40,
    });
    assert_eq!(
        simulate("time,key,size,fetch_ms\n1,a,10,10\n2,a,10,\n3,a,10,\n11,b,30,70\n"),
        expected
    );
    assert_eq!(simulate("1 a 10\n2 a 10\n")["reduced_latency"], Value::Null);

    let two_levels = &run("simulate w.csv --policy pccia --capacity 1% --parent pccia:role=parent --parent-capacity 10%").json()[0];
    assert!(two_levels["total_hit_ratio"].as_f64() > two_levels["hit_ratio"].as_f64());
}

#[test]
fn mistakes_are_named() {
    let (_folder, run) = workspace();
    let mistakes = [
        ("simulate w.csv --policy lur", "fifo, lru"),
        ("simulate w.csv --policy gdsf:costs=1", "it has cost"),
        ("simulate w.csv --capacity 5x", "512MiB"),
        ("simulate w.csv --capacity 0", "capacity"),
        ("simulate missing.log", "missing.log"),
        ("simulate w.csv --format squid", "malformed"),
        ("simulate w.csv --policy nb-size --model w.csv", "not a model file"),
        ("train w.csv --classifier cart", "nb, c45"),
        ("cache list --server 127.0.0.1:1", "cannot talk to evictd"),
        ("adapt squid", "--capacity"),
        ("serve --listen nowhere", "not an address"),
    ];
    for (arguments, cause) in mistakes {
        let error = run(arguments).fails();
        assert!(error.contains(cause), "{arguments}: {error}");
    }
}

#[test]
fn text_from_logs_stays_text_in_the_report_and_in_csv() {
    let (folder, run) = workspace();
    fs::rename(folder.path().join("w.csv"), folder.path().join("<script>.csv")).unwrap();
    run("simulate <script>.csv --policy lru,gdsf --report r.html").succeeds();
    let page = fs::read_to_string(folder.path().join("r.html")).unwrap();
    assert!(
        page.contains("&lt;script&gt;.csv") && !page.contains("<script") && !page.contains("://")
    );
    assert!(
        page.find("The origin would serve").unwrap() < page.find("Policies and sizes").unwrap()
    );
    assert_eq!(page.matches("<polyline").count(), 2 * 2);

    let service = Service::start("");
    service.create("c", config("lru", 10)).record([access(b"=cmd(\"x\")\xFF", 1)]).unwrap();
    let csv = service.cli("cache evict --cache c --bytes 1 --dry-run --output csv").succeeds();
    assert_eq!(csv, "key,size_bytes,reason\n\"'=cmd(\"\"x\"\")%FF\",1,capacity\n");
}

#[test]
fn cache_put_changes_only_what_is_given_and_the_curve_is_plotted() {
    let ((folder, _), service) = (workspace(), Service::start(""));
    assert!(service.cli("cache put --cache c").fails().contains("--capacity"));
    service.cli("cache put --cache c --capacity 1.5m --policy lru --objective bytes").succeeds();
    let info = service.cli("cache put --cache c --high-watermark 90%").json();
    assert_eq!(
        [&info["capacity_bytes"], &info["policy"], &info["objective"]],
        [&json!(1_572_864), &json!("lru"), &json!("bytes")]
    );
    service.cli("replay w.csv --cache c").current_dir(&folder).succeeds();
    let curve = service.cli("cache curve --cache c --target-hit-ratio 99%").succeeds();
    assert!(curve.contains('█') && curve.contains("No size reaches the target"), "{curve}");
    assert!(service.cli("cache compare --cache c").succeeds().contains("Pick learned"));
    service.cli("cache delete --cache c").succeeds();
    assert_eq!(service.cli("cache list").json(), json!([]));
}

#[test]
fn a_model_gives_the_same_answers_in_the_server_and_a_bad_one_leaves_it_in_place() {
    let (folder, run) = workspace();
    let scores = run("train w.csv --classifier c45 --model tree --split time").json();
    assert!(scores[0]["ccr"].as_f64() > scores[1]["ccr"].as_f64());
    run("train w.csv --classifier nb --model bayes").succeeds();
    fs::write(folder.path().join("cut"), &fs::read(folder.path().join("tree")).unwrap()[..30])
        .unwrap();
    let simulated = |more: &str| {
        ratios(&run(&format!("simulate w.csv --policy c45-gds --capacity 2MiB {more}")).json()[0])
    };
    assert_ne!(simulated("--model tree"), simulated(""));

    let data = format!("--data-dir {}/data", folder.path().display());
    let mut service = Service::start(&data);
    service.create("c", config("c45-gds", 2 << 20));
    service.create("plain", config("lru", 1));
    let put = |arguments: &str| {
        service.cli(&format!("cache put-model {arguments}")).current_dir(&folder).output().unwrap()
    };
    assert!(put("tree --cache c").status.success());
    for (arguments, cause) in [
        ("cut --cache c", "damaged"),
        ("bayes --cache c", "the policy uses c45"),
        ("tree --cache plain", "uses no classifier"),
    ] {
        assert!(String::from_utf8_lossy(&put(arguments).stderr).contains(cause), "{arguments}");
    }
    service.process.kill();
    let service = Service::start(&data);
    assert_eq!(
        ratios(&service.cli("replay w.csv --cache c").current_dir(&folder).json()),
        simulated("--model tree")
    );
}

#[test]
fn a_flag_beats_a_variable_which_beats_the_file() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let text = "listen = '127.0.0.1:0'\nmetrics_listen = '127.0.0.1:0'\nmax_memory = '1MiB'\n\n\
        [[caches]]\ntenant = 'shop'\ncache = 'c'\ncapacity = '10 GB'\npolicy = 'gdsf'\nobjective = 'bytes'\nlow_watermark = 90\n";
    fs::write(&file, text).unwrap();
    let serve = |more: &str| evictd(&format!("serve --config {} {more}", file.path().display()));
    let quota = |command: &mut Command| {
        Service::run(command).metric("evictd_server_memory_quota_bytes", "").unwrap() as u64 >> 20
    };
    assert_eq!(quota(&mut serve("")), 1);
    assert_eq!(quota(serve("").env("EVICTD_MAX_MEMORY", "2MiB")), 2);
    assert_eq!(quota(serve("--max-memory 3MiB").env("EVICTD_MAX_MEMORY", "2MiB")), 3);
    let config = Service::run(&mut serve("")).cache("c").info().unwrap().config.unwrap();
    assert_eq!(
        (config.capacity_bytes, &*config.policy, config.low_watermark_percent),
        (10_000_000_000, "gdsf", 90.0)
    );

    fs::write(&file, text.replace("objective", "objectve")).unwrap();
    assert!(serve("").fails().contains("objectve"));
}

#[test]
fn the_manual_covers_every_policy_parameter_and_server_flag() {
    let page = |name: &str| fs::read_to_string(repository("docs").join(name)).unwrap();
    let (policies, listed) = (page("policies.md"), evictd("policies").json());
    assert!(listed.as_array().unwrap().len() > online_policies().count());
    for policy in listed.as_array().unwrap() {
        let parameters = policy["parameters"]
            .as_str()
            .unwrap()
            .split_whitespace()
            .filter_map(|p| p.split('=').next());
        for word in parameters.chain(policy["name"].as_str()) {
            assert!(policies.contains(&format!("`{word}`")), "{word}");
        }
    }
    let (operations, help) = (page("operations.md"), evictd("serve --help").succeeds());
    for flag in help.split_whitespace().filter(|word| word.starts_with("--") && *word != "--help") {
        assert!(operations.contains(&format!("`{flag}`")), "{flag}");
    }
}

#[test]
fn no_output_replaces_a_log() {
    let folder = tempfile::tempdir().unwrap();
    let run = |arguments: &str| {
        let mut command = evictd(arguments);
        command.current_dir(&folder);
        command
    };
    let line = "::1 - - [01/Mar/2026:10:00:00 +0000] \"GET /a HTTP/1.1\" 200 512\n";
    for name in ["access.log", "access.log.1"] {
        std::fs::write(folder.path().join(name), line.repeat(100)).unwrap();
    }
    for command in [
        "advise --report access.log access.log.1",
        "simulate --report access.log access.log.1",
        "train --classifier nb --model access.log access.log.1",
        "generate access.log",
    ] {
        let said = run(command).fails();
        assert!(said.contains("access.log exists"), "{command}: {said}");
        assert_eq!(
            std::fs::read_to_string(folder.path().join("access.log")).unwrap(),
            line.repeat(100)
        );
    }
    // A report is written over the one before it.
    for _ in 0..2 {
        run("advise --report report.html access.log").succeeds();
    }
}

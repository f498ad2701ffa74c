//! The Kubernetes manifests, the Dockerfile and the systemd units.

use std::{fs, os::unix::process::CommandExt, path::Path, process::Command};

use evictd::client::Client;
use serde_json::Value;

use crate::support::{
    EVICTD, Run, equal, eventually, evictd, free_port, http, open_folder, origin::Origin,
    process::Process, proxy::files, python, repository, service::*, tool,
};

fn render(kubectl: &Path, folder: &str, into: &Path) {
    let text = Command::new(kubectl)
        .arg("kustomize")
        .arg(repository("deploy/kubernetes").join(folder))
        .succeeds();
    fs::write(into, text).unwrap();
}

fn documents(python: &Path, yaml: &Path) -> Vec<Value> {
    let script =
        "import json, sys, yaml; print(json.dumps(list(yaml.safe_load_all(open(sys.argv[1])))))";
    serde_json::from_str(&Command::new(python).args(["-c", script]).arg(yaml).succeeds()).unwrap()
}

fn find<'a>(list: &'a [Value], pointer: &str, prefix: &str) -> &'a Value {
    list.iter()
        .find(|item| {
            item.pointer(pointer)
                .and_then(Value::as_str)
                .is_some_and(|text| text.starts_with(prefix))
        })
        .unwrap()
}

fn strings(list: &Value) -> Vec<&str> {
    list.as_array().unwrap().iter().map(|item| item.as_str().unwrap()).collect()
}

#[test]
#[ignore = "needs other programs; tests/run runs it"]
fn every_overlay_renders_and_validates_strictly() {
    let (kubectl, validate) = (tool("kubectl"), tool("kubernetes-validate"));
    let folder = tempfile::tempdir().unwrap();
    Command::new("cp").arg("-r").arg(repository("deploy/kubernetes")).arg(folder.path()).succeeds();
    let combined = "resources: [kubernetes/base]\ncomponents: \
        [kubernetes/components/scale-out, kubernetes/components/squid, kubernetes/components/monitoring]";
    fs::write(folder.path().join("kustomization.yaml"), combined).unwrap();
    let overlays = fs::read_dir(repository("deploy/kubernetes/overlays")).unwrap().flatten();
    for name in overlays
        .map(|entry| format!("overlays/{}", entry.file_name().display()))
        .chain(["base".into(), folder.path().display().to_string()])
    {
        let path = folder.path().join("all.yaml");
        render(&kubectl, &name, &path);
        let report = Command::new(&validate).arg("--strict").arg(&path).succeeds();
        assert!(
            report.contains("statefulset/evictd") && !report.contains("ERROR"),
            "{name}: {report}"
        );
    }
}

#[test]
#[ignore = "needs other programs; tests/run runs it"]
fn the_dockerfile_passes_hadolint() {
    let hadolint = tool("hadolint");
    assert_eq!(Command::new(hadolint).arg(repository("deploy/Dockerfile")).succeeds(), "");
}

#[test]
#[ignore = "needs other programs; tests/run runs it"]
fn the_kustomize_files_are_what_the_chart_renders() {
    tool("helm");
    let (folder, shipped) = (tempfile::tempdir().unwrap(), repository("deploy/kubernetes"));
    Command::new(shipped.join("render")).arg(folder.path()).succeeds();
    let rendered = files(folder.path());
    assert!(rendered.len() > 10);
    for path in rendered {
        let name = path.strip_prefix(&folder).unwrap();
        let is_same = fs::read(&path).unwrap() == fs::read(shipped.join(name)).unwrap();
        assert!(is_same, "{} is out of date; run deploy/kubernetes/render", name.display());
    }
}

fn helm_template(values: &str) -> Command {
    let mut command = Command::new(tool("helm"));
    command.args(["template", "edge"]).arg(repository("deploy/helm/evictd"));
    command.args(["--set-json", values]);
    command
}

#[test]
#[ignore = "needs other programs; tests/run runs it"]
fn the_chart_validates_with_all_of_its_options_and_its_caches_are_served() {
    let values = r#"{"replicas": 3, "tls": {"secretName": "own"}, "networkPolicy": {"enabled": true},
        "dashboard": {"enabled": true}, "nodeSelector": {"disk": "ssd"}, "config": {"max_tenants": 5000000},
        "caches": [{"tenant": "shop", "cache": "c", "capacity": 5000000000, "request_cost": 0.5, "gigabyte_cost": 2,
        "groups": [{"name": "a", "hosts": ["a.example"]}, {"name": "b", "prefixes": ["b/"], "max": "1 GB"}]}]}"#;
    let (mut helm, validate, python) =
        (helm_template(values), tool("kubernetes-validate"), python());
    let folder = tempfile::tempdir().unwrap();
    let [all, settings] = ["all.yaml", "evictd.toml"].map(|name| folder.path().join(name));
    fs::write(&all, helm.succeeds()).unwrap();
    let report = Command::new(&validate).arg("--strict").arg(&all).succeeds();
    assert!(
        report.contains("deployment/edge-evictd-router") && !report.contains("ERROR"),
        "{report}"
    );

    let objects = documents(&python, &all);
    let text = &find(&objects, "/metadata/name", "edge-evictd-config")["data"]["evictd.toml"];
    let unmounted = text.as_str().unwrap().lines().filter(|line| !line.contains("\"/"));
    fs::write(&settings, unmounted.collect::<Vec<_>>().join("\n")).unwrap();
    let service = Service::start(&format!("--config {}", settings.display()));
    let config = service.cache("c").info().unwrap().config.unwrap();
    assert_eq!((config.capacity_bytes, config.groups[1].max_bytes), (5_000_000_000, 1_000_000_000));
}

#[test]
#[ignore = "needs other programs; tests/run runs it"]
fn the_chart_refuses_values_that_it_would_ignore() {
    let mistakes = [
        (r#"{"replica": 2}"#, "replica"),
        (r#"{"replicas": 2, "scalable": false}"#, "scalable"),
        (r#"{"caches": [{"tenant": "a", "cache": "b"}]}"#, "capacity"),
    ];
    for (values, named) in mistakes {
        let mut helm = helm_template(values);
        assert!(helm.fails().contains(named));
    }
}

#[test]
fn a_sidecar_starts_its_adapter_again_and_never_fails_its_container() {
    let folder = tempfile::tempdir().unwrap();
    evictd("sidecar").arg(folder.path()).succeeds();
    evictd("sidecar").arg(folder.path().join("start/is-no-directory")).succeeds();
    // In an image's build, no volume has made the directory.
    evictd("sidecar").arg(folder.path().join("new")).succeeds();
    assert!(folder.path().join("new/start").exists());
    // Outside a container, the first process's log is not the test's to write to.
    let script = fs::read_to_string(folder.path().join("start")).unwrap();
    fs::write(folder.path().join("start"), script.replace("/proc/1/", "/nowhere/")).unwrap();
    let mut start = Command::new("sh");
    start
        .args(["-c", "./start nginx 2>&1 | cat"])
        .current_dir(&folder)
        .env("EVICTD_FLAGS", "--no-such-flag");
    // Kubernetes waits for a hook until nothing has its output open, as `cat` does here.
    let mut hook = Process::start(&mut start);
    assert!(hook.ends().success());
    eventually(|| {
        let log = fs::read_to_string(folder.path().join("log")).unwrap_or_default();
        (log.matches("unexpected argument '--no-such-flag'").count() > 1).then_some(()).ok_or(log)
    });
}

#[test]
#[ignore = "needs other programs; tests/run runs it"]
fn the_squid_pod_s_settings_steer_squid_and_outlast_an_emptied_log() {
    let (kubectl, python, _) = (tool("kubectl"), python(), tool("squid"));
    let (root, port, origin, service) =
        (open_folder(), free_port(), Origin::start(), Service::start(""));
    render(&kubectl, "overlays/squid", &root.path().join("all.yaml"));
    let objects = documents(&python, &root.path().join("all.yaml"));
    let is_squid =
        |object: &&Value| object["kind"] == "StatefulSet" && object["metadata"]["name"] == "squid";
    let pod = &objects.iter().find(is_squid).unwrap()["spec"]["template"]["spec"];
    assert!(
        find(pod["volumes"].as_array().unwrap(), "/name", "logs")["emptyDir"]["sizeLimit"]
            .is_string()
    );

    // The mounts become one folder, the addresses loopback, and the sizes and pauses small.
    let at = root.path().to_str().unwrap();
    let changes = [
        ("/var/spool/squid", format!("{at}/cache")),
        ("/var/log/squid", at.into()),
        ("/etc/evictd-squid", at.into()),
        (
            "/dev/stderr",
            format!("{at}/cache.txt\ndns_nameservers 127.0.0.1\nvisible_hostname proxy.test"),
        ),
        ("http_port 3128", format!("http_port 127.0.0.1:{port}")),
        ("port 80 443", format!("port {}", origin.port)),
        ("http_access deny to_localhost", String::new()),
        ("[::]:7072", "127.0.0.1:0".into()),
        ("8192 16 256", "20 4 16".into()),
        ("65536", "1024".into()),
        ("squid -N", format!("/usr/sbin/squid -n pod{port} -N")),
        (
            "touch evictd.log store.log",
            "touch evictd.log store.log && chmod a+w evictd.log store.log".into(),
        ),
    ];
    let localize = |text: &str| {
        changes.iter().fold(text.to_owned(), |text, (old, new)| text.replace(old, new))
    };
    for (name, text) in
        find(&objects, "/metadata/name", "squid-config")["data"].as_object().unwrap()
    {
        fs::write(root.path().join(name), localize(text.as_str().unwrap())).unwrap();
    }
    let shell = |container: &Value| {
        let script = strings(&container["command"]).join(" ").replace("sh -c ", "");
        let mut command = Command::new("sh");
        command.arg("-c").arg(localize(&script));
        command
    };
    let adapt = || {
        let mut command = service.cli("adapt squid");
        for variable in pod["containers"][0]["env"].as_array().unwrap() {
            let name = variable["name"].as_str().unwrap();
            if !["EVICTD_SERVER", "EVICTD_TOKEN_FILE"].contains(&name) {
                command.env(name, localize(variable["value"].as_str().unwrap_or("pod")));
            }
        }
        command.args([
            format!("--proxy=127.0.0.1:{port}"),
            format!("--access-log={at}/evictd.log"),
            format!("--store-log={at}/store.log"),
        ]);
        command
    };
    assert_eq!(
        adapt().args(["--print-config", "--squid-conf", &format!("{at}/squid.conf")]).succeeds(),
        fs::read_to_string(root.path().join("evictd.conf")).unwrap()
    );

    shell(&pod["initContainers"][0]).succeeds();
    let mut squid = Process::start(&mut shell(&pod["containers"][0]));
    squid.wait_for_port(port);
    let mut adapter = Process::start(&mut adapt());
    adapter.wait_for("synced");
    let (mut client, host) = (http::Connection::new(port), format!("127.0.0.1:{}", origin.port));
    for (from, to) in [(0, 70), (70, 100)] {
        for n in from..to {
            let url = format!("http://{host}/1000/{n}");
            assert_eq!(client.get(url.as_bytes(), &host, "").unwrap().0, 200);
        }
        let cache = Cache::new(&service.client, "proxies", "pod");
        eventually(|| equal("requests", cache.stats().requests, to));
        Command::new("truncate")
            .args(["-s", "0", "evictd.log", "store.log"])
            .current_dir(at)
            .succeeds();
    }
    adapt().arg("--check").succeeds();
}

#[test]
#[ignore = "needs other programs; tests/run runs it"]
fn the_server_starts_with_the_manifests_arguments_as_non_root_and_answers_its_probes() {
    let (kubectl, python) = (tool("kubectl"), python());
    for overlay in ["base", "overlays/scale-out"] {
        let root = open_folder();
        render(&kubectl, overlay, &root.path().join("all.yaml"));
        let objects = documents(&python, &root.path().join("all.yaml"));
        let pod = &find(&objects, "/kind", "StatefulSet")["spec"]["template"]["spec"];
        let container = &pod["containers"][0];

        // Mounts go under a temporary root, and the ports are left to the kernel, on loopback.
        let mounts: Vec<_> = container["volumeMounts"]
            .as_array()
            .unwrap()
            .iter()
            .map(|mount| mount["mountPath"].as_str().unwrap())
            .collect();
        let local = |path: &str| root.path().join(&path[1..]);
        let localize = |text: &str| {
            let text = mounts.iter().fold(text.to_owned(), |text, mount| {
                text.replace(mount, local(mount).to_str().unwrap())
            });
            let ports = container["ports"].as_array().unwrap().iter();
            ports.fold(text, |text, port| {
                text.replace(&format!("[::]:{}", port["containerPort"]), "127.0.0.1:0")
            })
        };
        mounts.iter().for_each(|mount| fs::create_dir_all(local(mount)).unwrap());
        let settings = localize(
            find(&objects, "/metadata/name", "evictd-config")["data"]["evictd.toml"]
                .as_str()
                .unwrap(),
        );
        assert!(!settings.contains("[::]"));
        fs::write(local("/etc/evictd/evictd.toml"), settings).unwrap();
        fs::write(local("/run/secrets/evictd/tokens"), "admin secret\n").unwrap();
        Command::new("cp").arg(EVICTD).arg(root.path()).succeeds();

        let mut command = Command::new(root.path().join("evictd"));
        command.args(strings(&container["args"]).into_iter().map(localize));
        if rustix::process::geteuid().is_root() {
            let user = pod["securityContext"]["runAsUser"].as_u64().unwrap() as u32;
            std::os::unix::fs::chown(local("/var/lib/evictd"), Some(user), Some(user)).unwrap();
            command.uid(user).gid(user);
        }
        let mut service = Service::run(&mut command);
        for probe in ["startupProbe", "livenessProbe", "readinessProbe"] {
            assert_eq!(container[probe]["httpGet"]["port"], "metrics");
            assert_eq!(
                http::get(
                    service.metrics_port,
                    container[probe]["httpGet"]["path"].as_str().unwrap()
                )
                .unwrap()
                .0,
                200
            );
        }
        assert!(service.cache("c").put(config("", 1)).is_err());
        Cache::new(&connect(Client::builder(service.url()).token("secret")), TENANT, "c")
            .put(config("", 1))
            .unwrap();
        assert!(service.process.terminate().success());
    }
}

#[test]
fn the_systemd_units_use_commands_that_exist() {
    for unit in ["evictd", "evictd-run", "evictd-squid", "evictd-nginx", "evictd-varnish"] {
        let text =
            fs::read_to_string(repository("deploy/systemd").join(unit).with_extension("service"))
                .unwrap()
                .replace(" $FLAGS", "");
        let arguments =
            text.lines().find_map(|line| line.strip_prefix("ExecStart=evictd ")).unwrap();
        // Two hosts must not share a name, and a flag would override the unit's settings.
        assert!(
            !arguments.starts_with("adapt")
                || text.contains("EVICTD_CACHE=%H-") && !text.contains("--cache")
        );
        // An unknown flag before --help is still an error.
        assert!(evictd(&format!("{arguments} --help")).succeeds().contains("Usage"));
    }
}

#[test]
#[ignore = "needs other programs; tests/run runs it"]
fn a_sidecar_empties_large_logs_with_busybox_too() {
    let script = fs::read_to_string(repository("deploy/kubernetes/sidecars/start")).unwrap();
    let line = script.lines().find(|line| line.trim_start().starts_with("find ")).unwrap();
    let folder = tempfile::tempdir().unwrap();
    let logs = [("evictd.log", 201), ("store.log", 199), ("access.log", 201)].map(|(name, mib)| {
        let log = fs::File::create(folder.path().join(name)).unwrap();
        log.set_len(mib << 20).unwrap();
        log
    });

    let line = format!("{} {line}", tool("busybox").display()).replace("/var/log/$proxy", ".");
    Command::new("sh").args(["-c", &line]).current_dir(&folder).succeeds();

    assert_eq!(logs.map(|log| log.metadata().unwrap().len() >> 20), [0, 199, 201]);
}

#[test]
fn each_proto_names_its_go_package() {
    let protos = files(&repository("proto"));
    assert!(protos.len() >= 3);
    for path in protos.iter().filter(|path| path.extension().is_some_and(|own| own == "proto")) {
        assert!(fs::read_to_string(path).unwrap().contains("\noption go_package = "), "{path:?}");
    }
}

#[test]
fn the_dashboard_needs_no_recording_rule() {
    let dashboard =
        fs::read_to_string(repository("deploy/helm/evictd/files/dashboard.json")).unwrap();
    assert!(dashboard.contains("evictd_") && !dashboard.contains("evictd:"));
}

#[test]
#[ignore = "needs other programs; tests/run runs it"]
fn each_sidecar_s_init_container_meets_the_restricted_profile() {
    for proxy in ["nginx", "squid", "varnish"] {
        let patch =
            &documents(&python(), &repository(&format!("deploy/kubernetes/sidecars/{proxy}.yaml")))
                [0];
        let context = &patch["spec"]["template"]["spec"]["initContainers"][0]["securityContext"];
        assert_eq!(context["runAsNonRoot"], true, "{proxy}");
        assert_eq!(context["seccompProfile"]["type"], "RuntimeDefault", "{proxy}");
        assert_eq!(context["allowPrivilegeEscalation"], false, "{proxy}");
    }
}

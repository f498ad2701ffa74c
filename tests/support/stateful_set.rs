//! Real replicas on loopback, and the two answers that they need from Kubernetes. `tests/cluster` has the real one.

use std::{
    collections::BTreeMap,
    io::{BufReader, Write},
    net::TcpListener,
    path::PathBuf,
    sync::{
        Arc, Mutex,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use serde_json::json;

use super::{eventually, evictd, free_port, http, service::Service};

/// The count that is wanted, and each pod's gRPC port.
type Facts = Mutex<(u32, BTreeMap<u32, u16>)>;

pub struct StatefulSet {
    pub replicas: BTreeMap<u32, Service>,
    /// The first replica keeps this metrics port.
    pub discovery_port: u16,
    /// The calls that the Kubernetes API has had.
    pub api_calls: Arc<AtomicU64>,
    facts: Arc<Facts>,
    api_port: u16,
    arguments: String,
    folder: tempfile::TempDir,
}

fn answer(head: &str, facts: &Facts) -> serde_json::Value {
    let (count, ports) = &*facts.lock().unwrap();
    let slice = |(ordinal, port)| {
        let pod = json!({"name": format!("evictd-{ordinal}")});
        let endpoints = json!([{"addresses": ["127.0.0.1"], "targetRef": pod}]);
        json!({"endpoints": endpoints, "ports": [{"name": "grpc", "port": port}]})
    };
    match head.contains("/namespaces/test/statefulsets/evictd/scale ") {
        true => json!({"spec": {"replicas": count}}),
        false => json!({"items": ports.iter().map(slice).collect::<Vec<_>>()}),
    }
}

impl StatefulSet {
    pub fn start(count: u32, arguments: &str) -> Self {
        let (listener, facts) =
            (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::<Facts>::default());
        let mut set = Self {
            replicas: BTreeMap::new(),
            discovery_port: free_port(),
            facts: facts.clone(),
            api_calls: Arc::default(),
            api_port: listener.local_addr().unwrap().port(),
            arguments: arguments.into(),
            folder: tempfile::tempdir().unwrap(),
        };
        let api_calls = set.api_calls.clone();
        std::thread::spawn(move || {
            for mut stream in listener.incoming().flatten() {
                let Ok(head) = http::read_head(&mut BufReader::new(&stream)) else { continue };
                api_calls.fetch_add(1, Relaxed);
                let body = answer(&head, &facts);
                let _ = write!(stream, "HTTP/1.1 200 OK\r\nConnection: close\r\n\r\n{body}");
            }
        });
        set.scale(count);
        set
    }

    pub fn data_dir(&self, ordinal: u32) -> PathBuf {
        self.folder.path().join(ordinal.to_string())
    }

    /// It gets a new address, as a pod does.
    pub fn start_pod(&mut self, ordinal: u32) {
        let metrics_port = if ordinal == 0 { self.discovery_port } else { 0 };
        let service = Service::run(&mut evictd(&format!(
            "serve --listen 127.0.0.1:0 --metrics-listen 127.0.0.1:{metrics_port} --data-dir {} \
             --replica test/evictd-{ordinal} --kubernetes-api http://127.0.0.1:{} {}",
            self.data_dir(ordinal).display(),
            self.api_port,
            self.arguments
        )));
        self.facts.lock().unwrap().1.insert(ordinal, service.port);
        self.replicas.insert(ordinal, service);
    }

    pub fn end_pod(&mut self, ordinal: u32, is_killed: bool) {
        let mut service = self.replicas.remove(&ordinal).unwrap();
        match is_killed {
            true => service.process.kill(),
            false => assert!(service.process.terminate().success()),
        }
        self.facts.lock().unwrap().1.remove(&ordinal);
    }

    /// Returns once every replica knows of the others.
    pub fn scale(&mut self, count: u32) {
        let before = std::mem::replace(&mut self.facts.lock().unwrap().0, count);
        (before..count).for_each(|ordinal| self.start_pod(ordinal));
        for ordinal in count..before {
            if self.replicas.contains_key(&ordinal) {
                self.end_pod(ordinal, false);
            }
        }
        for replica in self.replicas.values() {
            eventually(|| self.is_known_to(replica));
        }
    }

    fn is_known_to(&self, replica: &Service) -> Result<(), String> {
        let request = "POST /v3/discovery:endpoints HTTP/1.0\r\n\r\n";
        let mut stream = http::connect_from([127, 0, 0, 1], replica.metrics_port).unwrap();
        stream.get_mut().write_all(request.as_bytes()).unwrap();
        let listed = std::io::read_to_string(stream).unwrap();
        let has = |own: &Service| listed.contains(&format!(":{}}}", own.port));
        let is_exact = listed.matches("hash_key").count() == self.replicas.len();
        (is_exact && self.replicas.values().all(has)).then_some(()).ok_or(listed)
    }

    /// The replicas that export a tenant's series.
    pub fn homes(&self, tenant: &str) -> Vec<u32> {
        let label = format!("tenant=\"{tenant}\"");
        let exports = |replica: &Service| replica.metric("evictd_requests_total", &label).is_some();
        self.replicas.iter().filter(|(_, own)| exports(own)).map(|(&ordinal, _)| ordinal).collect()
    }
}

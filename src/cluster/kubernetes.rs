//! Which replicas there are, as the Kubernetes API says.

use std::{
    collections::BTreeMap,
    net::{IpAddr, Ipv6Addr, SocketAddr},
    str::FromStr,
    sync::Arc,
    time::Duration,
};

use anyhow::Context;
use serde::{Deserialize, de::DeserializeOwned};
use tokio_rustls::rustls::crypto::ring;
use ureq::{
    Agent,
    tls::{PemItem, TlsConfig, parse_pem},
};

const SERVICE_ACCOUNT: &str = "/var/run/secrets/kubernetes.io/serviceaccount";
const TIMEOUT: Duration = Duration::from_secs(3);

/// A pod of a StatefulSet, whose headless Service has the StatefulSet's name.
#[derive(Clone, Deserialize)]
#[serde(try_from = "String")]
pub struct Pod {
    namespace: String,
    pub stateful_set: String,
    pub ordinal: u32,
}

/// The StatefulSet's name, and the ordinal.
fn split_pod_name(name: &str) -> Option<(&str, u32)> {
    let (stateful_set, ordinal) = name.rsplit_once('-')?;
    Some((stateful_set, ordinal.parse().ok()?))
}

impl FromStr for Pod {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parts = text
            .split_once('/')
            .and_then(|(namespace, pod)| Some((namespace, split_pod_name(pod)?)));
        let (namespace, (stateful_set, ordinal)) = parts
            .ok_or("expected a namespace and a StatefulSet's pod, such as default/evictd-0")?;
        Ok(Self { namespace: namespace.into(), stateful_set: stateful_set.into(), ordinal })
    }
}

impl TryFrom<String> for Pod {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

#[derive(Clone)]
pub struct Membership {
    /// The replicas that are wanted. A pod with this ordinal or a higher one is leaving.
    pub count: u32,
    /// The gRPC address of each pod that has one, ready or not.
    pub addresses: BTreeMap<u32, SocketAddr>,
}

impl Membership {
    /// The replicas that are wanted, and then those that are leaving.
    pub fn ordinals(&self) -> impl Iterator<Item = u32> {
        (0..self.count).chain(self.addresses.range(self.count..).map(|(&ordinal, _)| ordinal))
    }
}

#[derive(Clone)]
pub struct Kubernetes {
    agent: Agent,
    url: String,
    pod: Pod,
}

#[derive(Deserialize)]
struct Scale {
    spec: ScaleSpec,
}

#[derive(Deserialize)]
struct ScaleSpec {
    #[serde(default)]
    replicas: u16,
}

#[derive(Deserialize)]
struct EndpointSliceList {
    items: Vec<EndpointSlice>,
}

#[derive(Deserialize)]
struct EndpointSlice {
    endpoints: Option<Vec<Endpoint>>,
    ports: Option<Vec<Port>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Endpoint {
    addresses: Vec<IpAddr>,
    target_ref: Option<ObjectReference>,
}

#[derive(Deserialize)]
struct ObjectReference {
    name: String,
}

#[derive(Deserialize)]
struct Port {
    name: String,
    port: u16,
}

impl Kubernetes {
    /// Without a `url`, it calls the pod's own cluster as the pod's service account.
    pub fn new(pod: Pod, url: Option<String>) -> anyhow::Result<Self> {
        let url = url.map_or_else(own_cluster_url, Ok)?;
        let mut config = Agent::config_builder().timeout_global(Some(TIMEOUT)).proxy(None);
        if url.starts_with("https:") {
            let pem = read_service_account("ca.crt")?;
            let authorities = parse_pem(pem.as_bytes()).filter_map(|item| match item {
                Ok(PemItem::Certificate(certificate)) => Some(certificate),
                _ => None,
            });
            #[expect(deprecated, reason = "the rest of the program uses ring too")]
            let provider = Arc::new(ring::default_provider());
            let tls = TlsConfig::builder().root_certs(authorities.into());
            config = config.tls_config(tls.unversioned_rustls_crypto_provider(provider).build());
        }
        Ok(Self { agent: config.build().into(), url, pod })
    }

    /// Blocks for two calls.
    pub fn membership(&self) -> anyhow::Result<Membership> {
        let Pod { namespace, stateful_set: name, .. } = &self.pod;
        let scale: Scale =
            self.get(&format!("apis/apps/v1/namespaces/{namespace}/statefulsets/{name}/scale"))?;
        let slices: EndpointSliceList = self.get(&format!(
            "apis/discovery.k8s.io/v1/namespaces/{namespace}/endpointslices?labelSelector=kubernetes.io/service-name%3D{name}"
        ))?;
        let mut addresses: Vec<_> = slices.items.iter().flat_map(grpc_addresses).collect();
        // A dual-stack pod has two addresses. The later one is kept, so IPv4 is sorted last.
        addresses.sort_by_key(|(_, address)| address.is_ipv4());
        let addresses = addresses.into_iter().collect();
        Ok(Membership { count: scale.spec.replicas.into(), addresses })
    }

    fn get<T: DeserializeOwned>(&self, path: &str) -> anyhow::Result<T> {
        let url = format!("{}/{path}", self.url.trim_end_matches('/'));
        let mut request = self.agent.get(&url);
        if url.starts_with("https:") {
            // The kubelet replaces this token each hour.
            let token = read_service_account("token")?;
            request = request.header("Authorization", format!("Bearer {}", token.trim()));
        }
        let body = request.call().and_then(|mut response| response.body_mut().read_to_vec());
        let body = body.with_context(|| format!("cannot get {url}"))?;
        serde_json::from_slice(&body).with_context(|| format!("cannot understand {url}"))
    }
}

fn grpc_addresses(slice: &EndpointSlice) -> impl Iterator<Item = (u32, SocketAddr)> {
    let port = slice.ports.iter().flatten().find(|port| port.name == "grpc");
    slice.endpoints.iter().flatten().filter_map(move |endpoint| {
        let (_, ordinal) = split_pod_name(&endpoint.target_ref.as_ref()?.name)?;
        Some((ordinal, SocketAddr::new(*endpoint.addresses.first()?, port?.port)))
    })
}

fn own_cluster_url() -> anyhow::Result<String> {
    let variable = |name| std::env::var(format!("KUBERNETES_SERVICE_{name}")).ok();
    let (host, port) = variable("HOST")
        .zip(variable("PORT"))
        .context("--replica needs a pod to run in, or --kubernetes-api")?;
    Ok(url_of(&host, &port))
}

/// The host may be a name, or an address of either kind.
fn url_of(host: &str, port: &str) -> String {
    match host.parse::<Ipv6Addr>() {
        Ok(address) => format!("https://[{address}]:{port}"),
        Err(_) => format!("https://{host}:{port}"),
    }
}

fn read_service_account(name: &str) -> anyhow::Result<String> {
    let path = format!("{SERVICE_ACCOUNT}/{name}");
    std::fs::read_to_string(&path)
        .with_context(|| format!("cannot read {path}; --replica needs the service account's token"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_api_may_have_a_name_or_an_address() {
        let urls = ["api.cluster.example", "10.0.0.1", "fd00::1"].map(|host| url_of(host, "443"));
        assert_eq!(
            urls,
            ["https://api.cluster.example:443", "https://10.0.0.1:443", "https://[fd00::1]:443"]
        );
    }
}

//! The replicas, in the form of Envoy's endpoint discovery service.
//!
//! Envoy hashes each tenant over this list. So the list follows the StatefulSet's count and never a
//! pod's health: a replica that restarts keeps its place, and its tenants wait for it.

use std::net::{Ipv4Addr, SocketAddr};

use serde_json::{Value, json};

use super::kubernetes::Membership;
use crate::base::fingerprint;

const TYPE: &str = "type.googleapis.com/envoy.config.endpoint.v3.ClusterLoadAssignment";

pub fn response(membership: &Membership) -> String {
    let endpoint = |ordinal: u32| {
        // Nothing listens on the router's own low ports, so a call to one is refused and tried again.
        let nowhere = (Ipv4Addr::LOCALHOST, 1 + (ordinal % 1023) as u16).into();
        let address: SocketAddr = membership.addresses.get(&ordinal).copied().unwrap_or(nowhere);
        let socket = json!({"address": address.ip(), "port_value": address.port()});
        json!({
            "endpoint": {"address": {"socket_address": socket}},
            "metadata": {"filter_metadata": {"envoy.lb": {"hash_key": format!("evictd-{ordinal}")}}},
        })
    };
    let endpoints: Value = (0..membership.count).map(endpoint).collect();
    let version = fingerprint(endpoints.to_string().as_bytes()).to_string();
    let assignment = json!({"@type": TYPE, "cluster_name": "evictd", "endpoints": [{"lb_endpoints": endpoints}]});
    json!({"version_info": version, "type_url": TYPE, "resources": [assignment]}).to_string()
}

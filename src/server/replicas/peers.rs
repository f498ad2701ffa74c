//! Calls to the other replicas.

use std::{path::PathBuf, time::Duration};

use tonic::Status;

use super::{Membership, Replica, stubs::replica_service_client::ReplicaServiceClient};
use crate::{
    client::{Client, Transport},
    server::{TlsFiles, auth},
};

/// A page of a thousand caches with many groups, or the names of all tenants.
const MAX_ANSWER_BYTES: usize = 64 << 20;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);

/// The credentials for calling other replicas. All replicas have the same files.
pub struct PeerCredentials {
    pub tokens: Option<PathBuf>,
    pub tls: Option<TlsFiles>,
    pub ca: Option<PathBuf>,
}

#[derive(Clone)]
pub struct Peer {
    pub ordinal: u32,
    pub stub: ReplicaServiceClient<Transport>,
}

impl Peer {
    /// Whatever went wrong between two replicas, the client can only try again.
    pub fn unavailable(&self, status: Status) -> Status {
        let cause = crate::client::Error::Rpc(status);
        Status::unavailable(format!("waiting for replica {}: {cause}", self.ordinal))
    }
}

impl Replica {
    /// It connects at its first call. The credentials are read each time, since they may be rotated.
    pub(super) fn peer(&self, membership: &Membership, ordinal: u32) -> Result<Peer, Status> {
        let unavailable =
            |cause: String| Status::unavailable(format!("waiting for replica {ordinal}: {cause}"));
        let address = membership.addresses.get(&ordinal);
        let address = address.ok_or_else(|| unavailable("its pod is not running".into()))?;
        let PeerCredentials { tokens, tls, ca } = &self.credentials;
        let scheme = if tls.is_some() { "https" } else { "http" };
        let mut builder = Client::builder(format!("{scheme}://{address}"))
            .server_name(&self.pod.stateful_set)
            .connect_timeout(CONNECT_TIMEOUT);
        if let Some(path) = tokens {
            let token = auth::admin_token(path).map_err(|error| unavailable(format!("{error:#}")));
            builder = builder.token(token?);
        }
        if let Some(path) = ca {
            builder = builder.ca_certificate_file(path);
        }
        if let Some(TlsFiles { certificate, key, client_ca: Some(_) }) = tls {
            builder = builder.identity_files(certificate, key);
        }
        let transport = builder.build().and_then(|client| client.transport(""));
        let stub = ReplicaServiceClient::new(transport.map_err(|e| unavailable(e.to_string()))?);
        Ok(Peer { ordinal, stub: stub.max_decoding_message_size(MAX_ANSWER_BYTES) })
    }

    /// Each other replica, leaving ones too, or why it cannot be called.
    pub(super) fn peers(&self, membership: &Membership) -> Vec<Result<Peer, Status>> {
        let others = membership.ordinals().filter(|&ordinal| ordinal != self.pod.ordinal);
        others.map(|ordinal| self.peer(membership, ordinal)).collect()
    }
}

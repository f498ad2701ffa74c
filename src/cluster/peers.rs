//! Calls to the other replicas.

use std::time::Duration;

use futures_util::future::try_join_all;
use tonic::Status;

use super::{
    kubernetes::Membership,
    replica::Replica,
    stubs::{ListOwnCachesRequest, replica_service_client::ReplicaServiceClient},
};
use crate::{
    client::Transport,
    proto::{ListCachesRequest, ListCachesResponse},
};

/// A page of a thousand caches with many groups, or the names of all tenants.
const MAX_ANSWER_BYTES: usize = 64 << 20;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);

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
    /// It connects at its first call.
    pub(super) fn peer(&self, membership: &Membership, ordinal: u32) -> Result<Peer, Status> {
        let unavailable =
            |cause: String| Status::unavailable(format!("waiting for replica {ordinal}: {cause}"));
        let address = membership.addresses.get(&ordinal);
        let address = address.ok_or_else(|| unavailable("its pod is not running".into()))?;
        let builder = (self.host.client_for)(&address.to_string())
            .map_err(|error| unavailable(format!("{error:#}")))?
            .server_name(&self.pod.stateful_set)
            .connect_timeout(CONNECT_TIMEOUT);
        let transport = builder.build().and_then(|client| client.transport(""));
        let stub = ReplicaServiceClient::new(transport.map_err(|e| unavailable(e.to_string()))?);
        Ok(Peer { ordinal, stub: stub.max_decoding_message_size(MAX_ANSWER_BYTES) })
    }

    /// Each other replica, leaving ones too, or why it cannot be called.
    pub(super) fn peers(&self, membership: &Membership) -> Vec<Result<Peer, Status>> {
        let others = membership.ordinals().filter(|&ordinal| ordinal != self.pod.ordinal);
        others.map(|ordinal| self.peer(membership, ordinal)).collect()
    }

    /// The same page from each other replica.
    pub async fn pages_of_peers(
        &self,
        request: &ListCachesRequest,
    ) -> Result<Vec<ListCachesResponse>, Status> {
        let list = async |peer: Result<Peer, Status>| {
            let (mut peer, request) = (peer?, Some(request.clone()));
            let request = ListOwnCachesRequest { replica: peer.ordinal, request };
            let answer = peer.stub.list_own_caches(request).await;
            Ok(answer
                .map_err(|status| peer.unavailable(status))?
                .into_inner()
                .page
                .unwrap_or_default())
        };
        self.refresh_membership().await;
        try_join_all(self.peers(&self.membership()?).into_iter().map(list)).await
    }
}

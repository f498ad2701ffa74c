//! Sends a tenant's files to another replica, and receives them.

use std::{
    fs::File,
    io::{self, Read, Write},
    path::PathBuf,
    time::Instant,
};

use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Status, Streaming};

use super::{claim::TenantClaim, peers::Peer, replica::Replica, stubs::ReceiveTenantRequest};
use crate::{
    net::STREAM_WINDOW_BYTES,
    tenants::{Error, Tenants, check_name, is_state_file},
};

const PART_BYTES: u64 = STREAM_WINDOW_BYTES as u64 / 2;

/// Reads the files into `parts`. If that fails, the message that ends a transfer is never sent.
fn read_parts(
    files: &[PathBuf],
    head: &ReceiveTenantRequest,
    parts: &mpsc::Sender<ReceiveTenantRequest>,
) -> io::Result<()> {
    let send = |part| parts.blocking_send(part).map_err(|_| io::ErrorKind::BrokenPipe);
    for path in files {
        let (file, name) = (File::open(path)?, path.file_name().unwrap_or_default());
        loop {
            let mut data = Vec::new();
            if (&file).take(PART_BYTES).read_to_end(&mut data)? == 0 {
                break;
            }
            let file = name.to_string_lossy().into();
            send(ReceiveTenantRequest { file, data: data.into(), ..head.clone() })?;
        }
    }
    Ok(send(head.clone())?)
}

impl Replica {
    /// Moves a tenant to `peer`, and says whether it was here. If that fails, it is served here as before.
    ///
    /// This must not be cancelled, or the tenant's caches would stay closed.
    pub(super) async fn send(&self, tenant: &str, peer: Peer) -> Result<bool, Status> {
        let (claim, start, to) = (self.claim(tenant), Instant::now(), peer.ordinal);
        let _no_calls = claim.calls.write().await;
        if !self.holds(tenant) {
            return Ok(false);
        }
        let sent = send_files(self, tenant, &claim, peer).await;
        if let Err(status) = sent {
            tracing::warn!(tenant, to, "a tenant could not be handed over: {}", status.message());
            let resume = |tenants: &Tenants, tenant: &str| {
                tenants.resume(tenant);
                Ok(())
            };
            self.for_tenant(tenant, resume).await?;
            return Err(status);
        }
        claim.depart();
        self.for_tenant(tenant, |tenants, tenant| Ok(tenants.forget(tenant, false)?)).await?;
        tracing::info!(tenant, to, seconds = start.elapsed().as_secs_f64(), "tenant handed over");
        Ok(true)
    }

    pub async fn receive(
        &self,
        first: ReceiveTenantRequest,
        mut rest: Streaming<ReceiveTenantRequest>,
    ) -> Result<(), Status> {
        let (tenant, previous_ms) = (&first.tenant.clone(), first.arrived_unix_ms);
        check_name("tenant", tenant).map_err(Error::from)?;
        let claim = self.claim(tenant);
        if self.is_leaving() || self.host.tenants.has(tenant) {
            return Err(Status::unavailable("it is leaving, or has a copy of this tenant"));
        }
        let Ok(_receiving) = claim.receiving.try_lock() else {
            return Err(Status::unavailable("it is receiving this tenant already"));
        };
        let scratch =
            self.for_tenant(tenant, |tenants, _| Ok(tenants.scratch_directory()?)).await?;
        let mut part = first;
        while !part.file.is_empty() {
            if !is_state_file(&part.file) {
                return Err(Status::invalid_argument("file is not the name of a tenant's file"));
            }
            let path = scratch.path().join(&part.file);
            let append =
                move || File::options().create(true).append(true).open(path)?.write_all(&part.data);
            self.host.workers.run(tenant, append).await??;
            let next = tokio::time::timeout(self.host.request_timeout, rest.message()).await;
            part = next
                .unwrap_or(Ok(None))?
                .ok_or_else(|| Status::aborted("the files are cut off"))?;
        }
        let adopt =
            move |tenants: &Tenants, tenant: &str| Ok(tenants.adopt(tenant, scratch.path())?);
        self.for_tenant(tenant, adopt).await?.iter().for_each(|notice| tracing::error!("{notice}"));
        claim.arrive_after(previous_ms);
        self.put_declared_caches(tenant).await;
        tracing::info!(tenant, "tenant received");
        Ok(())
    }
}

async fn send_files(
    replica: &Replica,
    tenant: &str,
    claim: &TenantClaim,
    mut peer: Peer,
) -> Result<(), Status> {
    let files = replica.for_tenant(tenant, |tenants, tenant| Ok(tenants.suspend(tenant)?)).await?;
    let head = ReceiveTenantRequest {
        replica: peer.ordinal,
        tenant: tenant.into(),
        arrived_unix_ms: claim.arrived_ms(),
        ..ReceiveTenantRequest::default()
    };
    let (parts, queue) = mpsc::channel(4);
    tokio::task::spawn_blocking(move || match read_parts(&files, &head, &parts) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            tracing::error!(tenant = head.tenant, "cannot read a tenant's files: {error}");
        }
        _ => {}
    });
    let answer = peer.stub.receive_tenant(ReceiverStream::new(queue)).await;
    answer.map(drop).map_err(|status| peer.unavailable(status))
}

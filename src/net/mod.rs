//! Listening on a port, and sharing out what callers use up.

mod acceptor;
mod shares;
mod workers;

use std::{
    io,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    time::Duration,
};

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::net::{TcpListener, TcpSocket};

pub use acceptor::{Accepted, admit};
pub use shares::{Party, Semaphores};
pub use workers::Workers;

/// How long a new connection may stay silent.
pub const GREETING: Duration = Duration::from_secs(10);
/// A gRPC stream may buffer this much, so a message up to this size needs no reservation.
pub const STREAM_WINDOW_BYTES: usize = 256 << 10;
/// Ends a connection whose reader has stalled.
const LONGEST_HTTP_CONNECTION: Duration = Duration::from_secs(120);
/// Descriptors that are kept for files.
const FILES: u64 = 48;
const BACKLOG: u32 = 1024;

/// Raises the limit on open files as far as is allowed, and shares it out.
#[derive(Clone, Copy)]
pub struct Descriptors {
    pub http: usize,
    pub grpc: usize,
}

impl Descriptors {
    pub fn claim() -> Self {
        let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
        let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
        let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX).min(1 << 20);
        let http = (limit / 8).clamp(4, 256);
        Self { http: http as usize, grpc: limit.saturating_sub(http + FILES).max(8) as usize }
    }
}

/// `[::]` takes IPv4 too, and IPv4 alone on a host that has no IPv6.
pub async fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    if address.ip() != Ipv6Addr::UNSPECIFIED {
        return TcpListener::bind(address).await;
    }
    let Ok(socket) = TcpSocket::new_v6() else {
        return TcpListener::bind((Ipv4Addr::UNSPECIFIED, address.port())).await;
    };
    socket2::SockRef::from(&socket).set_only_v6(false)?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

/// Serves HTTP/1 on at most this many connections.
pub async fn serve_http(listener: TcpListener, most: usize, router: Router) {
    admit(listener, most, |Accepted { stream, place, .. }| {
        let connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(GREETING)
            .serve_connection(TokioIo::new(stream), TowerToHyperService::new(router.clone()));
        async move {
            let _ = tokio::time::timeout(LONGEST_HTTP_CONNECTION, connection).await;
            drop(place);
        }
    })
    .await
}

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
use hyper::{body::Incoming, server::conn::http1};
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use socket2::{Domain, Socket, Type};
use tokio::net::TcpListener;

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
const BACKLOG: i32 = 1024;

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
///
/// It needs no runtime, so a process can open its ports before it drops its privileges.
pub fn listen(address: SocketAddr) -> io::Result<std::net::TcpListener> {
    let is_any = address.ip() == Ipv6Addr::UNSPECIFIED;
    let socket = match Socket::new(Domain::for_address(address), Type::STREAM, None) {
        Err(_) if is_any => return listen((Ipv4Addr::UNSPECIFIED, address.port()).into()),
        socket => socket?,
    };
    if is_any {
        socket.set_only_v6(false)?;
    }
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    Ok(socket.into())
}

/// Serves HTTP/1 on at most this many connections. Each request has its peer's address as an extension.
pub async fn serve_http(listener: TcpListener, most: usize, router: Router) {
    admit(listener, most, |Accepted { stream, address, place }| {
        let service = tower::ServiceExt::map_request(
            router.clone(),
            move |mut request: http::Request<Incoming>| {
                request.extensions_mut().insert(address);
                request
            },
        );
        let connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(GREETING)
            .serve_connection(TokioIo::new(stream), TowerToHyperService::new(service));
        async move {
            let _ = tokio::time::timeout(LONGEST_HTTP_CONNECTION, connection).await;
            drop(place);
        }
    })
    .await
}

//! A connection reaches tonic only once it has shaken hands and begun to speak HTTP/2.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf},
    net::TcpListener,
    sync::{OwnedSemaphorePermit, mpsc},
};
use tokio_stream::wrappers::ReceiverStream;
use tokio_util::sync::WaitForCancellationFutureOwned;
use tonic::transport::server::Connected;

use super::{app::App, shares::Peer};
use crate::net::{self, Accepted, GREETING};

const PREFACE: &[u8; 24] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";

trait Io: AsyncRead + AsyncWrite + Send {}

impl<T: AsyncRead + AsyncWrite + Send> Io for T {}

pub struct Connection {
    io: Pin<Box<dyn Io>>,
    /// What has been read of the stream, but not yet by tonic.
    unread: &'static [u8],
    peer: Peer,
    hang_up: Option<Pin<Box<WaitForCancellationFutureOwned>>>,
    _place: OwnedSemaphorePermit,
}

/// Yields each connection that has begun to speak HTTP/2, until the server stops.
pub fn incoming(
    app: Arc<App>,
    listener: TcpListener,
    most: usize,
) -> ReceiverStream<io::Result<Connection>> {
    let ((greeted, incoming), stopping) = (mpsc::channel(64), app.stopping.clone());
    let receive = move |accepted: Accepted| {
        let (app, greeted, peer) = (app.clone(), greeted.clone(), accepted.address);
        async move {
            match tokio::time::timeout(GREETING, greet(&app, accepted)).await {
                Ok(Ok(connection)) => drop(greeted.send(Ok(connection)).await),
                // A probe that only opens the port is no failure.
                Ok(Err(error)) if error.kind() != io::ErrorKind::UnexpectedEof => {
                    app.client_warnings
                        .handshakes
                        .pass(|times| tracing::warn!(%peer, times, "a handshake failed: {error}"));
                }
                _ => {}
            }
        }
    };
    tokio::spawn(stopping.run_until_cancelled_owned(net::admit(listener, most, receive)));
    ReceiverStream::new(incoming)
}

async fn greet(app: &App, Accepted { stream, address, place }: Accepted) -> io::Result<Connection> {
    let mut io: Pin<Box<dyn Io>> = match &app.tls {
        Some(tls) => Box::pin(tls.acceptor().accept(stream).await?),
        None => Box::pin(stream),
    };
    let (mut read, mut count) = ([0; PREFACE.len()], 0);
    while count < PREFACE.len() {
        match io.read(&mut read[count..]).await? {
            0 => return Err(io::ErrorKind::UnexpectedEof.into()),
            more => count += more,
        }
        if read[..count] != PREFACE[..count] {
            return Err(io::Error::other("the client does not speak gRPC, or expects TLS"));
        }
    }
    let hang_up = app.replica.as_ref().and_then(|replica| replica.hang_up_signal());
    let hang_up = hang_up.map(|signal| Box::pin(signal.cancelled_owned()));
    Ok(Connection { io, unread: PREFACE, peer: Peer(address), hang_up, _place: place })
}

impl Connected for Connection {
    type ConnectInfo = Peer;

    fn connect_info(&self) -> Peer {
        self.peer
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        if self.hang_up.as_mut().is_some_and(|signal| signal.as_mut().poll(context).is_ready()) {
            return Poll::Ready(Err(io::ErrorKind::ConnectionAborted.into()));
        }
        if self.unread.is_empty() {
            return self.io.as_mut().poll_read(context, buffer);
        }
        let (now, later) = self.unread.split_at(self.unread.len().min(buffer.remaining()));
        buffer.put_slice(now);
        self.unread = later;
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.io.as_mut().poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        slices: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        self.io.as_mut().poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.io.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        self.io.as_mut().poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        self.io.as_mut().poll_shutdown(context)
    }
}

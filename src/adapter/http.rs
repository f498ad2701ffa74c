//! Requests to the proxy, pipelined over one kept-alive connection.
//!
//! General HTTP clients normalize a URL, and then it no longer names the stored object. Here its
//! bytes go out as they are, or not at all.

use std::{
    io::{self, BufRead, BufReader, Read, Write},
    net::{SocketAddr, TcpStream, ToSocketAddrs},
    time::{Duration, Instant},
};

use socket2::{Domain, Socket, Type};

use super::{Purged, identity::OWN_ADDRESS};

const PIPELINE: usize = 64;
/// A proxy sends each answer by itself. Waking for each would cost both sides more than the purges do,
/// so the adapter sleeps for about the time that a pipeline takes.
const TIME_PER_ANSWER: Duration = Duration::from_micros(20);
/// The adapter does nothing else meanwhile, and counts as silent after ten seconds.
const TIMEOUT: Duration = Duration::from_secs(2);
/// After a timeout, requests fail at once for this long.
const FROZEN_PAUSE: Duration = Duration::from_secs(3);
/// Failures in a row, with no answer in between, after which the proxy counts as down.
const ATTEMPTS: u32 = 3;
const LONGEST_HEAD: u64 = 64 << 10;
const LONGEST_BODY: u64 = 4 << 20;

/// One whole request, which no text that it was built from can have split or extended.
pub struct Request(Vec<u8>);

impl Request {
    /// `None` if the target or a header holds a byte that could end it. An empty host is left out.
    pub fn new(
        method: &str,
        target: &[u8],
        host: &[u8],
        headers: &[(&[u8], &[u8])],
    ) -> Option<Self> {
        let is_word =
            |text: &[u8]| !text.is_empty() && text.iter().all(|&byte| byte > b' ' && byte != 0x7F);
        let is_name = |name: &[u8]| {
            let is_framing = [
                &b"content-length"[..],
                b"transfer-encoding",
                b"host",
                b"connection",
                b"expect",
                b"upgrade",
            ];
            name.iter().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(byte))
                && !name.is_empty()
                && !is_framing.iter().any(|framing| name.eq_ignore_ascii_case(framing))
        };
        let is_header = |&(name, value): &(&[u8], &[u8])| {
            is_name(name) && !value.iter().any(u8::is_ascii_control)
        };
        if !is_word(target) || !(host.is_empty() || is_word(host)) || !headers.iter().all(is_header)
        {
            return None;
        }
        let mut bytes = [method.as_bytes(), b" ", target, b" HTTP/1.1\r\n"].concat();
        let host = (!host.is_empty()).then_some((&b"Host"[..], host));
        for (name, value) in host.into_iter().chain(headers.iter().copied()) {
            bytes.extend([name, &b": "[..], value, b"\r\n"].concat());
        }
        bytes.extend(b"\r\n");
        Some(Self(bytes))
    }

    /// Adds text that may hold blanks to the target, for a proxy that allows them.
    pub fn with_target_suffix(mut self, suffix: &[u8]) -> Option<Self> {
        let version = memchr::memmem::find(&self.0, b" HTTP/1.1\r\n")?;
        self.0.splice(version..version, suffix.iter().copied());
        (!suffix.iter().any(u8::is_ascii_control)).then_some(self)
    }
}

pub struct Response {
    pub status: u16,
    pub reason: String,
    pub body: Vec<u8>,
}

impl Response {
    /// What the usual answers to a purge mean.
    pub fn purged(&self) -> Purged {
        match self.status {
            200 => Purged::Removed,
            404 => Purged::Absent,
            _ => Purged::Refused,
        }
    }
}

/// The address that a connection comes from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Source {
    /// [`OWN_ADDRESS`], which the printed rules trust.
    Own,
    Localhost,
}

pub struct Connection {
    address: String,
    source: Source,
    stream: Option<BufReader<TcpStream>>,
    timed_out_at: Option<Instant>,
}

impl Connection {
    /// Nothing is ever sent anywhere but `address`.
    pub fn new(address: &str, source: Source) -> Self {
        Self {
            address: address.trim_start_matches("http://").trim_end_matches('/').into(),
            source,
            stream: None,
            timed_out_at: None,
        }
    }

    pub fn address(&self) -> &str {
        &self.address
    }

    pub fn send(&mut self, request: Option<Request>) -> io::Result<Response> {
        let (mut responses, request) = (Vec::new(), request.ok_or(io::ErrorKind::InvalidInput)?);
        self.send_all(&[&request], &mut responses)?;
        responses.pop().ok_or(io::ErrorKind::UnexpectedEof.into())
    }

    /// Sends purges, and answers for each. A missing request stands for a unit that none can name.
    pub fn purge(
        &mut self,
        requests: &[Option<Request>],
        meaning: fn(&Response) -> Purged,
    ) -> Vec<Purged> {
        let mut responses = Vec::new();
        if let Err(error) =
            self.send_all(&requests.iter().flatten().collect::<Vec<_>>(), &mut responses)
        {
            tracing::debug!("cannot purge at {}: {error}", self.address);
        }
        let mut results = responses.iter().map(meaning);
        let result = |request: &Option<Request>| match request {
            Some(_) => results.next().unwrap_or(Purged::Unreachable),
            None => Purged::Unnameable,
        };
        requests.iter().map(result).collect()
    }

    /// A proxy may close the connection after any answer. What it left unanswered is sent again.
    fn send_all(&mut self, requests: &[&Request], responses: &mut Vec<Response>) -> io::Result<()> {
        if self.timed_out_at.is_some_and(|at| at.elapsed() < FROZEN_PAUSE) {
            return Err(io::ErrorKind::TimedOut.into());
        }
        let mut failures = 0;
        while responses.len() < requests.len() {
            let answered = responses.len();
            // After a failure, one at a time: a reset can discard the answers that came before it.
            let end = requests.len().min(answered + if failures == 0 { PIPELINE } else { 1 });
            match self.exchange(&requests[answered..end], responses) {
                Err(error) if is_timeout(&error) => {
                    self.timed_out_at = Some(Instant::now());
                    return Err(error);
                }
                Err(error) if responses.len() == answered => {
                    failures += 1;
                    if failures == ATTEMPTS {
                        return Err(error);
                    }
                    std::thread::sleep(Duration::from_millis(50) * (failures - 1));
                }
                _ => failures = 0,
            }
        }
        Ok(())
    }

    fn exchange(&mut self, requests: &[&Request], responses: &mut Vec<Response>) -> io::Result<()> {
        let mut stream = self.stream.take().map_or_else(|| self.connect(), Ok)?;
        stream.get_mut().write_all(
            &requests.iter().map(|request| &request.0[..]).collect::<Vec<_>>().concat(),
        )?;
        std::thread::sleep(TIME_PER_ANSWER * (requests.len() as u32 - 1));
        for request in requests {
            let (response, stays_open) =
                read_response(&mut stream, request.0.starts_with(b"HEAD "))?;
            responses.push(response);
            if !stays_open {
                return Ok(());
            }
        }
        self.stream = Some(stream);
        Ok(())
    }

    fn connect(&self) -> io::Result<BufReader<TcpStream>> {
        let mut stream = Err(io::ErrorKind::AddrNotAvailable.into());
        let mut addresses: Vec<_> = self.address.to_socket_addrs()?.collect();
        addresses.sort_by_key(SocketAddr::is_ipv6);
        for address in addresses {
            if self.source == Source::Own {
                stream = stream.or_else(|_| connect_from_own_address(address));
            }
            stream = stream.or_else(|error| match is_timeout(&error) {
                true => Err(error),
                false => TcpStream::connect_timeout(&address, TIMEOUT),
            });
        }
        let stream = stream?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(TIMEOUT))?;
        stream.set_write_timeout(Some(TIMEOUT))?;
        Ok(BufReader::with_capacity(64 << 10, stream))
    }
}

fn is_timeout(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::TimedOut | io::ErrorKind::WouldBlock)
}

/// It fails for a proxy on another host, or one that only speaks IPv6.
fn connect_from_own_address(address: SocketAddr) -> io::Result<TcpStream> {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
    socket.bind(&SocketAddr::from((OWN_ADDRESS, 0)).into())?;
    socket.connect_timeout(&address.into(), TIMEOUT)?;
    Ok(socket.into())
}

fn read_line(stream: &mut impl BufRead, into: &mut Vec<u8>) -> io::Result<()> {
    let count =
        stream.take(LONGEST_HEAD.saturating_sub(into.len() as u64)).read_until(b'\n', into)?;
    if count == 0 { Err(io::ErrorKind::UnexpectedEof.into()) } else { Ok(()) }
}

fn read_exactly(stream: &mut impl BufRead, count: u64, body: &mut Vec<u8>) -> io::Result<()> {
    let read =
        stream.take(count.min(LONGEST_BODY.saturating_sub(body.len() as u64))).read_to_end(body)?;
    if read as u64 == count { Ok(()) } else { Err(io::ErrorKind::UnexpectedEof.into()) }
}

/// Also returns whether the connection can be used again.
fn read_response(stream: &mut BufReader<TcpStream>, is_head: bool) -> io::Result<(Response, bool)> {
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") {
        read_line(stream, &mut head)?;
    }
    let mut headers = [httparse::EMPTY_HEADER; 64];
    let mut parsed = httparse::Response::new(&mut headers);
    parsed.parse(&head).map_err(io::Error::other)?;
    let header = |name: &str| {
        parsed.headers.iter().find(|h| h.name.eq_ignore_ascii_case(name)).map(|h| h.value)
    };
    let (mut body, length) = (Vec::new(), header("content-length").and_then(crate::trace::number));
    let is_chunked = header("transfer-encoding").is_some();
    match length {
        _ if is_head => {}
        _ if is_chunked => read_chunks(stream, &mut body)?,
        Some(length) => read_exactly(stream, length, &mut body)?,
        None => _ = stream.take(LONGEST_BODY).read_to_end(&mut body)?,
    }
    let closes = header("connection").is_some_and(|value| value.eq_ignore_ascii_case(b"close"));
    let (status, reason) = (parsed.code.unwrap_or(0), parsed.reason.unwrap_or("").into());
    Ok((Response { status, reason, body }, (is_head || is_chunked || length.is_some()) && !closes))
}

fn read_chunks(stream: &mut impl BufRead, body: &mut Vec<u8>) -> io::Result<()> {
    loop {
        let mut line = Vec::new();
        read_line(stream, &mut line)?;
        let Ok(httparse::Status::Complete((_, size))) = httparse::parse_chunk_size(&line) else {
            return Err(io::ErrorKind::InvalidData.into());
        };
        read_exactly(stream, size, body)?;
        read_line(stream, &mut line)?;
        if size == 0 {
            return Ok(());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_strangers_text_cannot_split_or_extend_a_request() {
        let build = |target: &[u8], host: &[u8], name: &[u8], value: &[u8]| {
            Request::new("PURGE", target, host, &[(name, value)])
        };
        for odd in [&b"a\r\nPURGE /b"[..], b"a\nb", b"a\0b", b"a\tb", b"a\x7F"] {
            assert!(
                build(odd, b"h", b"n", b"v").is_none() && build(b"/", odd, b"n", b"v").is_none()
            );
            assert!(
                build(b"/", b"h", odd, b"v").is_none() && build(b"/", b"h", b"n", odd).is_none()
            );
        }
        assert!(build(b"/a HTTP/1.1", b"h", b"n", b"v").is_none());
        assert!(build(b"/", b"h", b"Content-Length", b"99").is_none());
        let request = build(b"/\"\xFF%0d", b"h", b"n", b"a, b").unwrap();
        assert_eq!(request.0, b"PURGE /\"\xFF%0d HTTP/1.1\r\nHost: h\r\nn: a, b\r\n\r\n");
    }
}

//! Just enough HTTP/1.1 to be a proxy's client and to scrape metrics.

use std::{
    io::{self, BufRead, BufReader, Read, Write},
    net::{SocketAddr, TcpStream},
    time::Duration,
};

pub struct Connection {
    port: u16,
    stream: Option<BufReader<TcpStream>>,
}

/// The lines up to a blank one, in lower case.
pub fn read_head(stream: &mut impl BufRead) -> io::Result<String> {
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") {
        if stream.read_until(b'\n', &mut head)? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
    }
    Ok(String::from_utf8_lossy(&head).to_lowercase())
}

impl Connection {
    pub fn new(port: u16) -> Self {
        Self { port, stream: None }
    }

    /// Returns the status and the body. Each of `headers` ends in CRLF.
    pub fn get(&mut self, target: &[u8], host: &str, headers: &str) -> io::Result<(u16, Vec<u8>)> {
        let request =
            [b"GET ", target, format!(" HTTP/1.1\r\nHost: {host}\r\n{headers}\r\n").as_bytes()]
                .concat();
        // A kept connection may have been closed meanwhile.
        let may_retry = self.stream.is_some();
        self.exchange(&request)
            .or_else(|error| if may_retry { self.exchange(&request) } else { Err(error) })
    }

    fn exchange(&mut self, request: &[u8]) -> io::Result<(u16, Vec<u8>)> {
        let connect = || {
            TcpStream::connect(("127.0.0.1", self.port))
                .map(|s| BufReader::with_capacity(1 << 16, s))
        };
        let mut stream = self.stream.take().map_or_else(connect, Ok)?;
        stream.get_mut().set_read_timeout(Some(Duration::from_secs(30)))?;
        stream.get_mut().write_all(request)?;
        let head = read_head(&mut stream)?;
        let (status, mut body) = (head[9..12].parse().unwrap(), Vec::new());
        let length =
            head.lines().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
        let length = if status == 304 { Some(0) } else { length };
        let count = (&mut stream).take(length.unwrap_or(u64::MAX)).read_to_end(&mut body)?;
        if length.is_some_and(|length| length != count as u64) {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        self.stream = (length.is_some() && !head.contains("connection: close")).then_some(stream);
        Ok((status, body))
    }
}

/// Fetches a page with HTTP/1.0, so that it is never chunked.
pub fn get(port: u16, target: &str) -> Result<(u16, String), String> {
    let request = format!(
        "GET {target} HTTP/1.0\r\nHost: 127.0.0.1:{port}\r\nCache-Control: no-cache, no-store\r\n\r\n"
    );
    let (status, body) =
        Connection::new(port).exchange(request.as_bytes()).map_err(|error| error.to_string())?;
    Ok((status, String::from_utf8_lossy(&body).into()))
}

/// The sum of the series at `/metrics` that have this name and contain `labels`.
pub fn metric(port: u16, name: &str, labels: &str) -> Option<f64> {
    let (_, text) = get(port, "/metrics").unwrap();
    let series = text
        .lines()
        .filter(|line| line.split(['{', ' ']).next() == Some(name) && line.contains(labels));
    series.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).reduce(|a, b| a + b)
}

pub fn connect_from(source: [u8; 4], port: u16) -> io::Result<BufReader<TcpStream>> {
    let socket = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None)?;
    socket.bind(&SocketAddr::from((source, 0)).into())?;
    socket.connect(&SocketAddr::from(([127, 0, 0, 1], port)).into())?;
    socket.set_read_timeout(Some(Duration::from_secs(30)))?;
    Ok(BufReader::new(socket.into()))
}

/// Sends one request from an address of the caller's choice, and returns the reply's head.
pub fn send_from(source: [u8; 4], port: u16, request: &str) -> io::Result<String> {
    let mut stream = connect_from(source, port)?;
    stream.get_mut().write_all(request.as_bytes())?;
    let head = read_head(&mut stream)?;
    io::copy(&mut stream, &mut io::sink()).map(|_| head)
}

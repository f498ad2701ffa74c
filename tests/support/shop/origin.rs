//! The shop's origin. The first part of a path says what kind of reply it gets.

use std::{
    io::{self, BufReader, Write},
    net::{TcpListener, TcpStream},
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use xxhash_rust::xxh3::xxh3_64;

use crate::support::http::read_head;

pub const BRIEF_S: u64 = 3;
/// A page changes this often.
const EDITION_S: u64 = 15;
const LASTING: &str = "Cache-Control: max-age=86400\r\n";

#[derive(Debug, Clone, Copy, Default)]
pub struct Count {
    pub fetches: f64,
    pub bytes: f64,
}

pub struct Origin {
    pub port: u16,
    count: Arc<Mutex<Count>>,
}

struct Reply {
    status: u16,
    headers: String,
    body: Vec<u8>,
}

/// Between half and one and a half times `mean`.
pub fn size_of(path: &str, mean: usize) -> usize {
    mean / 2 + xxh3_64(path.as_bytes()) as usize % mean
}

fn header<'a>(head: &'a str, name: &str) -> &'a str {
    head.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": ")).unwrap_or("")
}

impl Reply {
    /// The body opens with `name`, so that one reply cannot pass for another.
    fn new(headers: &str, name: &str, size: usize) -> Self {
        let mut body = format!("{name}\n").into_bytes();
        body.resize(size.max(body.len()), b'.');
        Self { status: 200, headers: headers.into(), body }
    }

    fn compressed_for(self, head: &str) -> Self {
        let mut headers = self.headers + "Vary: Accept-Encoding\r\n";
        if !header(head, "accept-encoding").contains("gzip") {
            return Self { headers, ..self };
        }
        // A third of it stays as it is, much as text compresses.
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::none());
        encoder.write_all(&self.body[..self.body.len() / 3]).unwrap();
        headers += "Content-Encoding: gzip\r\n";
        Self { headers, body: encoder.finish().unwrap(), ..self }
    }

    fn cut_to_request(self, head: &str) -> Self {
        let etag = header(head, "if-none-match");
        if !etag.is_empty() && self.headers.contains(&format!("ETag: {etag}")) {
            return Self { status: 304, body: Vec::new(), ..self };
        }
        let range =
            header(head, "range").strip_prefix("bytes=").and_then(|span| span.split_once('-'));
        let Some((first, last)) = range.filter(|_| self.status == 200) else { return self };
        let first: usize = first.parse().unwrap();
        let last = last.parse().unwrap_or(usize::MAX).min(self.body.len() - 1);
        let headers =
            format!("{}Content-Range: bytes {first}-{last}/{}\r\n", self.headers, self.body.len());
        Self { status: 206, headers, body: self.body[first..=last].into() }
    }
}

fn answer(head: &str, age: Duration) -> Reply {
    let target = head.split(' ').nth(1).unwrap_or("");
    let path = target.split('?').next().unwrap();
    let plain = |headers: &str, mean| Reply::new(headers, path, size_of(path, mean));
    let brief = format!("Cache-Control: max-age={BRIEF_S}\r\n");
    match path.split('/').nth(1).unwrap_or("") {
        "img" => plain(LASTING, 20_000),
        "js" => plain("Cache-Control: public, max-age=86400\r\n", 45_000).compressed_for(head),
        "help" => {
            let name = format!("{path} {}", header(head, "accept-language"));
            Reply::new(&format!("{LASTING}Vary: Accept-Language\r\n"), &name, size_of(path, 20_000))
        }
        "agent" => plain(&format!("{LASTING}Vary: User-Agent\r\n"), 20_000),
        "news" => plain(&brief, 20_000),
        "page" => {
            let edition = (age.as_secs() + xxh3_64(path.as_bytes()) % EDITION_S) / EDITION_S;
            plain(&format!("{brief}ETag: \"{edition}\"\r\n"), 20_000)
        }
        "video" => plain(&format!("{LASTING}ETag: \"1\"\r\nAccept-Ranges: bytes\r\n"), 1_500_000),
        "zip" => plain(LASTING, 300_000),
        "live" => {
            std::thread::sleep(Duration::from_millis(250));
            plain(LASTING, 30_000)
        }
        "me" => Reply::new("Cache-Control: no-store\r\n", header(head, "cookie"), 8000),
        "old" => Reply { status: 301, ..plain("Location: /\r\n", 200) },
        "cart" => plain("", 100),
        _ => Reply { status: 404, ..plain("", 6000) },
    }
}

fn serve(stream: TcpStream, count: &Mutex<Count>, start: Instant) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let mut stream = BufReader::new(stream);
    loop {
        let head = read_head(&mut stream)?;
        let Reply { status, mut headers, body } =
            answer(&head, start.elapsed()).cut_to_request(&head);
        if status != 304 {
            headers += &format!("Content-Length: {}\r\n", body.len());
        }
        let mut counted = count.lock().unwrap();
        counted.fetches += 1.0;
        counted.bytes += body.len() as f64;
        drop(counted);
        let date = jiff::Timestamp::now().strftime("%a, %d %b %Y %H:%M:%S GMT");
        let top = format!("HTTP/1.1 {status} X\r\nDate: {date}\r\n{headers}\r\n");
        stream.get_mut().write_all(&[top.as_bytes(), &body].concat())?;
        if head.contains("connection: close") || head.contains(" http/1.0") {
            return Ok(());
        }
    }
}

impl Origin {
    pub fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let origin = Self { port: listener.local_addr().unwrap().port(), count: Arc::default() };
        let count = origin.count.clone();
        let start = Instant::now();
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let count = count.clone();
                std::thread::spawn(move || serve(stream, &count, start));
            }
        });
        origin
    }

    pub fn count(&self) -> Count {
        *self.count.lock().unwrap()
    }
}

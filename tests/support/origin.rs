//! An origin server. `/SIZE/NAME` is SIZE bytes, and words in NAME choose its headers and its pace.

use std::{
    io::{self, BufReader, Write},
    net::{TcpListener, TcpStream},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use super::http::read_head;

pub struct Origin {
    pub port: u16,
    /// GETs, their bytes, and requests of any other method.
    counts: Arc<[AtomicU64; 3]>,
}

impl Origin {
    pub fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let origin = Self { port: listener.local_addr().unwrap().port(), counts: Arc::default() };
        let counts = origin.counts.clone();
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let counts = counts.clone();
                std::thread::spawn(move || serve(stream, &counts));
            }
        });
        origin
    }

    pub fn fetches(&self) -> u64 {
        self.counts[0].load(Relaxed)
    }

    pub fn fetched_bytes(&self) -> u64 {
        self.counts[1].load(Relaxed)
    }

    pub fn other_requests(&self) -> u64 {
        self.counts[2].load(Relaxed)
    }
}

/// What the body for a path is made of, so that one object's cannot pass for another's.
pub fn filler(path: &[u8]) -> u8 {
    let digits = path.iter().take_while(|&&byte| byte != b'?').filter(|byte| byte.is_ascii_digit());
    b'a' + digits.fold(0, |sum, digit| (sum * 7 + digit % 10) % 26)
}

fn serve(stream: TcpStream, counts: &[AtomicU64; 3]) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let mut stream = BufReader::new(stream);
    loop {
        let head = read_head(&mut stream)?;
        let target = head.split(' ').nth(1).unwrap_or("");
        let size: usize = target.split('/').nth(1).and_then(|size| size.parse().ok()).unwrap_or(0);
        let seconds = target.split_once("-for").and_then(|(_, rest)| rest.strip_suffix('s'));
        let headers = match target {
            // A client can stage a change of the origin's mind.
            _ if head.contains("x-reply: private") => "Cache-Control: private",
            _ if head.contains("x-reply: brief") => "Cache-Control: max-age=1",
            _ if let Some(seconds) = seconds => &format!("Cache-Control: max-age={seconds}"),
            _ if target.contains("private") || target.contains("nostore") => {
                "Cache-Control: no-store"
            }
            _ if target.contains("stale") => "Cache-Control: max-age=0, must-revalidate",
            _ if target.contains("brief") => "Cache-Control: max-age=2",
            _ if target.contains("padded") => {
                &format!("Cache-Control: max-age=86400\r\nX-Pad: {:x<3000}", "")
            }
            _ if target.contains("film") => "Cache-Control: max-age=86400\r\nAccept-Ranges: bytes",
            _ if target.contains("vary2") => {
                "Cache-Control: max-age=86400\r\nVary: Accept-Encoding, Accept-Language"
            }
            _ if target.contains("vary") => "Cache-Control: max-age=86400\r\nVary: Accept-Language",
            _ => "Cache-Control: max-age=86400",
        };
        let validators = match target {
            _ if target.contains("bare") => String::new(),
            _ if target.contains("changing") => {
                format!("ETag: \"v{}\"\r\n", counts[0].load(Relaxed))
            }
            _ => "Last-Modified: Mon, 01 Jan 2024 00:00:00 GMT\r\nETag: \"1\"\r\n".into(),
        };
        let is_unchanged = head.contains("if-none-match: \"1\"") && validators.contains("\"1\"");
        let (status, size) = if is_unchanged { ("304 Not Modified", 0) } else { ("200 OK", size) };
        counts[if head.starts_with("get ") { 0 } else { 2 }].fetch_add(1, Relaxed);
        counts[1].fetch_add(size as u64, Relaxed);
        let date =
            jiff::Timestamp::now().strftime("Date: %a, %d %b %Y %H:%M:%S GMT\r\n").to_string();
        // A proxy with a hastened clock would take the real date for an old one, and Squid holds a
        // reply with no date to be stale. It ignores one in the future.
        let future = "Date: Fri, 01 Jan 2100 00:00:00 GMT\r\n";
        let date = if target.contains("postdated") { future } else { &date };
        let length = if status.starts_with("304") {
            String::new()
        } else {
            format!("Content-Length: {size}\r\n")
        };
        let mut reply = format!(
            "HTTP/1.1 {status}\r\n{date}{validators}\
             Content-Type: text/plain; charset=utf-8\r\n{length}{headers}\r\n\r\n"
        )
        .into_bytes();
        reply.resize(reply.len() + size, filler(target.as_bytes()));
        if target.contains("slow") {
            std::thread::sleep(std::time::Duration::from_millis(700));
        }
        let parts = if target.contains("trickle") { 10 } else { 1 };
        for (at, part) in reply.chunks(reply.len().div_ceil(parts)).enumerate() {
            if at > 0 {
                std::thread::sleep(std::time::Duration::from_millis(400));
            }
            stream.get_mut().write_all(part)?;
        }
        if head.contains("connection: close") {
            return Ok(());
        }
    }
}

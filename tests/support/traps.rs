//! An origin with every kind of reply that a careless patch would serve to the wrong client.

use std::{
    io::{self, BufReader, Write},
    net::{TcpListener, TcpStream},
};

use super::http::read_head;

const LASTING: &str = "Cache-Control: max-age=600\r\n";

fn header<'a>(head: &'a str, name: &str) -> &'a str {
    head.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": ")).unwrap_or("")
}

/// A body names all that it depends on, so that one reply cannot pass for another.
fn answer(head: &str) -> (u16, String, String) {
    let target = head.split(' ').nth(1).unwrap_or("");
    let (path, query) = target.split_once('?').unwrap_or((target, ""));
    let mut params: Vec<_> =
        query.split('&').filter(|param| !param.is_empty() && !param.starts_with("utm_")).collect();
    params.sort_by_key(|param| param.split('=').next());
    let object = format!("{} {path} {params:?} {}", header(head, "host"), header(head, "x-tenant"));
    let session = header(head, "cookie").split("; ").find(|cookie| cookie.starts_with("session="));
    let personal = format!("{object} {session:?} {}", header(head, "authorization"));
    let coding = if header(head, "accept-encoding").split(',').any(|own| own.trim() == "br") {
        "br"
    } else {
        "identity"
    };
    let coded = format!("{LASTING}Content-Encoding: {coding}\r\n")
        .replace("Content-Encoding: identity\r\n", "");
    let headers = |text: &str| text.to_owned();
    match path.rsplit('/').next().unwrap_or("") {
        "home" if query.contains("utm_") => {
            (301, format!("{LASTING}Location: /home\r\n"), String::new())
        }
        "account" => (200, headers("Cache-Control: max-age=0\r\n"), personal),
        "secret" => (200, headers("Cache-Control: no-store\r\n"), personal),
        "wallet" => (200, headers("Cache-Control: private, max-age=600\r\n"), personal),
        "api" => (200, headers("Cache-Control: max-age=0, must-revalidate\r\n"), personal),
        "two-lines" => {
            (200, headers("Cache-Control: max-age=600\r\nCache-Control: private\r\n"), personal)
        }
        "login" => (
            200,
            format!(
                "Cache-Control: max-age=0\r\nSet-Cookie: {}\r\n",
                session.unwrap_or("session=new")
            ),
            personal,
        ),
        "app.js" => (
            200,
            coded + "Vary: Accept-Encoding\r\nContent-Type: text/javascript\r\n",
            format!("{object} {coding}"),
        ),
        "help" => (
            200,
            format!("{LASTING}Vary: Accept-Encoding, Accept-Language\r\n"),
            format!("{object} {}", header(head, "accept-language")),
        ),
        "profile" => (
            200,
            format!(
                "{LASTING}Content-Type: text/html\r\nVary: Accept-Encoding\r\nVary: Cookie\r\n"
            ),
            format!("{object} {session:?}"),
        ),
        "browser" => (
            200,
            format!("{LASTING}Vary: User-Agent, Accept-Language\r\n"),
            format!("{object} {}", header(head, "accept-language")),
        ),
        "missing" => (404, String::new(), object),
        "hidden" if session.is_some() => (404, String::new(), personal),
        "frame" => (
            200,
            format!("{LASTING}Content-Type: text/html\r\n"),
            r#"<!--# include virtual="/part" --><esi:include src="/part"/>"#.into(),
        ),
        "film.mp4" => (
            200,
            format!("{LASTING}Accept-Ranges: bytes\r\nETag: \"1\"\r\n"),
            (0..30_000).map(|line| format!("{line:08} {path:40}\n")).collect(),
        ),
        _ => (200, LASTING.into(), object),
    }
}

fn serve(stream: TcpStream) -> io::Result<()> {
    let mut stream = BufReader::new(stream);
    let head = read_head(&mut stream)?;
    let (mut status, mut headers, mut body) = answer(&head);
    let range = header(&head, "range").strip_prefix("bytes=").and_then(|span| span.split_once('-'));
    if let Some((first, last)) = range.filter(|_| status == 200) {
        let first: usize = first.parse().unwrap();
        let last = last.parse().unwrap_or(usize::MAX).min(body.len() - 1);
        headers += &format!("Content-Range: bytes {first}-{last}/{}\r\n", body.len());
        (status, body) = (206, body[first..=last].into());
    }
    let date = jiff::Timestamp::now().strftime("%a, %d %b %Y %H:%M:%S GMT");
    let length = body.len();
    let reply = format!(
        "HTTP/1.1 {status} X\r\nDate: {date}\r\nConnection: close\r\nContent-Length: {length}\r\n{headers}\r\n{body}"
    );
    stream.get_mut().write_all(reply.as_bytes())
}

/// Returns its port.
pub fn start() -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    std::thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            std::thread::spawn(move || serve(stream));
        }
    });
    port
}

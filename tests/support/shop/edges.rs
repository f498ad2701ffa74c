//! Real proxies in front of the shop. Each writes its usual log, and a rich one with headers.

use std::{
    io::{Read, Write},
    process::Command,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    time::{Duration, Instant},
};

use serde_json::Value;

use super::{origin::Origin, visitors::Visit};
use crate::support::{
    Run,
    advised::{start_varnishncsa, varnish_variable},
    eventually, evictd, free_port, http,
    process::Process,
    proxy::{Kind, Proxy},
    site,
};

const CLIENTS: usize = 32;
pub const USUAL_LOG: &str = "usual.log";
pub const RICH_LOG: &str = "rich.log";
/// The rich log's fields, as Squid, nginx and Varnish name them.
const RICH_FIELDS: [(&str, [&str; 3]); 15] = [
    ("time", ["%ts.%03tu", "$msec", "%{msec}t"]),
    ("method", ["%rm", "$request_method", "%m"]),
    ("url", ["%ru", "$request_uri", "%U%q"]),
    ("status", ["%03>Hs", "$status", "%s"]),
    ("bytes", ["%<st", "$body_bytes_sent", "%b"]),
    ("cache_status", ["%Ss:%Sh", "$upstream_cache_status", "@HANDLING@"]),
    ("@DURATION@", ["%tr", "$request_time", "%D"]),
    ("cache_control", ["%\"{Cache-Control}<h", "$sent_http_cache_control", "%{Cache-Control}o"]),
    ("etag", ["%\"{ETag}<h", "$sent_http_etag", "%{ETag}o"]),
    ("vary", ["%\"{Vary}<h", "$sent_http_vary", "%{Vary}o"]),
    (
        "content_encoding",
        ["%\"{Content-Encoding}<h", "$sent_http_content_encoding", "%{Content-Encoding}o"],
    ),
    ("content_range", ["%\"{Content-Range}<h", "$sent_http_content_range", "%{Content-Range}o"]),
    ("accept_encoding", ["%\"{Accept-Encoding}>h", "$http_accept_encoding", "%{Accept-Encoding}i"]),
    ("accept_language", ["%\"{Accept-Language}>h", "$http_accept_language", "%{Accept-Language}i"]),
    ("user_agent", ["%\"{User-Agent}>h", "$http_user_agent", "%{User-Agent}i"]),
];

pub struct Edge {
    pub proxy: Proxy,
    origin_port: u16,
    /// Requests on this port go to a second zone of nginx, and keep its cache manager awake. A shield gets
    /// them, since `--parent` stands for a cache that never passes its size.
    ticker_port: Option<u16>,
    /// Varnish logs through programs of its own.
    loggers: Vec<Process>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Balancing {
    RoundRobin,
    Hash,
}

fn rich_format(kind: Kind) -> String {
    let fields =
        RICH_FIELDS.map(|(name, codes)| format!("\"{name}\":\"{}\"", codes[kind as usize]));
    let duration = ["elapsed_ms", "request_time", "duration_us"][kind as usize];
    format!("{{{}}}", fields.join(",")).replace("@DURATION@", duration)
}

/// `lines` go in the location, apart from `inactive=`.
fn nginx(mib: u64, lines: &str, origin_port: u16, ticker_port: Option<u16>) -> String {
    let ticker = ticker_port.map_or(String::new(), |ticker_port| format!("proxy_cache_path @DIR@/ticks keys_zone=ticks:1m inactive=1s manager_files=1 manager_sleep=50ms;\n\
         server {{ listen 127.0.0.1:{ticker_port}; access_log off; location / {{ proxy_cache ticks; proxy_pass http://127.0.0.1:@ORIGIN@; }} }}\n"));
    let (inactive, lines) =
        if lines.starts_with("inactive=") { (lines, "") } else { ("inactive=1d", lines) };
    format!(
        "proxy_cache_path @DIR@/cache levels=1 keys_zone=site:8m max_size={mib}m {inactive};\n\
         log_format usual '$remote_addr - $remote_user [$time_local] \"$request\" $status $body_bytes_sent \
         \"$http_referer\" \"$http_user_agent\" $upstream_cache_status';\n\
         log_format rich escape=json '{}';\n\
         upstream origin {{ server 127.0.0.1:{origin_port}; }}\n\
         server {{\n  listen 127.0.0.1:@PORT@;\n  gzip off;\n  access_log @DIR@/{USUAL_LOG} usual;\n  access_log @DIR@/{RICH_LOG} rich;\n  \
         proxy_cache site;\n  proxy_http_version 1.1;\n  location / {{\n    {lines}\n    proxy_pass http://origin;\n  }}\n}}\n{ticker}",
        rich_format(Kind::Nginx)
    )
}

impl Edge {
    pub fn start(kind: Kind, mib: u64, lines: &str, origin_port: u16, is_shield: bool) -> Self {
        let ticker_port = is_shield.then(free_port);
        let site = match kind {
            Kind::Squid => format!(
                "cache_mem 0\ncache_swap_low 90\ncache_swap_high 91\nstrip_query_terms off\n{lines}\n\
                 cache_dir ufs @DIR@/cache {mib} 16 16\nlogformat rich {}\n\
                 access_log stdio:@DIR@/{USUAL_LOG} squid\naccess_log stdio:@DIR@/{RICH_LOG} rich\n",
                rich_format(kind)
            ),
            Kind::Nginx => nginx(mib, lines, origin_port, ticker_port),
            Kind::Varnish => format!(
                "# varnishd -s s0=malloc,{mib}m -p nuke_limit=10000 -p shortlived=0\n\
                 backend shop {{ .host = \"127.0.0.1\"; .port = \"{origin_port}\"; }}\n\
                 sub vcl_recv {{ set req.backend_hint = shop; }}\n{lines}\n"
            ),
        };
        let proxy = site::start(kind, mib << 20, &site);
        let mut loggers = Vec::new();
        if kind == Kind::Varnish {
            let format = rich_format(kind).replace("@HANDLING@", &varnish_variable("handling"));
            let mut rich = Command::new("varnishncsa");
            rich.args(["-j", "-F", &format, "-w", RICH_LOG, "-n"])
                .arg(proxy.folder.path().join("varnish"));
            loggers =
                vec![start_varnishncsa(&proxy), Process::start(rich.current_dir(&proxy.folder))];
        }
        let edge = Self { proxy, origin_port, ticker_port, loggers };
        edge.wait_for_logs();
        edge
    }

    /// The whole reply, as it was sent.
    pub fn ask(&self, method: &str, path: &str, headers: &str) -> Vec<u8> {
        let host = format!("127.0.0.1:{}", self.origin_port);
        let site =
            if self.proxy.kind == Kind::Squid { format!("http://{host}") } else { String::new() };
        let request = format!(
            "{method} {site}{path} HTTP/1.1\r\nHost: {host}\r\nConnection: close\r\n{headers}\r\n"
        );
        let mut stream = http::connect_from([127, 0, 0, 1], self.proxy.port).unwrap();
        stream.get_mut().write_all(request.as_bytes()).unwrap();
        let mut reply = Vec::new();
        stream.read_to_end(&mut reply).unwrap();
        reply
    }

    /// Returns once all requests so far are in both logs.
    pub fn wait_for_logs(&self) {
        let marks =
            || [USUAL_LOG, RICH_LOG].map(|log| self.proxy.read(log).matches("/cart/mark").count());
        let before = marks();
        eventually(|| {
            self.ask("POST", "/cart/mark", "Content-Length: 0\r\n");
            std::thread::sleep(Duration::from_millis(if self.loggers.is_empty() {
                20
            } else {
                500
            }));
            let has_both = marks().iter().zip(before).all(|(&now, before)| now > before);
            has_both.then_some(()).ok_or("nothing is logged".into())
        });
    }
}

/// The shop, and the edges that its visitors reach it through.
pub struct Shop {
    pub origin: Origin,
    pub edges: Vec<Edge>,
    /// A further cache between the edges and the origin.
    pub shield: Option<Edge>,
}

impl Shop {
    /// Sends each request at its time, and returns once all are logged.
    pub fn visit(&self, visits: &[Visit], balancing: Balancing) {
        let start = Instant::now();
        let next = AtomicUsize::new(0);
        let client = || {
            while let turn = next.fetch_add(1, Relaxed)
                && let Some(Visit { at, method, path, headers }) = visits.get(turn)
            {
                std::thread::sleep(at.saturating_sub(start.elapsed()));
                let hash = xxhash_rust::xxh3::xxh3_64(path.as_bytes()) as usize;
                let place = if balancing == Balancing::Hash { hash } else { turn };
                let reply = self.edges[place % self.edges.len()].ask(method, path, headers);
                assert!(
                    matches!(reply.get(9), Some(b'2'..=b'4')),
                    "{path}: {}",
                    reply.escape_ascii()
                );
                if let Some(shield) = self.shield.as_ref().filter(|_| turn % 10 == 0) {
                    http::get(shield.ticker_port.unwrap(), &format!("/1/{turn}")).unwrap();
                }
            }
        };
        std::thread::scope(|scope| (0..CLIENTS).for_each(|_| _ = scope.spawn(client)));
        self.edges.iter().for_each(Edge::wait_for_logs);
    }

    /// The JSON of `evictd COMMAND` on every edge's log, with the first one's configuration.
    pub fn analyse(&self, command: &str, log: &str) -> Value {
        let file = |edge: &Edge, name| edge.proxy.folder.path().join(name);
        let mut command = evictd(command);
        command.arg("--config").arg(file(&self.edges[0], "proxy.conf"));
        command.args(self.edges.iter().map(|edge| file(edge, log))).json()
    }
}

//! A real proxy that writes its usual log, with the lines of some advice pasted in.

use std::process::Command;

use rand::{RngExt, SeedableRng, seq::SliceRandom};
use serde_json::Value;

use super::{
    Run, eventually, evictd,
    process::Process,
    proxy::{Kind, Proxy},
    site,
};

pub struct Logging {
    pub proxy: Proxy,
    /// Varnish logs through a program of its own.
    logger: Option<Process>,
}

fn nginx(store: &str, http: &str) -> String {
    format!(
        "proxy_cache_path @DIR@/cache levels=1 keys_zone=site:16m inactive=30d {store};\n{http}\n\
         log_format usual '$remote_addr - $remote_user [$time_local] \"$request\" $status $body_bytes_sent \
         \"$http_referer\" \"$http_user_agent\" $upstream_cache_status';\n\
         upstream origin {{ server 127.0.0.1:@ORIGIN@; keepalive 8; }}\n\
         proxy_http_version 1.1; proxy_set_header Connection '';\n\
         server {{ listen 127.0.0.1:@PORT@; access_log @DIR@/usual.log usual;\n\
         location / {{ proxy_cache site; proxy_pass http://origin; }} }}"
    )
}

/// One of varnishncsa's own variables. Vinyl Cache has changed their names.
pub fn varnish_variable(name: &str) -> String {
    let version = Command::new("varnishncsa").arg("-V").output().unwrap().stderr;
    let family =
        if String::from_utf8_lossy(&version).contains("vinyl-cache") { "Vinyl" } else { "Varnish" };
    format!("%{{{family}:{name}}}x")
}

/// Has a Varnish write `usual.log`, in the combined format with a cache status.
pub fn start_varnishncsa(proxy: &Proxy) -> Process {
    let format = format!(
        r#"%h %l %u %t "%r" %s %b "%{{Referer}}i" "%{{User-agent}}i" {}"#,
        varnish_variable("hitmiss")
    );
    let mut command = Command::new("varnishncsa");
    command.args(["-F", &format, "-w", "usual.log", "-n"]).arg(proxy.folder.path().join("varnish"));
    Process::start(command.current_dir(&proxy.folder))
}

impl Logging {
    /// Each proxy is set to evict as promptly as it can, so that a fast replay does not outrun it.
    pub fn start(command: Command, kind: Kind, mib: u64, lines: &str) -> Self {
        let site = match kind {
            Kind::Squid => format!(
                "cache_mem 0\nmaximum_object_size 8 MB\ncache_swap_low 98\ncache_swap_high 99\nstrip_query_terms off\n\
                 {lines}\ncache_dir aufs @DIR@/cache {mib} 16 256\naccess_log stdio:@DIR@/usual.log squid\n"
            ),
            Kind::Nginx => {
                nginx(&format!("max_size={mib}m manager_sleep=1ms manager_files=10000"), lines)
            }
            Kind::Varnish => format!(
                "# varnishd -s s0=malloc,{mib}m -p lru_interval=0 -p nuke_limit=10000 -p default_grace=0 -p shortlived=0\n{lines}\n"
            ),
        };
        let proxy = site::start_with(command, kind, mib << 20, &site);
        let logger = (kind == Kind::Varnish).then(|| start_varnishncsa(&proxy));
        let logging = Self { proxy, logger };
        if logging.logger.is_some() {
            logging.wait_for_log();
        }
        logging
    }

    /// Returns once all requests so far are in the log. Its own are POSTs, which no cache takes.
    fn wait_for_log(&self) {
        let marks = || self.proxy.read("usual.log").matches("/0/mark").count();
        let before = marks();
        eventually(|| {
            self.proxy.send([127, 0, 0, 1], "POST", "/0/mark", "Content-Length: 0\r\n");
            std::thread::sleep(std::time::Duration::from_millis(200));
            (marks() > before).then_some(()).ok_or("nothing is logged".into())
        });
    }

    /// The JSON of `evictd COMMAND` on the log.
    pub fn analyse(&self, command: &str) -> Value {
        self.wait_for_log();
        evictd(command).arg(self.proxy.folder.path().join("usual.log")).json()
    }
}

/// Paths for the origin, with a tracking parameter, shuffled parameters, a short lifetime and `no-store` replies.
pub fn planted_paths(requests: usize, objects: u64, lifetime_s: u32) -> Vec<String> {
    let mut random = rand_xoshiro::Xoshiro256PlusPlus::seed_from_u64(1);
    let path = |_| {
        let (section, share) = (random.random_range(0..100), random.random::<f64>());
        let object = (share.powi(3) * objects as f64) as u64;
        let sized = |object: u64| {
            format!("/{}/{object}", 2000 + (object * 7919 + section / 20 * 101) % 20_000)
        };
        match section {
            0..20 => format!("{}.postdated?zqk={}", sized(object), random.random::<u32>()),
            20..40 => {
                let mut params = [format!("ka={object}"), "kb=2".into(), "kc=3".into()];
                params.shuffle(&mut random);
                format!("{}.postdated?{}", sized(object), params.join("&"))
            }
            40..60 => format!("{}.postdated-bare-for{lifetime_s}s", sized(object / 8)),
            60..80 => format!("{}.postdated-nostore", sized(object / 8)),
            _ => format!("{}.postdated", sized(object)),
        }
    };
    (0..requests).map(path).collect()
}

/// A planted path as it is after a change that `advise` gives in words.
pub fn with_change(kind: &str, path: &str) -> String {
    let (plain, query) = path.split_once('?').unwrap_or((path, ""));
    match kind {
        "ignore_param" if query.starts_with("zqk=") => plain.to_owned(),
        "sort_params" if query.contains('&') => {
            let mut params: Vec<_> = query.split('&').collect();
            params.sort_unstable();
            format!("{plain}?{}", params.join("&"))
        }
        "lifetime" if path.contains("-bare-for") => format!("{}9999s", path.trim_end_matches('s')),
        "uncacheable" => path.replace("-nostore", "-for9999s"),
        _ => path.to_owned(),
    }
}

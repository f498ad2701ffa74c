//! Sends a list of requests through a real proxy, alone or steered.
//!
//! Requests are paced, since a proxy's own eviction runs on a timer and would fall behind.

use std::time::Duration;

use super::{
    support::{
        eventually,
        proxy::{Kind, Proxy, files},
        service::Service,
        site,
    },
    *,
};

pub const PER_SECOND: u32 = 1000;
/// Squid evicts once a second and stores nothing while it is full, which in a fast replay would act as a
/// filter that it does not have in production. nginx's cache manager sleeps for ten seconds.
pub const HASTE: u32 = 30;
const EAGER_MANAGER: &str = "manager_sleep=1ms manager_files=10000";

#[derive(Clone, Copy, PartialEq)]
pub enum Evicting {
    /// By the proxy's own policy.
    Alone(&'static str),
    /// By evictd, with this objective.
    Steered(&'static str),
}

/// How a site has its proxy, where that is not as `--print-config` has a new one.
#[derive(Clone, Copy, PartialEq)]
pub enum Layout {
    Printed,
    PurgeModule,
    TwoWorkers,
    /// With this `slot-size`.
    Rock(u32),
}

#[derive(Clone, Copy)]
pub struct Setup {
    pub layout: Layout,
    pub kind: Kind,
    pub evicting: Evicting,
    /// Squid's `cache_dir`, nginx's `max_size` or Varnish's storage.
    pub store_mib: u64,
    /// More lines for the proxy's configuration.
    pub lines: &'static str,
}

pub struct Driven {
    pub proxy: Proxy,
    pub service: Service,
    /// Sampled from the proxy itself.
    pub mean_held_bytes: f64,
    /// What evictd was to fill, and the objects that the proxy evicted all the same.
    pub mean_budget_bytes: f64,
    pub proxy_evictions: f64,
    pub failed_requests: f64,
}

/// Runs a proxy's clock [`HASTE`] times as fast.
pub fn hasten(command: &mut std::process::Command, kind: Kind) {
    let library = glob::glob("/usr/lib/*/faketime/libfaketimeMT.so.1").unwrap().flatten().next();
    command.env("LD_PRELOAD", library.expect("Debian's faketime is needed"));
    command.env("FAKETIME", format!("+0 x{HASTE}"));
    if kind == Kind::Nginx {
        command.args(["-g", "env FAKETIME;"]);
    }
}

impl Setup {
    pub fn name(&self) -> String {
        let proxy = match self.layout {
            Layout::Printed => format!("{:?}", self.kind),
            Layout::PurgeModule => "Nginx and its purge module".into(),
            Layout::TwoWorkers => "Squid, two workers,".into(),
            Layout::Rock(slot_bytes) => format!("Squid, rock of {} KiB slots,", slot_bytes >> 10),
        };
        match self.evicting {
            Evicting::Alone(policy) => format!("{proxy} alone, {policy}"),
            Evicting::Steered(objective) => format!("{proxy} with evictd, {objective}"),
        }
    }

    pub fn is_hastened(&self) -> bool {
        let has_timer = self.kind != Kind::Varnish && !matches!(self.layout, Layout::Rock(_));
        has_timer && matches!(self.evicting, Evicting::Alone(_))
    }

    pub fn start(&self) -> Proxy {
        let mut command = self.kind.command();
        if self.is_hastened() {
            hasten(&mut command, self.kind);
        }
        if let Some(lines) = self.site() {
            let proxy = site::start_with(command, self.kind, self.store_mib << 20, &lines);
            if matches!(self.evicting, Evicting::Steered(_)) {
                site::follow_guide(&proxy, &Service::start(""), false);
            }
            return proxy;
        }
        let edit = |printed: String| {
            let lines = printed.lines().map(|line| self.edit(line));
            lines.chain([self.lines.into(), String::new()]).collect::<Vec<_>>().join("\n")
        };
        Proxy::start_with(command, self.kind, self.store_mib << 20, edit)
    }

    fn site(&self) -> Option<String> {
        let (mib, squid) =
            (self.store_mib, "cache_mem 0\nmaximum_object_size 8 MB\naccess_log none");
        let (lines, manager) = (self.lines, if self.is_hastened() { EAGER_MANAGER } else { "" });
        Some(match self.layout {
            Layout::Printed => return None,
            Layout::PurgeModule => format!(
                "proxy_cache_path @DIR@/cache levels=1 keys_zone=site:16m inactive=30d max_size={mib}m {manager};\n{lines}\n\
                 upstream origin {{ server 127.0.0.1:@ORIGIN@; keepalive 8; }}\n\
                 server {{ listen 127.0.0.1:@PORT@; location / {{ proxy_cache site; proxy_cache_key $host$request_uri; \
                 proxy_pass http://origin; proxy_http_version 1.1; proxy_set_header Connection ''; }} }}"
            ),
            Layout::TwoWorkers => format!(
                "{squid}\nworkers 2\ncache_swap_low 98\ncache_swap_high 99\ncache_dir aufs @DIR@/cache${{process_number}} {} 16 256\n",
                mib / 2
            ),
            Layout::Rock(slot_bytes) => {
                format!("{squid}\ncache_dir rock @DIR@/cache {mib} slot-size={slot_bytes}\n")
            }
        })
    }

    fn edit(&self, line: &str) -> String {
        let mib = self.store_mib;
        match (line.split(' ').collect::<Vec<_>>().as_slice(), self.evicting) {
            (["cache_dir", kind, path, ..], Evicting::Alone(policy)) => {
                format!("cache_replacement_policy {policy}\ncache_dir {kind} {path} {mib} 16 256")
            }
            // The same Squid as the rival's, so its own policy is the fallback.
            (["cache_dir", kind, path, ..], Evicting::Steered(objective)) => {
                let policy = if objective == "bytes" { "LFUDA" } else { "GDSF" };
                format!(
                    "cache_replacement_policy heap {policy}\ncache_dir {kind} {path} {mib} 16 256"
                )
            }
            (["proxy_cache_path", ..], Evicting::Alone(_)) => line.replace(
                &format!("max_size={}m", 4 * mib),
                &format!("max_size={mib}m {EAGER_MANAGER}"),
            ),
            (["#", "", "", "-s", _, rest @ ..], evicting) => {
                // Varnish moves an object up its list once in two seconds, which is a whole stay here.
                let is_alone = matches!(evicting, Evicting::Alone(_));
                let exact_lru = if is_alone { "-p lru_interval=0 " } else { "" };
                format!("#   -s s0=malloc,{mib}m {exact_lru}{}", rest.join(" "))
            }
            _ => line.into(),
        }
    }

    /// Without its purge module, nginx's limit is only a backstop.
    pub fn adapter_flags(&self) -> Option<String> {
        let Evicting::Steered(objective) = self.evicting else { return None };
        let capacity = if (self.kind, self.layout) == (Kind::Nginx, Layout::Printed) {
            format!("{}MiB", self.store_mib)
        } else {
            "auto".into()
        };
        Some(format!("--objective {objective} --capacity {capacity}"))
    }

    pub fn drive(&self, proxy: Proxy, paths: &[String]) -> Driven {
        let service = Service::start("");
        let adapter = self
            .adapter_flags()
            .map(|flags| proxy.adapter(&service, &format!("{flags} --shadows false")));
        let figure = |name| adapter.as_ref().map_or(0.0, |adapter| adapter.metric(name, ""));
        let mut clients = if self.layout == Layout::TwoWorkers {
            one_for_each_worker(&proxy)
        } else {
            vec![Box::new(proxy.client()) as Client]
        };
        let (mut samples, mut failed_requests, start) = (Vec::new(), 0.0, Instant::now());
        for (n, path) in (0u32..).zip(paths) {
            let turn = n as usize % clients.len();
            failed_requests += f64::from(!matches!(clients[turn](path.as_bytes(), ""), Ok(200)));
            if n.is_multiple_of(4) {
                std::thread::sleep(
                    (Duration::from_secs(1) * n / PER_SECOND).saturating_sub(start.elapsed()),
                );
            }
            // An odd period, so as not to fall in step with a proxy's timer.
            if n > 10_000 && n.is_multiple_of(2370) {
                samples.push([proxy.stored_bytes() as f64, figure("budget_bytes")]);
            }
        }
        let [mean_held_bytes, mean_budget_bytes] =
            [0, 1].map(|at| mean(samples.iter().map(|both| both[at])));
        let proxy_evictions = figure("proxy_evictions_total");
        Driven {
            proxy,
            service,
            mean_held_bytes,
            mean_budget_bytes,
            proxy_evictions,
            failed_requests,
        }
    }
}

type Client = Box<dyn FnMut(&[u8], &str) -> std::io::Result<u16>>;

/// A connection stays with the worker that accepted it, and the kernel favours one of them.
fn one_for_each_worker(proxy: &Proxy) -> Vec<Client> {
    let stored = |worker| files(&proxy.folder.path().join(format!("cache{worker}"))).len();
    let mut clients = [None, None];
    for n in 0.. {
        let (mut client, before) = (proxy.client(), [1, 2].map(stored));
        client(format!("/1/which{n}").as_bytes(), "").unwrap();
        let worker = eventually(|| {
            (0..2).find(|&at| stored(at + 1) > before[at]).ok_or("no file yet".into())
        });
        clients[worker] = Some(Box::new(client) as Client);
        if clients.iter().all(Option::is_some) {
            break;
        }
    }
    clients.into_iter().flatten().collect()
}

/// Does the work for all at once, since each mostly waits.
pub fn together<T: Sync, R: Send>(items: &[T], work: impl Fn(&T) -> R + Sync) -> Vec<R> {
    std::thread::scope(|scope| {
        let threads: Vec<_> = items.iter().map(|item| scope.spawn(|| work(item))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

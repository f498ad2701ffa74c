//! Sends a list of requests through a real proxy, alone or steered.
//!
//! Requests are paced, since a proxy's own eviction runs on a timer and would fall behind.

use std::time::Duration;

use super::{
    support::{
        proxy::{Kind, Proxy},
        service::Service,
    },
    *,
};

const PER_SECOND: u32 = 1000;
/// Squid evicts once a second and stores nothing while it is full, which in a fast replay would act as a
/// filter that it does not have in production. nginx's cache manager sleeps for ten seconds.
pub const HASTE: u32 = 30;

#[derive(Clone, Copy, PartialEq)]
pub enum Evicting {
    /// By the proxy's own policy.
    Alone(&'static str),
    /// By evictd, with this objective.
    Steered(&'static str),
}

#[derive(Clone, Copy)]
pub struct Setup {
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
}

impl Setup {
    pub fn name(&self) -> String {
        match self.evicting {
            Evicting::Alone(policy) => format!("{:?} alone, {policy}", self.kind),
            Evicting::Steered(objective) => format!("{:?} with evictd, {objective}", self.kind),
        }
    }

    pub fn is_hastened(&self) -> bool {
        self.kind != Kind::Varnish && matches!(self.evicting, Evicting::Alone(_))
    }

    pub fn start(&self) -> Proxy {
        let mut command = self.kind.command().unwrap();
        if self.is_hastened() {
            let library =
                glob::glob("/usr/lib/*/faketime/libfaketimeMT.so.1").unwrap().flatten().next();
            command.env("LD_PRELOAD", library.expect("Debian's faketime is needed"));
            command.env("FAKETIME", format!("+0 x{HASTE}"));
            if self.kind == Kind::Nginx {
                command.args(["-g", "env FAKETIME;"]);
            }
        }
        let edit = |printed: String| {
            let lines = printed.lines().map(|line| self.edit(line));
            lines.chain([self.lines.into(), String::new()]).collect::<Vec<_>>().join("\n")
        };
        Proxy::start_with(command, self.kind, self.store_mib << 20, edit)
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
            (["proxy_cache_path", ..], Evicting::Alone(_)) => line
                .replace(';', &format!(" max_size={mib}m manager_sleep=1ms manager_files=10000;")),
            (["#", "", "", "-s", _, rest @ ..], _) => {
                format!("#   -s s0=malloc,{mib}m {}", rest.join(" "))
            }
            _ => line.into(),
        }
    }

    /// A steered nginx has no limit of its own to find.
    pub fn adapter_flags(&self) -> Option<String> {
        let Evicting::Steered(objective) = self.evicting else { return None };
        let capacity =
            if self.kind == Kind::Nginx { format!("{}MiB", self.store_mib) } else { "auto".into() };
        Some(format!("--objective {objective} --capacity {capacity}"))
    }

    pub fn drive(&self, proxy: Proxy, paths: &[String]) -> Driven {
        let service = Service::start("");
        let adapter = self
            .adapter_flags()
            .map(|flags| proxy.adapter(&service, &format!("{flags} --shadows false")));
        let figure = |name| adapter.as_ref().map_or(0.0, |adapter| adapter.metric(name, ""));
        let (mut client, mut samples, start) = (proxy.client(), Vec::new(), Instant::now());
        for (n, path) in (0u32..).zip(paths) {
            assert_eq!(client(path.as_bytes(), "").unwrap(), 200);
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
        Driven { proxy, service, mean_held_bytes, mean_budget_bytes, proxy_evictions }
    }
}

/// Does the work for all at once, since each mostly waits.
pub fn together<T: Sync, R: Send>(items: &[T], work: impl Fn(&T) -> R + Sync) -> Vec<R> {
    std::thread::scope(|scope| {
        let threads: Vec<_> = items.iter().map(|item| scope.spawn(|| work(item))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

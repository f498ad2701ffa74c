//! Debian's Squid, nginx and Varnish, configured by `--print-config`, in front of an origin.

use std::{
    fs, io,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    process::Command,
};

use super::{
    Run, eventually, evictd, free_port, http, open_folder,
    origin::{self, Origin},
    process::Process,
    service::{Service, TENANT},
    tool,
};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Kind {
    Squid,
    Nginx,
    Varnish,
}

impl Kind {
    /// `EVICTD_TEST_SQUID`, `EVICTD_TEST_NGINX` and `EVICTD_TEST_VARNISH` name other programs than this Debian's.
    pub fn command(self) -> Command {
        let variable = format!("EVICTD_TEST_{self:?}").to_uppercase();
        let usual = ["squid", "nginx", "varnishd"][self as usize];
        Command::new(tool(&std::env::var(variable).unwrap_or(usual.into())))
    }
}

pub struct Proxy {
    pub process: Process,
    pub kind: Kind,
    pub port: u16,
    pub origin: Origin,
    /// `adapt` and its arguments for this proxy.
    pub adapt: String,
    pub capacity_bytes: u64,
    pub command: Command,
    pub folder: tempfile::TempDir,
}

pub struct Adapter {
    pub process: Process,
    pub metrics_port: u16,
}

impl Adapter {
    pub fn start(command: &mut Command) -> Self {
        let mut process = Process::start(command);
        let line = process.wait_for("following the proxy");
        assert_eq!(line["tenant"], TENANT);
        let address = line["metrics_listen"].as_str().unwrap();
        Self { process, metrics_port: address.rsplit(':').next().unwrap().parse().unwrap() }
    }

    /// Waits for an alarm, which must have been logged too.
    pub fn raises(&self, kind: &str) {
        eventually(|| super::equal(kind, self.metric("alarm", kind), 1.0));
        assert!(self.process.log().contains("WARN"));
    }

    pub fn metric(&self, name: &str, labels: &str) -> f64 {
        http::metric(self.metrics_port, &format!("evictd_adapter_{name}"), labels)
            .unwrap_or(f64::NAN)
    }
}

/// The files under a folder, but for Squid's journal.
pub fn files(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    let paths = entries.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] });
    paths.filter(|path| !path.to_string_lossy().contains("swap.state")).collect()
}

/// A Squid that is killed leaves its shared memory behind.
impl Drop for Proxy {
    fn drop(&mut self) {
        self.process.kill();
        let segments = glob::glob(&format!("/dev/shm/test{}-*", self.port)).unwrap();
        segments.flatten().for_each(|path| _ = fs::remove_file(path));
    }
}

impl Proxy {
    /// `edit` may change the printed configuration.
    pub fn start(kind: Kind, capacity_bytes: u64, edit: impl Fn(String) -> String) -> Self {
        Self::start_with(kind.command(), kind, capacity_bytes, edit)
    }

    pub fn start_with(
        mut command: Command,
        kind: Kind,
        capacity_bytes: u64,
        edit: impl Fn(String) -> String,
    ) -> Self {
        let name = format!("{kind:?}").to_lowercase();
        let (folder, port, origin) = (open_folder(), free_port(), Origin::start());
        let (at, origin_port) = (folder.path().display(), origin.port);
        let files = format!("--access-log {at}/feed.log --cache-dir {at}/cache");
        let adapt = match kind {
            Kind::Squid => format!("--proxy 127.0.0.1:{port} --store-log {at}/store.log {files}"),
            Kind::Nginx => files,
            Kind::Varnish => format!("--proxy 127.0.0.1:{port} --instance {at}/varnish"),
        };
        let adapt = format!("adapt {name} {adapt}");
        let printed =
            evictd(&format!("{adapt} --capacity {capacity_bytes} --print-config")).succeeds();
        let printed = edit(printed).replace("@DIR@", &at.to_string());
        let text;
        let path = format!("{at}/proxy.conf");
        match kind {
            Kind::Squid => {
                text = format!(
                    "http_port 127.0.0.1:{port}\npid_filename {at}/pid\ncache_log {at}/cache.log\nnetdb_filename none\n\
                     pinger_enable off\ndns_nameservers 127.0.0.1\nvisible_hostname proxy.test\nshutdown_lifetime 0 seconds\n\
                     logfile_rotate 2\ncache_mem 0\nmaximum_object_size 8 MB\nmax_filedescriptors 1024\n{}\n\
                     http_access allow localhost\nhttp_access deny all\n",
                    printed.replace(" 16 256\n", " 4 16\n")
                );
                fs::write(&path, &text).unwrap();
                // Several workers need Squid's master process.
                command.args([
                    if text.contains("workers") { "--foreground" } else { "-N" },
                    "-n",
                    &format!("test{port}"),
                    "-f",
                    &path,
                ]);
                Command::new(command.get_program()).args(command.get_args()).arg("-z").succeeds();
            }
            Kind::Nginx => {
                let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
                    .map(|k| format!("{k}_temp_path {at}/{k};"));
                text = format!(
                    "daemon off; pid {at}/pid; error_log stderr; events {{}}\nhttp {{ {}\n{printed}\n\
                     proxy_cache evictd; proxy_cache_key $host$request_uri; access_log {at}/access.log;\n\
                     upstream origin {{ server 127.0.0.1:{origin_port}; keepalive 8; }}\n\
                     server {{ listen 127.0.0.1:{port}; location / {{ proxy_pass http://origin; proxy_http_version 1.1; \
                     proxy_set_header Connection ''; }} }} }}",
                    temporary.concat()
                );
                command.args(["-e", "stderr", "-c", &path]);
                // As in a zone that has been in use. A hit in a directory that is still unwatched is not seen.
                let levels = (0..4096).map(|n| format!("{at}/cache/{:x}/{:02x}", n >> 8, n & 255));
                if text.contains("levels=1:2") {
                    Command::new("sh")
                        .args(["-c", "umask 0; mkdir -p \"$@\"", "sh"])
                        .args(levels)
                        .succeeds();
                }
            }
            Kind::Varnish => {
                text = format!(
                    "vcl 4.1;\nbackend origin {{ .host = \"127.0.0.1\"; .port = \"{origin_port}\"; }}\n{printed}"
                );
                let flags = printed.lines().find_map(|line| line.strip_prefix("#   ")).unwrap();
                command.args(format!("-F -j none -T 127.0.0.1:0 -a 127.0.0.1:{port} -n {at}/varnish -f {path} {flags}").split(' '));
            }
        }
        fs::write(&path, text).unwrap();
        let mut process = Process::start(&mut command);
        process.wait_for_port(port);
        let proxy = Self { process, kind, port, origin, adapt, capacity_bytes, command, folder };
        proxy.wait_until_it_stores();
        proxy
    }

    /// Squid stores nothing until it has read its directory.
    pub fn wait_until_it_stores(&self) {
        if self.kind == Kind::Squid
            && ["cache/00", "cache1/00", "cache/rock"]
                .iter()
                .any(|store| self.folder.path().join(store).exists())
        {
            eventually(|| {
                let log =
                    fs::read_to_string(self.folder.path().join("cache.log")).unwrap_or_default();
                // Each of several workers starts in its own time.
                let has_workers = self.read("conf.d/site.conf").contains("workers");
                let latest = if has_workers {
                    &log
                } else {
                    log.rsplit("Starting Squid Cache").next().unwrap()
                };
                latest.contains("Completed Validation").then_some(()).ok_or(log.clone())
            });
        }
    }

    pub fn kill_and_restart(&mut self) {
        self.process.kill();
        let _ = fs::remove_file(self.folder.path().join("pid"));
        self.process =
            eventually(|| match std::net::TcpListener::bind(("127.0.0.1", self.port)).map(drop) {
                Ok(()) => Ok(Process::start(&mut self.command)),
                Err(error) => Err(error.to_string()),
            });
        self.process.wait_for_port(self.port);
        self.wait_until_it_stores();
    }

    /// `evictd adapt` for this proxy, with its capacity unless `arguments` give one.
    pub fn adapt(&self, service: &Service, arguments: &str) -> Command {
        let mut command = service.cli(&format!("{} {arguments}", self.adapt));
        command.env("EVICTD_CAPACITY", self.capacity_bytes.to_string());
        command
    }

    /// What a failing `--check` says.
    pub fn complaints(&self, service: &Service, arguments: &str) -> String {
        self.adapt(service, &format!("--check {arguments}")).fails()
    }

    pub fn read(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.folder.path().join(name)).unwrap_or_default()).into()
    }

    /// An adapter for the cache `proxy`.
    pub fn adapter_command(&self, service: &Service, arguments: &str) -> Command {
        self.adapt(service, &format!("--metrics-listen 127.0.0.1:0 --cache proxy {arguments}"))
    }

    /// Starts that, and waits until the service has its inventory.
    pub fn adapter(&self, service: &Service, arguments: &str) -> Adapter {
        let mut adapter = Adapter::start(&mut self.adapter_command(service, arguments));
        adapter.process.wait_for("synced");
        adapter
    }

    /// The key that the service knows a path by.
    pub fn key(&self, path: &[u8]) -> Vec<u8> {
        let site = if self.kind == Kind::Squid {
            format!("http://127.0.0.1:{}", self.origin.port)
        } else {
            "site.test".into()
        };
        [site.as_bytes(), path].concat()
    }

    /// A client, which takes a path and extra headers and gives the status. A wrong body is an error.
    pub fn client(&self) -> impl FnMut(&[u8], &str) -> io::Result<u16> + Send + use<> {
        let mut connection = http::Connection::new(self.port);
        let (prefix, host) = match self.kind {
            Kind::Squid => (self.key(b""), format!("127.0.0.1:{}", self.origin.port)),
            _ => (Vec::new(), "site.test".into()),
        };
        move |path, headers| {
            let (status, body) = connection.get(&[&prefix, path].concat(), &host, headers)?;
            let size = path
                .split(|&byte| byte == b'/')
                .nth(1)
                .and_then(|size| str::from_utf8(size).ok()?.parse().ok());
            match status != 200 || body == vec![origin::filler(path); size.unwrap_or(0)] {
                true => Ok(status),
                false => Err(io::ErrorKind::InvalidData.into()),
            }
        }
    }

    /// One request from `source`. Returns the status, and the head in lower case.
    pub fn send(&self, source: [u8; 4], method: &str, path: &str, headers: &str) -> (u16, String) {
        let key = String::from_utf8(self.key(path.as_bytes())).unwrap();
        let host = key.trim_start_matches("http://").split('/').next().unwrap();
        let target = if self.kind == Kind::Squid { &key } else { path };
        let request = format!(
            "{method} {target} HTTP/1.1\r\nHost: {host}\r\nConnection: close\r\n{headers}\r\n"
        );
        let head = http::send_from(source, self.port, &request).unwrap();
        (head[9..12].parse().unwrap(), head)
    }

    /// A number on one of Squid's manager pages.
    pub fn squid_figure(&self, page: &str, name: &str) -> f64 {
        let (_, text) = http::get(self.port, &format!("/squid-internal-mgr/{page}")).unwrap();
        let value = text
            .lines()
            .find_map(|line| line.strip_prefix(name))
            .unwrap_or_else(|| panic!("{text}"));
        value.split([' ', ':', '=', '\t']).find_map(|word| word.parse().ok()).unwrap()
    }

    pub fn varnish_counter(&self, name: &str) -> u64 {
        let mut command = Command::new("varnishstat");
        let line = command
            .arg("-n")
            .arg(self.folder.path().join("varnish"))
            .args(["-1", "-f", name])
            .succeeds();
        line.split_whitespace().nth(1).unwrap().parse().unwrap()
    }

    /// By the proxy's own count, or for nginx the file system's.
    pub fn stored_bytes(&self) -> u64 {
        let on_disk = |path: &PathBuf| {
            let file = path.metadata().ok().filter(|file| file.blocks() > 0);
            file.map_or(0, |file| file.len().next_multiple_of(file.blksize()))
        };
        match self.kind {
            // With several workers, Squid's total leaves stores out.
            Kind::Squid if self.read("conf.d/site.conf").contains("workers") => {
                let (_, page) = http::get(self.port, "/squid-internal-mgr/storedir").unwrap();
                // The shared memory cache has such a line too, before each process's stores.
                let sizes = page.split("Store Directory #").skip(1).filter_map(|store| {
                    store.lines().find_map(|line| line.strip_prefix("Current Size: "))
                });
                sizes
                    .map(|size| {
                        size.split(' ').next().unwrap().parse::<f64>().unwrap() as u64 * 1024
                    })
                    .sum()
            }
            Kind::Squid => self.squid_figure("storedir", "Current Store Swap Size") as u64 * 1024,
            Kind::Nginx => files(&self.folder.path().join("cache")).iter().map(on_disk).sum(),
            Kind::Varnish => {
                self.varnish_counter("SM?.s0.g_bytes")
                    + self.varnish_counter("SMA.Transient.g_bytes")
            }
        }
    }
}

//! Debian's Apache, caching an origin on disk.

use std::{fs, os::unix::fs::chown, path::PathBuf, process::Command};

use super::{
    free_port,
    http::Connection,
    open_folder,
    origin::{Origin, filler},
    process::Process,
    service::Service,
    tool,
};

/// `www-data`, as Debian numbers it.
const USER: u32 = 33;
const MODULES: [&str; 6] =
    ["mpm_event", "authz_core", "cache", "cache_disk", "proxy", "proxy_http"];

pub struct Apache {
    pub process: Process,
    pub origin: Origin,
    pub port: u16,
    pub folder: tempfile::TempDir,
}

impl Apache {
    /// Its store is laid out as Debian's is, unless `lines` say otherwise.
    pub fn start(lines: &str) -> Self {
        let folder = open_folder();
        let at = folder.path().display();
        let origin = Origin::start();
        let port = free_port();
        let load = |module| {
            format!("LoadModule {module}_module /usr/lib/apache2/modules/mod_{module}.so\n")
        };
        let config = format!(
            r#"{}ServerName apache.test
Listen 127.0.0.1:{port}
User #{USER}
Group #{USER}
PidFile {at}/apache.pid
ErrorLog {at}/error.log
CustomLog {at}/access.log "%h %l %u %t \"%r\" %>s %b \"%{{Referer}}i\" \"%{{User-Agent}}i\" \"%{{cache-status}}e\""
MaxKeepAliveRequests 0
CacheRoot {at}/cache
CacheDirLevels 2
CacheDirLength 1
CacheEnable disk /
ProxyPass / http://127.0.0.1:{}/
{lines}
"#,
            MODULES.map(load).concat(),
            origin.port
        );
        fs::write(folder.path().join("apache.conf"), config).unwrap();
        fs::create_dir(folder.path().join("cache")).unwrap();
        if rustix::process::geteuid().is_root() {
            chown(folder.path().join("cache"), Some(USER), Some(USER)).unwrap();
        }
        let mut command = Command::new(tool("apache2"));
        let mut process =
            Process::start(command.args(["-DFOREGROUND", "-f", &format!("{at}/apache.conf")]));
        process.wait_for_port(port);
        Self { process, origin, port, folder }
    }

    pub fn config(&self) -> PathBuf {
        self.folder.path().join("apache.conf")
    }

    pub fn store(&self) -> PathBuf {
        self.folder.path().join("cache")
    }

    /// It takes `/SIZE/NAME` and headers, and checks the reply's status and its body.
    pub fn client(&self) -> impl FnMut(&str, &str) + Send + use<> {
        let mut connection = Connection::new(self.port);
        move |path, headers| {
            let (status, body) = connection.get(path.as_bytes(), "site.test", headers).unwrap();
            let size: usize = path.split('/').nth(1).unwrap().parse().unwrap();
            assert_eq!((status, body.len()), (200, size), "{path}");
            assert!(body == vec![filler(path.as_bytes()); size], "{path} has another's body");
        }
    }

    /// Returns once the service has the inventory.
    pub fn adapter(&self, service: &Service, flags: &str) -> Process {
        let command = format!("adapt apache --apache-conf {} {flags}", self.config().display());
        let mut adapter = Process::start(&mut service.cli(&command));
        adapter.wait_for("synced");
        adapter
    }

    pub fn cleaner(&self, flags: &str) -> Command {
        let mut command = Command::new(tool("htcacheclean"));
        command.arg("-p").arg(self.store()).args(flags.split_whitespace());
        if rustix::process::geteuid().is_root() {
            command.arg(format!("-u#{USER}"));
        }
        command
    }
}

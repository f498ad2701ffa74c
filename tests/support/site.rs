//! A proxy as an operator has it: Debian's stock configuration, a site of its own, and no evictd.

use std::{fs, process::Command};

use rustix::process::Signal;

use super::{
    Run, eventually, free_port, open_folder,
    origin::Origin,
    process::Process,
    proxy::{Kind, Proxy},
    service::Service,
};

/// The site's own lines go in `conf.d/site.conf`, or at the end of the VCL. In them, `@DIR@`, `@PORT@`
/// and `@ORIGIN@` are filled in, and for Varnish a line `# varnishd FLAGS` adds flags.
pub fn start(kind: Kind, capacity_bytes: u64, site: &str) -> Proxy {
    start_with(kind.command(), kind, capacity_bytes, site)
}

/// Runs a command with a folder in place of `/var/log/squid`, if this user may mount.
fn with_squid_logs_in(folder: &str, command: &Command) -> Option<Command> {
    let mounted = || {
        let script = r#"mount --bind "$0" /var/log/squid && exec "$@""#;
        let mut unshare = Command::new("unshare");
        unshare.args(["--mount", "sh", "-c", script, folder]);
        unshare
    };
    mounted().arg("true").output().ok().filter(|output| output.status.success())?;
    let mut wrapped = mounted();
    wrapped.arg(command.get_program()).args(command.get_args());
    wrapped.envs(command.get_envs().filter_map(|(name, value)| Some((name, value?))));
    Some(wrapped)
}

pub fn start_with(mut command: Command, kind: Kind, capacity_bytes: u64, site: &str) -> Proxy {
    let (folder, port, origin) = (open_folder(), free_port(), Origin::start());
    let at = folder.path().display().to_string();
    let site = site
        .replace("@DIR@", &at)
        .replace("@PORT@", &port.to_string())
        .replace("@ORIGIN@", &origin.port.to_string());
    let (stock, conf) = (|path| fs::read_to_string(path).unwrap(), format!("{at}/proxy.conf"));
    fs::create_dir(format!("{at}/conf.d")).unwrap();
    let adapt = match kind {
        Kind::Squid => {
            let text = stock("/etc/squid/squid.conf")
                .replace("\nhttp_port 3128", &format!("\nhttp_port 127.0.0.1:{port}"))
                .replace("include /etc/squid", &format!("include {at}"))
                .replace("coredump_dir /var/spool/squid", "");
            let mut sandbox = format!(
                "pid_filename {at}/pid\ncache_log {at}/cache.log\nnetdb_filename none\npinger_enable off\n\
                 dns_nameservers 127.0.0.1\nvisible_hostname proxy.test\nshutdown_lifetime 0 seconds\nmax_filedescriptors 1024\n"
            );
            // Squid's default log lands in the test's folder, one way or the other.
            if !site.contains("access_log") {
                match with_squid_logs_in(&at, &command) {
                    Some(wrapped) => command = wrapped,
                    None => sandbox += &format!("access_log stdio:{at}/access.log\n"),
                }
            }
            fs::write(&conf, text + &sandbox).unwrap();
            // It sorts before evictd's lines, as an operator's edits to Debian's own file do.
            fs::write(
                format!("{at}/conf.d/debian.conf"),
                "acl lan src 127.0.0.2\nhttp_access allow lan\n",
            )
            .unwrap();
            fs::write(format!("{at}/conf.d/site.conf"), &site).unwrap();
            let mode = if site.contains("workers") { "--foreground" } else { "-N" };
            command.args([mode, "-n", &format!("test{port}"), "-f", &conf]);
            Command::new(command.get_program()).args(command.get_args()).arg("-z").succeeds();
            format!(
                "squid --proxy 127.0.0.1:{port} --access-log {at}/feed.log --store-log {at}/store.log"
            )
        }
        Kind::Nginx => {
            let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
                .map(|k| format!("{k}_temp_path {at}/{k};"));
            let own_modules = "include /etc/nginx/modules-enabled/*.conf;";
            let modules = std::env::var("EVICTD_TEST_PURGE_MODULE")
                .map_or(own_modules.into(), |path| format!("load_module {path};"));
            let text = stock("/etc/nginx/nginx.conf")
                .replace(own_modules, &modules)
                .replace("/run/nginx.pid", &format!("{at}/pid"))
                .replace("/var/log/nginx", &at)
                .replace("/etc/nginx/conf.d", &format!("{at}/conf.d"))
                .replace("include /etc/nginx/sites-enabled/*;", &temporary.concat());
            fs::write(&conf, text + "daemon off;").unwrap();
            fs::write(format!("{at}/conf.d/site.conf"), &site).unwrap();
            command.args(["-e", &format!("{at}/error.log"), "-c", &conf]);
            format!("nginx --cache-dir {at}/cache")
        }
        Kind::Varnish => {
            let include = format!("include \"{at}/conf.d/evictd.conf\";\nsub vcl_recv");
            let text = stock("/etc/varnish/default.vcl")
                .replace("\"8080\"", &format!("\"{}\"", origin.port));
            fs::write(format!("{at}/conf.d/evictd.conf"), "").unwrap();
            fs::write(&conf, text.replacen("sub vcl_recv", &include, 1) + &site).unwrap();
            let flags = site
                .lines()
                .find_map(|line| line.strip_prefix("# varnishd "))
                .unwrap_or("-s malloc,64m");
            command.args(format!("-F -j none -T 127.0.0.1:0 -a 127.0.0.1:{port} -n {at}/varnish -f {conf} {flags}").split(' '));
            format!("varnish --proxy 127.0.0.1:{port} --instance {at}/varnish")
        }
    };
    let mut process = Process::start(&mut command);
    process.wait_for_port(port);
    let proxy = Proxy {
        process,
        kind,
        port,
        origin,
        adapt: format!("adapt {adapt}"),
        capacity_bytes,
        command,
        folder,
    };
    proxy.wait_until_it_stores();
    proxy
}

/// Applies a diff of `advise`'s as it says to, and restarts the proxy.
pub fn apply_patch(proxy: &mut Proxy, diff: &str) {
    let folder = proxy.folder.path();
    let mut diff = diff.to_owned();
    // Squid's user may not be able to reach the helper where it was built.
    if let Some(program) =
        diff.split("store_id_program ").nth(1).and_then(|rest| rest.split(' ').next())
    {
        fs::copy(env!("CARGO_BIN_EXE_evictd"), folder.join("evictd")).unwrap();
        diff = diff.replace(program, folder.join("evictd").to_str().unwrap());
    }
    fs::write(folder.join("advice.patch"), diff).unwrap();
    Command::new("patch")
        .args(["-p0", "-d", "/", "-i"])
        .arg(folder.join("advice.patch"))
        .succeeds();
    proxy.kill_and_restart();
}

pub fn varnishadm(proxy: &Proxy, words: &str) -> String {
    let mut command = Command::new("varnishadm");
    command.arg("-n").arg(proxy.folder.path().join("varnish")).args(words.split(' ')).succeeds()
}

/// Returns once the workers that have the old configuration have ended.
pub fn reload_nginx(proxy: &Proxy) {
    let master = proxy.process.pid().as_raw_nonzero();
    let children = || fs::read_to_string(format!("/proc/{master}/task/{master}/children")).unwrap();
    let is_worker = |pid: &&str| {
        fs::read_to_string(format!("/proc/{pid}/cmdline")).is_ok_and(|line| line.contains("worker"))
    };
    let old = eventually(|| {
        let all = children();
        all.split_whitespace().any(|pid| is_worker(&pid)).then_some(all).ok_or("no workers".into())
    });
    proxy.process.signal(Signal::HUP);
    eventually(|| {
        let has_ended = !old.split_whitespace().any(|pid| is_worker(&pid));
        has_ended.then_some(()).ok_or(proxy.read("error.log"))
    });
}

/// Does what the proxy's guide says, short of starting the adapter.
pub fn follow_guide(proxy: &Proxy, service: &Service, observes: bool) {
    follow_guide_with(proxy, service, if observes { "--observe" } else { "" });
}

pub fn follow_guide_with(proxy: &Proxy, service: &Service, flags: &str) {
    let observes = flags.contains("--observe");
    let print = || proxy.adapt(service, &format!("--print-config {flags}")).succeeds();
    let file = proxy.folder.path().join("conf.d/evictd.conf");
    match proxy.kind {
        Kind::Nginx if observes => {}
        Kind::Nginx => {
            fs::write(file, print()).unwrap();
            reload_nginx(proxy);
        }
        Kind::Squid => {
            let starts = || proxy.read("cache.log").matches("Accepting").count();
            let before = starts();
            fs::write(file, print()).unwrap();
            proxy.process.signal(Signal::HUP);
            eventually(|| (starts() > before).then_some(()).ok_or(proxy.read("cache.log")));
            let has = |log: &str| proxy.folder.path().join(log).exists();
            eventually(|| {
                super::equal(
                    "logs",
                    has("feed.log") || has("feed-1.log") && has("feed-2.log"),
                    true,
                )
            });
            if !observes && has("feed-1.log") {
                let refusals = || proxy.adapt(service, "--check").output().unwrap().stdout;
                eventually(|| {
                    super::equal(
                        "ports",
                        String::from_utf8_lossy(&refusals()).contains("cannot reach"),
                        false,
                    )
                });
            }
        }
        Kind::Varnish => {
            varnishadm(proxy, "param.set vsl_mask +ExpKill,+Hash");
            varnishadm(proxy, "param.set vsl_reclen 4084b");
            if !observes {
                fs::write(file, print()).unwrap();
                varnishadm(
                    proxy,
                    &format!("vcl.load steered {}/proxy.conf", proxy.folder.path().display()),
                );
                varnishadm(proxy, "param.set nuke_limit 10000");
                varnishadm(proxy, "vcl.use steered");
            }
        }
    }
}

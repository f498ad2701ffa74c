//! `evictd run` beside a proxy as an operator has it.

use std::{collections::BTreeMap, fs, path::PathBuf, process::Command};

use super::{
    evictd,
    proxy::{Kind, Proxy, files},
    service::{Service, TENANT},
    site,
};

const NGINX: &str = "proxy_cache_path @DIR@/cache levels=1 keys_zone=site:1m max_size=@MIB@m;\n\
    upstream origin { server 127.0.0.1:@ORIGIN@; keepalive 8; }\n\
    server {\n    listen 127.0.0.1:@PORT@;\n    access_log @DIR@/site.log;\n    location / {\n        \
    proxy_cache site; proxy_pass http://origin; proxy_http_version 1.1; proxy_set_header Connection '';\n    }\n}\n";
const SQUID: &str =
    "cache_dir aufs @DIR@/cache @MIB@ 4 16\ncache_mem 0\naccess_log stdio:@DIR@/access.log\n";
const VARNISH: &str = "# varnishd -s malloc,@MIB@m\n";

/// Its site has a store of this size, and is otherwise as it comes.
pub fn stock_proxy(kind: Kind, mib: u64) -> Proxy {
    let site = [SQUID, NGINX, VARNISH][kind as usize].replace("@MIB@", &mib.to_string());
    site::start(kind, mib << 20, &site)
}

fn command(proxy: &Proxy, arguments: &str) -> Command {
    let at = proxy.folder.path().display();
    let mut command = evictd(&format!("{arguments} --data-dir {at}/state"));
    command.env("EVICTD_TENANT", TENANT);
    command
}

pub fn run(proxy: &Proxy, flags: &str) -> Command {
    let at = proxy.folder.path().display();
    command(
        proxy,
        &format!(
            "run --config {at}/proxy.conf --listen 127.0.0.1:0 --metrics-listen 127.0.0.1:0 {flags}"
        ),
    )
}

/// It finds the proxy by the data directory.
pub fn undo(proxy: &Proxy) -> Command {
    command(proxy, "undo")
}

/// Returns once the service has the inventory.
pub fn start(proxy: &Proxy, flags: &str) -> Service {
    let mut service = Service::run(&mut run(proxy, flags));
    service.process.wait_for("synced");
    service
}

/// All that is configuration in the proxy's folder, or that evictd may leave there.
pub fn configuration(proxy: &Proxy) -> BTreeMap<PathBuf, String> {
    let folder = proxy.folder.path();
    let is_wanted = |path: &PathBuf| {
        let name = path.file_name().unwrap().to_string_lossy();
        [Some(folder), Some(&folder.join("conf.d"))].contains(&path.parent())
            && (name.ends_with(".conf") || name.contains("evictd"))
    };
    let read = |path: PathBuf| (path.clone(), fs::read_to_string(path).unwrap());
    files(folder).into_iter().filter(is_wanted).map(read).collect()
}

pub fn edit(proxy: &Proxy, file: &str, old: &str, new: &str) {
    let text = proxy.read(file);
    assert!(text.contains(old), "{old} is not in {text}");
    fs::write(proxy.folder.path().join(file), text.replacen(old, new, 1)).unwrap();
}

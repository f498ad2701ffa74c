//! An adapter that starts again takes the keys from the service, and reads few files before it steers.

use std::fs;

use crate::{
    BUDGET, agree,
    support::{
        Run,
        apache::Apache,
        equal, eventually,
        folder::Folder,
        process::Process,
        proxy::{Kind, Proxy, files},
        service::Service,
    },
};

const PLAIN_OBJECTS: u64 = 20;

fn plain_paths() -> impl Iterator<Item = String> {
    (0..PLAIN_OBJECTS).map(|n| format!("/{}/plain{}", 5000 + n, ["", "?a=b"][n as usize % 2]))
}

#[track_caller]
fn has_left_the_plain_ones_unread(adapter: &mut Process) {
    assert_eq!(adapter.wait_for("listed")["unread"], PLAIN_OBJECTS);
}

fn a_proxy_s_files_are_known_by_name(kind: Kind) {
    let proxy = Proxy::start(kind, BUDGET, |config| config);
    let service = Service::start("");
    let mut adapter = proxy.adapter(&service, "--policy lru");
    let mut client = proxy.client();
    for path in plain_paths() {
        client(path.as_bytes(), "").unwrap();
    }
    for language in ["en", "fr"] {
        client(b"/20000/vary", &format!("Accept-Language: {language}\r\n")).unwrap();
    }
    eventually(|| equal("residents", agree(&proxy, &service).len() as u64, PLAIN_OBJECTS + 1));
    adapter.process.terminate();
    client(b"/7000/stored-meanwhile", "").unwrap();

    let mut adapter = proxy.adapter(&service, "--policy lru");

    has_left_the_plain_ones_unread(&mut adapter.process);
    for n in 0..40 {
        client(format!("/100000/big{n}").as_bytes(), "").unwrap();
    }
    let is_big = |key: &Vec<u8>| key.starts_with(&proxy.key(b"/100000/big"));
    eventually(|| {
        equal("only new ones are left", agree(&proxy, &service).iter().all(is_big), true)
    });
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn nginx() {
    a_proxy_s_files_are_known_by_name(Kind::Nginx);
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn squid() {
    a_proxy_s_files_are_known_by_name(Kind::Squid);
}

#[test]
#[ignore = "needs other programs; tests/run runs it"]
fn apache() {
    let apache = Apache::start("");
    let service = Service::start("");
    let mut client = apache.client();
    for path in plain_paths() {
        client(&path, "");
    }
    for language in ["en", "fr"] {
        client("/20000/vary", &format!("Accept-Language: {language}\r\n"));
    }
    let mut adapter = apache.adapter(&service, "--capacity 8MiB");
    let cache = service.cache("default");
    let residents = eventually(|| {
        let residents = cache.residents()?;
        equal("residents", residents.len() as u64, PLAIN_OBJECTS + 1).map(|()| residents)
    });
    adapter.terminate();

    let mut adapter = apache.adapter(&service, "--capacity 8MiB");

    has_left_the_plain_ones_unread(&mut adapter);
    assert!(cache.residents().unwrap().keys().eq(residents.keys()));
    service.cli("cache evict --prefix http://site.test/").succeeds();
    assert_eq!(files(&apache.store()), Vec::<std::path::PathBuf>::new());
}

#[test]
fn a_file_that_has_grown_meanwhile_is_measured_soon() {
    let folder = Folder::tagged();
    let file = |n: u64| folder.path.join(n.to_string());
    for n in 0..=PLAIN_OBJECTS {
        fs::write(file(n), "small").unwrap();
    }
    let service = Service::start("");
    let adapt = format!("adapt dir --capacity 8MiB --cache-dir {}", folder.path.display());
    Process::start(&mut service.cli(&adapt)).wait_for("synced");
    fs::write(file(0), [1; 50_000]).unwrap();
    fs::remove_file(file(1)).unwrap();

    let mut adapter = Process::start(&mut service.cli(&adapt));

    has_left_the_plain_ones_unread(&mut adapter);
    eventually(|| {
        let residents = service.cache("default").residents()?;
        equal("residents", residents.len() as u64, PLAIN_OBJECTS)?;
        equal("size", residents[&b"/0"[..]], 50_000)
    });
}

//! A plain directory as a cache.

use std::{
    fs,
    io::Write,
    os::unix::fs::symlink,
    process::{Command, Stdio},
    time::Duration,
};

use crate::support::{
    Run, equal, eventually, evictd,
    folder::{Folder, walk},
    process::Process,
    service::{Service, TENANT},
};

const KIB: u64 = 1024;
const SMALL: &str = "--capacity 1MiB --policy lru --min-age 0s";

#[track_caller]
fn counts(service: &Service, requests: u64, hits: u64) {
    eventually(|| {
        let stats = service.cache("default").stats();
        equal("requests and hits", [stats.requests, stats.hits], [requests, hits])
    });
}

#[track_caller]
fn holds(service: &Service, keys: &[&str]) {
    eventually(|| {
        let held: Vec<_> = service.cache("default").residents()?.into_keys().collect();
        equal("residents", held, keys.iter().map(|key| key.as_bytes().to_vec().into()).collect())
    });
}

/// Stores enough to push everything else out of a small cache.
fn flood(folder: &Folder) {
    for n in 0..30 {
        folder.put(format!("flood{n}"), 100 * KIB);
    }
    eventually(|| equal("the first is there", folder.has("flood0"), false));
}

#[test]
fn each_way_of_storing_is_one_miss_and_each_open_a_hit() {
    let folder = Folder::tagged();
    let service = Service::start("");
    let _adapter = folder.adapter(&service, "--capacity 1GiB");
    fs::write(folder.at("plain"), "text").unwrap();
    folder.put("a/b/renamed", 5000);
    let mut slow = fs::File::create(folder.at("slow.part")).unwrap();
    slow.write_all(b"start").unwrap();
    std::thread::sleep(Duration::from_millis(300));
    fs::rename(folder.at("slow.part"), folder.at("slow")).unwrap();
    drop(slow);
    fs::write(folder.around.path().join("outside"), "text").unwrap();
    fs::hard_link(folder.around.path().join("outside"), folder.at("linked")).unwrap();
    holds(&service, &["/a/b/renamed", "/linked", "/plain", "/slow"]);
    counts(&service, 4, 0);

    (0..5).for_each(|_| drop(fs::read(folder.at("a/b/renamed")).unwrap()));
    fs::File::options().read(true).write(true).open(folder.at("slow")).unwrap();
    counts(&service, 10, 6);
    fs::write(folder.at("plain"), "new").unwrap();
    counts(&service, 11, 6);
    fs::rename(folder.at("a"), folder.at("c")).unwrap();
    fs::remove_file(folder.at("linked")).unwrap();
    holds(&service, &["/c/b/renamed", "/plain", "/slow"]);
    counts(&service, 11, 6);
    assert_eq!(service.cli("cache misses").json()["causes"][0]["cause"], "first_request");

    service.cli("cache evict --prefix /c/").succeeds();
    assert!(!folder.has("c/b/renamed") && folder.has("plain"));
}

#[test]
fn nothing_is_deleted_without_a_tag_and_a_claim_asks_first() {
    let folder = Folder::untagged();
    (0..20).for_each(|n| folder.put(format!("file{n}"), 100 * KIB));
    let service = Service::start("");
    let adapt = |flags: &str| folder.adapt(&service, &format!("{SMALL} {flags}"));
    assert!(adapt("").fails().contains("holds no CACHEDIR.TAG"));
    let asked = adapt("--claim").stdin(Stdio::null()).fails();
    assert!(asked.contains("in 20 objects") && asked.contains("would be deleted now"), "{asked}");
    drop(folder.adapter(&service, &format!("{SMALL} --observe --cache watched")));
    assert_eq!(walk(&folder.path).len(), 20);
    fs::write(folder.at("CACHEDIR.TAG"), "").unwrap();
    assert!(adapt("").fails().contains("does not begin with"));
    fs::remove_file(folder.at("CACHEDIR.TAG")).unwrap();

    let mut home = adapt("--claim --yes");
    assert!(home.env("HOME", &folder.path).fails().contains("more than a cache"));
    let adapter = folder.adapter(&service, &format!("{SMALL} --claim --yes"));
    eventually(|| equal("fits", folder.bytes() <= 1100 * KIB, true));

    fs::remove_file(folder.at("CACHEDIR.TAG")).unwrap();
    let before = walk(&folder.path).len();
    (0..10).for_each(|n| folder.put(format!("later{n}"), 100 * KIB));
    eventually(|| equal("has said so", adapter.log().contains("holds no CACHEDIR.TAG"), true));
    assert_eq!(walk(&folder.path).len(), before + 10);
}

#[test]
fn odd_names_and_emptied_folders_go_and_links_writers_and_exclusions_stay() {
    let folder = Folder::tagged();
    let outside = folder.around.path().join("outside");
    fs::create_dir(&outside).unwrap();
    fs::write(outside.join("precious"), vec![0; 2 << 20]).unwrap();
    symlink(&outside, folder.at("to-folder")).unwrap();
    symlink(outside.join("precious"), folder.at("to-file")).unwrap();
    let odd: &[u8] = b"deep/er/\xFF\n *?-";
    folder.put(odd, KIB);
    folder.put("keep/index.db", 2 << 20);
    folder.put("open", KIB);
    let writer = fs::File::options().append(true).open(folder.at("open")).unwrap();
    let service = Service::start("");
    let _adapter = folder.adapter(&service, &format!("{SMALL} --exclude *.db"));
    flood(&folder);
    eventually(|| equal("is there", folder.has("deep"), false));
    for name in
        ["to-folder/precious", "to-file", "keep/index.db", "open", "CACHEDIR.TAG", "flood29"]
    {
        assert!(folder.has(name), "{name}");
    }
    drop(writer);
    eventually(|| {
        flood(&folder);
        equal("is there", folder.has("open"), false)
    });
}

#[test]
fn a_new_file_is_spared_though_it_is_larger_than_the_cache() {
    let folder = Folder::tagged();
    let service = Service::start("");
    let _adapter = folder.adapter(&service, "--capacity 1MiB");
    let began = std::time::Instant::now();
    folder.put("large", 3 << 20);
    eventually(|| equal("is there", folder.has("large"), false));
    assert!(began.elapsed() > Duration::from_millis(1900));
}

#[test]
fn hard_links_count_once_and_holes_not_at_all() {
    let folder = Folder::tagged();
    folder.put("first", 400 * KIB);
    fs::hard_link(folder.at("first"), folder.at("second")).unwrap();
    fs::File::create(folder.at("sparse")).unwrap().set_len(1 << 30).unwrap();
    let service = Service::start("");
    let _adapter = folder.adapter(&service, SMALL);
    let is_counted_once = |names: usize| {
        eventually(|| {
            let info = service.cache("default").info().unwrap();
            equal("objects", info.objects as usize, names)?;
            equal(
                &format!("{} bytes", info.used_bytes),
                (400 * KIB..=420 * KIB).contains(&info.used_bytes),
                true,
            )
        });
    };
    fs::hard_link(folder.at("first"), folder.at("third")).unwrap();
    is_counted_once(4);
    fs::remove_file(folder.at("first")).unwrap();
    fs::remove_file(folder.at("second")).unwrap();
    is_counted_once(2);
}

#[test]
fn a_folder_is_one_object_and_goes_whole() {
    let folder = Folder::tagged();
    let service = Service::start("");
    let _adapter = folder.adapter(&service, &format!("{SMALL} --unit-depth 2 --exclude *.lock"));
    let parts = ["config", "weights/0", "weights/1"];
    for model in ["old", "locked", "used"] {
        parts.iter().for_each(|part| folder.put(format!("org/{model}/{part}"), 100 * KIB));
    }
    symlink("config", folder.at("org/old/link")).unwrap();
    folder.put("org/locked/a.lock", 1);
    holds(&service, &["/org/locked", "/org/old", "/org/used"]);
    for _ in 0..2 {
        parts
            .iter()
            .for_each(|part| drop(fs::read(folder.at(format!("org/used/{part}"))).unwrap()));
    }
    counts(&service, 5, 2);
    folder.put("org/new/all", 600 * KIB);
    holds(&service, &["/org/new", "/org/used"]);
    eventually(|| {
        equal("are there", [folder.has("org/old"), folder.has("org/locked/config")], [false; 2])
    });
    assert!(
        folder.has("org/locked/a.lock")
            && parts.iter().all(|part| folder.has(format!("org/used/{part}")))
    );
}

#[test]
fn the_adapter_evicts_with_no_service_and_run_needs_none() {
    let folder = Folder::tagged();
    let at = folder.path.display();
    let port = crate::support::free_port();
    let alone = Process::start(&mut evictd(&format!(
        "adapt dir --cache-dir {at} {SMALL} --server 127.0.0.1:{port}"
    )));
    flood(&folder);
    drop(alone);

    let run = |data_dir: &str| {
        let mut command = evictd(&format!(
            "run --dir {at} {SMALL} --listen 127.0.0.1:0 --metrics-listen 127.0.0.1:0 --data-dir {at}/{data_dir}"
        ));
        command.env("EVICTD_TENANT", TENANT);
        command
    };
    assert!(run("state").fails().contains("would be in the cache"));
    let mut service = Service::run(&mut run("../state"));
    service.process.wait_for("synced");
    flood(&folder);
    eventually(|| equal("fits", folder.bytes() <= 1100 * KIB, true));
    assert!(evictd("run --exclude a").fails().contains("--dir"));
}

/// Mounts are made in a namespace of the test's own.
#[test]
#[ignore = "needs root; tests/run runs it"]
fn another_file_system_is_left_alone_and_free_space_can_be_the_limit() {
    let folder = Folder::untagged();
    let script = r#"set -e; cd "$1"; mount -t tmpfs -o size=8m none cache; mkdir cache/mounted bound cache/bound
        mount -t tmpfs none cache/mounted; mount --bind bound cache/bound
        for name in mounted/a bound/a 1 2 3 4 5 6; do head -c 1M /dev/zero > cache/$name; done
        "$0" adapt dir --cache-dir cache --min-free 5MiB --min-age 0s --claim --yes --server "$2" &
        until [ "$(stat -f -c %a cache)" -ge 1270 ]; do sleep 0.1; done
        ls cache/mounted/a cache/bound/a cache/[1-6]; echo '{"message":"freed"}'; wait"#;
    let service = Service::start("");
    let mut command = Command::new("unshare");
    command.args(["--map-root-user", "--mount", "sh", "-c", script, crate::support::EVICTD]);
    Process::start(command.arg(folder.around.path()).arg(service.url())).wait_for("freed");
}

/// The limit is that of a user namespace of the test's own.
#[test]
#[ignore = "needs root; tests/run runs it"]
fn too_few_watches_are_named() {
    let folder = Folder::tagged();
    (0..8).for_each(|n| folder.put(format!("{n}/file"), 1));
    let service = Service::start("");
    let script = r#"echo "$3" > /proc/sys/user/max_inotify_watches
        exec "$0" adapt dir --cache-dir "$1" --capacity 1GiB --check --server "$2""#;
    let check = |watches: &str| {
        let mut command = Command::new("unshare");
        command.args(["--map-root-user", "sh", "-c", script, crate::support::EVICTD]);
        command.arg(&folder.path).args([&service.url(), watches]);
        command
    };
    check("100").succeeds();
    assert!(check("4").fails().contains("max_user_watches"));
}

//! What survives a restart, a crash and a damaged disk.

use std::{collections::BTreeMap, fs, path::Path, process::Command, time::Duration};

use rand::{RngExt, SeedableRng};
use tonic::Code;

use crate::{
    about, refused,
    support::{EVICTD, Run, equal, eventually, evictd, online_policies, service::*},
    workload,
};

fn start(folder: impl AsRef<Path>, more: &str) -> Service {
    Service::start(&format!("--data-dir {} {more}", folder.as_ref().display()))
}

#[test]
fn after_a_clean_restart_every_policy_goes_on_as_if_unbroken() {
    let (folder, events) = (tempfile::tempdir().unwrap(), workload(8000));
    let (mut broken, unbroken) = (start(&folder, ""), Service::start(""));
    let configure = |policy| {
        if policy == "learned" { config(policy, 4 << 20) } else { unshadowed(policy, 4 << 20) }
    };
    let view = |cache: Cache| (cache.info().unwrap(), cache.stats(), cache.residents().unwrap());
    for policy in online_policies() {
        broken.create(policy, configure(policy)).record_all(&events[..4000]);
        unbroken.create(policy, configure(policy)).record_all(&events);
    }
    let before: Vec<_> = online_policies().map(|policy| view(broken.cache(policy))).collect();
    assert!(broken.process.terminate().success());

    let restarted = start(&folder, "");
    for (policy, (info, stats, residents)) in online_policies().zip(before) {
        let (now, stats_now, residents_now) = view(restarted.cache(policy));
        assert!(
            (now.epoch, now.config, stats_now, residents_now)
                == (info.epoch, info.config, stats, residents),
            "{policy}"
        );
        restarted.cache(policy).record_all(&events[4000..]);
        assert_eq!(restarted.cache(policy).stats(), unbroken.cache(policy).stats(), "{policy}");
    }
    let curve = |cache: Cache| {
        call(cache.decisions().get_capacity_curve(about!(cache, GetCapacityCurveRequest {})))
            .unwrap()
    };
    assert_eq!(curve(restarted.cache("learned")), curve(unbroken.cache("learned")));
}

/// `EVICTD_TEST_KILLS=200` makes the long run.
#[test]
fn sigkill_loses_no_acknowledged_definition() {
    let kills = std::env::var("EVICTD_TEST_KILLS").map_or(12, |kills| kills.parse().unwrap());
    let (folder, events) = (tempfile::tempdir().unwrap(), workload(20_000));
    let mut random = rand_xoshiro::Xoshiro256PlusPlus::seed_from_u64(7);
    // By cache: the capacities that it may have. A change that was cut short may or may not have landed.
    let mut allowed: BTreeMap<String, Vec<Option<u64>>> =
        (0..8).map(|n| (format!("c{n}"), vec![None])).collect();
    let (mut last_epoch, mut during_snapshot) = (0, 0);
    for _ in 0..kills {
        let mut service = start(&folder, "--snapshot-interval 1ms");
        assert!(!service.process.log().contains("damaged"));
        for (name, allowed) in &mut allowed {
            let found =
                service.cache(name).info().ok().map(|info| info.config.unwrap().capacity_bytes);
            assert!(allowed.contains(&found), "{name} is {found:?}, not one of {allowed:?}");
            *allowed = vec![found];
        }
        let busy = service.create("busy", unshadowed("learned", 1 << 30));
        assert_ne!(std::mem::replace(&mut last_epoch, busy.info().unwrap().epoch), last_epoch);
        let (client, lifetime) =
            (service.client.clone(), Duration::from_millis(random.random_range(20..200)));
        let mut changes = rand_xoshiro::Xoshiro256PlusPlus::seed_from_u64(random.random());
        std::thread::scope(|scope| {
            scope.spawn(|| {
                events
                    .chunks(500)
                    .cycle()
                    .take(2000)
                    .try_for_each(|batch| busy.record(batch.to_vec()).map(drop))
            });
            scope.spawn(|| {
                for _ in 0..100_000 {
                    let (name, allowed) =
                        allowed.iter_mut().nth(changes.random_range(0..8)).unwrap();
                    let capacity = (allowed[0].is_none() || changes.random_bool(0.7))
                        .then(|| changes.random_range(1..1 << 30));
                    allowed.push(capacity);
                    let cache = Cache::new(&client, TENANT, name);
                    if capacity.map_or_else(
                        || cache.delete().is_err(),
                        |bytes| cache.put(config("lru", bytes)).is_err(),
                    ) {
                        return;
                    }
                    allowed.remove(0);
                }
            });
            std::thread::sleep(lifetime);
            service.process.kill();
        });
        let files = fs::read_dir(folder.path().join("caches").join(TENANT)).unwrap().flatten();
        let is_half_a_snapshot = |file: fs::DirEntry| {
            file.file_name().to_string_lossy().starts_with('.')
                && fs::read(file.path()).unwrap().starts_with(b"EVICTDSN")
        };
        during_snapshot += u32::from(files.into_iter().any(is_half_a_snapshot));
    }
    println!("{during_snapshot} of {kills} kills came during a snapshot");
    assert!(during_snapshot > 0);
}

fn two_saved_caches() -> (tempfile::TempDir, u64) {
    let folder = tempfile::tempdir().unwrap();
    let mut service = start(&folder, "");
    let epochs = ["a", "b"].map(|name| {
        service.create(name, config("lru", 100)).record([access("key", 10)]).unwrap().epoch
    });
    assert!(
        evictd(&format!(
            "serve --listen 127.0.0.1:0 --metrics-listen 127.0.0.1:0 --data-dir {}",
            folder.path().display()
        ))
        .fails()
        .contains("another evictd")
    );
    service.process.terminate();
    (folder, epochs[0])
}

fn edit(path: &Path, change: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let mut bytes = fs::read(path).unwrap();
    change(&mut bytes);
    fs::write(path, &bytes).unwrap();
    bytes
}

#[test]
fn a_damaged_file_is_set_aside_and_the_rest_load() {
    let (folder, epoch) = two_saved_caches();
    let files = folder.path().join("caches").join(TENANT);
    let damaged = edit(&files.join("a.snap"), |bytes| bytes[40] ^= 1);
    edit(&files.join("b.def"), Vec::clear);

    let service = start(&folder, "");

    assert!(service.process.log().contains("a.snap is damaged: its checksum is wrong"));
    assert_eq!(fs::read(files.join("a.snap.damaged-1")).unwrap(), damaged);
    let [a, b] = ["a", "b"].map(|name| service.cache(name).info().unwrap());
    assert!(a.objects == 0 && a.epoch != epoch && b.objects == 1);
}

#[test]
fn a_newer_format_is_refused_and_left_alone() {
    let (folder, _) = two_saved_caches();
    let path = folder.path().join("caches").join(TENANT).join("a.snap");
    let newer = edit(&path, |bytes| {
        bytes[8..16].copy_from_slice([99u32, !99].map(u32::to_le_bytes).as_flattened())
    });
    let error = evictd(&format!(
        "serve --listen 127.0.0.1:0 --metrics-listen 127.0.0.1:0 --data-dir {}",
        folder.path().display()
    ))
    .fails();
    assert!(error.contains("format version 99, from a newer evictd"), "{error}");
    assert!(fs::read(&path).unwrap() == newer && folder.path().join("clean").exists());
}

/// A limit on file size makes writes fail as a full disk does, and needs no privileges.
#[test]
fn a_snapshot_that_cannot_be_written_costs_no_earlier_state() {
    let (folder, epoch) = two_saved_caches();
    let script = "trap '' XFSZ; ulimit -f 200; exec \"$0\" serve --listen 127.0.0.1:0 --metrics-listen 127.0.0.1:0 --snapshot-interval 500ms --data-dir \"$1\"";
    let mut service =
        Service::run(Command::new("sh").args(["-c", script, EVICTD]).arg(folder.path()));
    service.cache("a").record((0..100).map(|n| access(format!("{n:016000}"), 1))).unwrap();
    eventually(|| {
        equal("failures", service.metric("evictd_snapshot_failures_total", "") > Some(0.0), true)
    });
    assert!(service.process.log().contains("File too large"));
    assert!(!service.process.terminate().success());

    let info = start(&folder, "").cache("a").info().unwrap();
    assert!(info.objects == 1 && info.epoch != epoch);
}

#[test]
fn a_definition_that_cannot_be_written_is_not_acknowledged() {
    let folder = tempfile::tempdir().unwrap();
    let service = start(&folder, "");
    fs::write(folder.path().join("caches").join(TENANT), "in the way").unwrap();
    refused(service.cache("c").put(config("", 1)), Code::Internal, "not made");
    refused(service.cache("c").info(), Code::NotFound, "");
}

#[test]
fn an_idle_cache_is_dropped_with_its_series_if_asked() {
    let service = Service::start("--drop-idle-after 2s");
    let (idle, busy) =
        (service.create("idle", config("", 1)), service.create("busy", config("", 1)));
    eventually(|| {
        busy.record([]).unwrap();
        equal("gone", idle.info().is_err(), true)
    });
    assert_eq!(
        ["idle", "busy"].map(|name| service.metric("evictd_objects", name)),
        [None, Some(0.0)]
    );
}

#[test]
fn on_a_full_disk_an_unchanged_cache_can_still_be_put_and_declared() {
    let folder = tempfile::tempdir().unwrap();
    let settings = folder.path().join("evictd.toml");
    fs::write(&settings, "[[caches]]\ntenant = 'shop'\ncache = 'c'\ncapacity = 100\n").unwrap();
    let arguments =
        format!("--data-dir {} --config {}", folder.path().display(), settings.display());
    Service::start(&arguments).process.terminate();

    let service = Service::start_after("ulimit -f 0", 0, &arguments);

    service.cache("c").put(config("", 100)).unwrap();
    assert!(service.cache("c").put(config("", 200)).unwrap_err().message().contains("not made"));
}

#[test]
fn a_deleted_definition_is_recovered_from_the_snapshot() {
    let (folder, epoch) = two_saved_caches();
    let path = folder.path().join("caches").join(TENANT).join("a.def");
    fs::remove_file(&path).unwrap();
    let service = start(&folder, "");
    let info = service.cache("a").info().unwrap();
    assert!(info.objects == 1 && info.epoch == epoch && path.exists());
    assert!(service.process.log().contains("the definition is missing"));
}

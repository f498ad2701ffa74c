//! Nobody's change to a cache undoes another's.

use evictd::{client::Session, proto::*};

use crate::support::{Run, process::Process, service::*};

#[test]
fn commands_that_run_at_once_each_keep_their_change() {
    let service = Service::start("");
    for round in 0..5 {
        let cache = service.create(&format!("c{round}"), config("lru", 1000));
        let changes = ["--policy gdsf", "--capacity 7", "--objective bytes", "--fleet edge"];
        let put = |change| service.cli(&format!("cache put --cache c{round} {change}"));
        let commands = changes.map(|change| Process::start(&mut put(change)));
        commands.into_iter().for_each(|mut command| assert!(command.ends().success()));
        let config = cache.info().unwrap().config.unwrap();
        assert_eq!(
            (&*config.policy, config.capacity_bytes, config.objective(), &*config.fleet),
            ("gdsf", 7, Objective::Bytes, "edge")
        );
    }
}

#[test]
fn an_application_keeps_the_operator_s_settings_and_takes_the_operator_s_evictions() {
    let service = Service::start("");
    service.cli("cache put --cache c --capacity 9 --objective bytes --group a:prefix=a").succeeds();
    let mut session = Session::new(&service.client, TENANT, "c", config("", 1000)).unwrap();
    session.push(access("a", 10));
    RUNTIME.block_on(session.flush(Vec::new)).unwrap();
    let config = service.cache("c").info().unwrap().config.unwrap();
    assert_eq!(
        (config.capacity_bytes, config.objective(), config.groups.len()),
        (1000, Objective::Bytes, 1)
    );

    service.cli("cache evict --cache c --key-prefix a --wait 100ms").output().unwrap();
    session.push(access("b", 10));
    assert_eq!(keys(&RUNTIME.block_on(session.flush(Vec::new)).unwrap().victims), ["a"]);
}

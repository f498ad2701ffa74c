//! The typed client, as an application would use it.

use std::collections::BTreeMap;

use bytes::Bytes;
use evictd::{
    client::{Client, Error, Session},
    proto::*,
};

use crate::{
    support::{eventually, free_port, service::*},
    workload,
};

/// An application that caches what it is told to.
pub struct Application {
    session: Session,
    pub held: BTreeMap<Bytes, u64>,
    unanswered: std::collections::VecDeque<Event>,
}

impl Application {
    pub fn new(client: &Client, tenant: &str) -> Self {
        let shadows = Some(ShadowConfig { disabled: true, ..Default::default() });
        let session =
            Session::new(client, tenant, "c", CacheConfig { shadows, ..config("gdsf", 1 << 20) })
                .unwrap();
        Self { session, held: BTreeMap::new(), unanswered: Default::default() }
    }

    pub fn request(&mut self, events: &[Event]) -> Result<(), Error> {
        events.iter().for_each(|event| self.session.push(event.clone()));
        self.unanswered.extend(events.iter().cloned());
        loop {
            let object = |(key, &size_bytes): (&Bytes, &u64)| Object {
                key: key.clone(),
                size_bytes,
                ..Default::default()
            };
            let answer =
                RUNTIME.block_on(self.session.flush(|| self.held.iter().map(object).collect()))?;
            for (decision, event) in
                answer.decisions().zip(self.unanswered.drain(..answer.decisions.len()))
            {
                match decision {
                    Decision::Hit => assert!(self.held.contains_key(&event.key)),
                    Decision::Store => _ = self.held.insert(event.key, event.size_bytes),
                    _ => {}
                }
            }
            assert!(answer.victims.iter().all(|victim| self.held.remove(&victim.key).is_some()));
            if self.session.pending() == 0 {
                return Ok(());
            }
        }
    }
}

#[test]
fn a_session_outlasts_a_crash_a_deletion_and_a_stale_snapshot() {
    let (folder, port, events) = (tempfile::tempdir().unwrap(), free_port(), workload(10_000));
    let start = || Service::start_on(port, &format!("--data-dir {}", folder.path().display()));
    let mut service = start();
    let mut application = Application::new(&service.client, TENANT);
    let mut parts = events.chunks(2500);
    application.request(parts.next().unwrap()).unwrap();

    // A clean restart: nothing is lost, and nothing is counted twice.
    service.process.terminate();
    assert!(
        application
            .request(parts.next().unwrap())
            .unwrap_err()
            .to_string()
            .contains("cannot talk to evictd")
    );
    service = start();
    eventually(|| application.request(&[]).map_err(|error| error.to_string()));
    assert_eq!(service.cache("c").stats().requests, 5000);

    // A crash: the snapshot is 2,500 requests old.
    service.process.kill();
    service = start();
    application.request(parts.next().unwrap()).unwrap();
    assert_eq!(service.cache("c").residents().unwrap(), application.held);

    service.cache("c").delete().unwrap();
    application.request(parts.next().unwrap()).unwrap();
    assert_eq!(service.cache("c").residents().unwrap(), application.held);
    assert_eq!(service.cache("c").stats().requests, 2500);
}

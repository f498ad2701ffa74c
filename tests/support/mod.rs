//! What the tests and benchmarks share: real processes, on loopback.

#![allow(dead_code, reason = "each test binary uses a part of this")]

pub mod advised;
pub mod apache;
pub mod folder;
pub mod http;
pub mod origin;
pub mod process;
pub mod proxy;
pub mod running;
pub mod service;
pub mod shop;
pub mod site;
pub mod stateful_set;
pub mod traps;

use std::{
    net::SocketAddr,
    path::{Path, PathBuf},
    process::{Command, Output},
    time::{Duration, Instant},
};

use evictd::internals::{Family, Job, Model, POLICIES, Score, Setup, Spool};
use socket2::{Domain, Socket, Type};

pub const EVICTD: &str = env!("CARGO_BIN_EXE_evictd");

pub fn repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// A file among the reference traces and logs, which are not part of the repository.
///
/// A test that calls this is marked `#[ignore]`, and its name ends in `_on_reference_data`.
pub fn shared(path: &str) -> PathBuf {
    let path = repository("../shared").join(path);
    assert!(path.exists(), "{} is absent", path.display());
    path
}

/// Finds a program that `tests/run` installs. A test that calls this is marked `#[ignore]`.
pub fn tool(name: &str) -> PathBuf {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let folders = [repository("target/venv/bin"), "/usr/sbin".into()]
        .into_iter()
        .chain(std::env::split_paths(&path));
    let found = folders.map(|folder| folder.join(name)).find(|path| path.exists());
    found.unwrap_or_else(|| panic!("{name} is not installed; tests/run installs it"))
}

/// The Python that has the packages in `tests/requirements.txt`.
pub fn python() -> PathBuf {
    tool(repository("target/venv/bin/python").to_str().unwrap())
}

/// Runs a log through a cache with no habits of its own.
pub fn simulate(spool: &Spool, job: &Job) -> Score {
    Model::fit(spool, Setup::stock(None)).unwrap().run(job, &|_| ()).unwrap()
}

pub fn online_policies() -> impl Iterator<Item = &'static str> {
    POLICIES.iter().filter(|spec| spec.family != Family::Yardstick).map(|spec| spec.name)
}

/// A port for a program that cannot pick its own. It is below the range that the kernel hands out.
pub fn free_port() -> u16 {
    static NEXT: std::sync::atomic::AtomicU32 = std::sync::atomic::AtomicU32::new(0);
    let next = || {
        20_100
            + (std::process::id() * 211 + NEXT.fetch_add(1, std::sync::atomic::Ordering::Relaxed))
                % 12_000
    };
    // It must not listen: a child that another test is starting would hold it, and pass for the program.
    let is_free = |&port: &u16| {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.set_reuse_address(true).unwrap();
        socket.bind(&SocketAddr::from(([127, 0, 0, 1], port)).into()).is_ok()
    };
    (0..1000).map(|_| next() as u16).find(is_free).unwrap()
}

/// A folder that a proxy can still use after it has dropped its privileges.
pub fn open_folder() -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    std::fs::set_permissions(&folder, std::os::unix::fs::PermissionsExt::from_mode(0o777)).unwrap();
    folder
}

/// Retries until `attempt` succeeds, and fails with its last complaint after a minute.
#[track_caller]
pub fn eventually<T>(mut attempt: impl FnMut() -> Result<T, String>) -> T {
    let start = Instant::now();
    loop {
        match attempt() {
            Ok(value) => return value,
            Err(complaint) => assert!(start.elapsed() < Duration::from_secs(60), "{complaint}"),
        }
        std::thread::sleep(Duration::from_millis(20));
    }
}

pub fn equal<T: PartialEq + std::fmt::Debug>(what: &str, left: T, right: T) -> Result<(), String> {
    if left == right { Ok(()) } else { Err(format!("{what}: {left:?} is not {right:?}")) }
}

/// `evictd` with these arguments, which are split at blanks.
pub fn evictd(arguments: &str) -> Command {
    let mut command = Command::new(EVICTD);
    command.args(arguments.split_whitespace());
    command
}

pub trait Run {
    /// Its standard output, once it has succeeded.
    fn succeeds(&mut self) -> String;
    /// Both of its outputs, once it has failed without a panic.
    fn fails(&mut self) -> String;
    fn json(&mut self) -> serde_json::Value;
}

fn both(output: &Output) -> String {
    String::from_utf8_lossy(&[&output.stdout[..], &output.stderr].concat()).into()
}

impl Run for Command {
    #[track_caller]
    fn succeeds(&mut self) -> String {
        let output = self.output().unwrap();
        assert!(output.status.success(), "{self:?}: {}", both(&output));
        String::from_utf8_lossy(&output.stdout).into()
    }

    #[track_caller]
    fn fails(&mut self) -> String {
        let output = self.output().unwrap();
        assert!(matches!(output.status.code(), Some(1 | 2)), "{self:?}: {}", both(&output));
        both(&output)
    }

    #[track_caller]
    fn json(&mut self) -> serde_json::Value {
        serde_json::from_str(&self.args(["--output", "json"]).succeeds()).unwrap()
    }
}

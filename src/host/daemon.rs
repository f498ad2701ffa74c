//! A running proxy's first process.

use std::{
    ffi::OsString,
    os::unix::{fs::MetadataExt, process::CommandExt},
    path::{Path, PathBuf},
    process::{Command, Stdio},
    time::{Duration, Instant},
};

use anyhow::{Context, bail, ensure};
use procfs::process::Status;
use rustix::process::{Pid, Signal, geteuid, kill_process};

use super::Account;
use crate::proxy::running::{self, Process};

/// Debian and most others number people from here. Those below, and `nobody`, run only what root has set up.
const FIRST_PERSON: u32 = 1000;
const NOBODY: u32 = 65_534;
/// Stops the process `$1`, and runs the further arguments. Squid would wait half a minute with its ports
/// closed, which a second signal cuts short. One shell does it all, so that it cannot be left half done.
const RESTART: &str = r#"pid=$1; shift
if [ "$1" = systemctl ]; then "$@"; set -- true; else kill -TERM "$pid"; fi
for pause in 0.2 0.3 0.5 1; do [ -e "/proc/$pid/exe" ] && sleep $pause; done
[ -e "/proc/$pid/exe" ] && kill -INT "$pid"
while [ -e "/proc/$pid/exe" ]; do sleep 0.1; done
exec "$@""#;

pub struct Daemon {
    pub process: Process,
    program: PathBuf,
    directory: PathBuf,
    environment: Vec<(OsString, OsString)>,
    /// The user and the group that started it.
    starter: (u32, u32),
    /// The unit of systemd that it is the main process of.
    unit: Option<String>,
    pub workers: Account,
}

/// Waits until something holds. Returns whether it did in time.
pub fn wait_until(limit: Duration, mut holds: impl FnMut() -> bool) -> bool {
    let start = Instant::now();
    while !holds() {
        if start.elapsed() > limit {
            return false;
        }
        std::thread::sleep(Duration::from_millis(50));
    }
    true
}

/// Runs a program to its end. Gives all that it has written, as the error if it has failed.
pub fn output_of(command: &mut Command) -> anyhow::Result<String> {
    let program = Path::new(command.get_program()).display().to_string();
    let output =
        command.stdin(Stdio::null()).output().with_context(|| format!("cannot run {program}"))?;
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    // Squid repeats each line that it reads.
    let said: Vec<_> = text.lines().filter(|line| !line.contains("| Processing")).collect();
    ensure!(
        output.status.success(),
        "{program} says:\n{}",
        said[said.len().saturating_sub(12)..].join("\n")
    );
    Ok(text)
}

fn children_of(pid: i32) -> impl Iterator<Item = Process> {
    running::processes().filter(move |other| other.facts.stat().is_ok_and(|stat| stat.ppid == pid))
}

fn unit_of(process: &Process) -> Option<String> {
    let groups = process.facts.cgroups().ok()?;
    let mut names = groups.0.iter().flat_map(|group| group.pathname.rsplit('/'));
    let unit = names.find(|name| name.ends_with(".service"))?;
    let main =
        output_of(Command::new("systemctl").args(["show", "--value", "-p", "MainPID", unit]))
            .ok()?;
    (main.trim() == process.facts.pid.to_string()).then(|| unit.into())
}

fn is_system_account(uid: u32) -> bool {
    uid < FIRST_PERSON || uid == NOBODY
}

/// Squid keeps root only as its saved user. So may a set-user-ID program, which root in a container cannot
/// tell from another, since it may not look at the programs of other users.
fn was_started_by_root(process: &Process, status: &Status) -> bool {
    let is_plain_program = process.facts.exe().is_ok() || is_system_account(status.ruid);
    status.ruid == 0 || status.suid == 0 && is_plain_program
}

impl Daemon {
    /// The oldest that can be trusted. Anyone can start a process under a proxy's name.
    pub fn among(mut processes: Vec<Process>, configuration: &Path) -> Option<Self> {
        let owner = configuration.metadata().ok().map(|facts| facts.uid());
        let is_trusted =
            |uid| is_system_account(uid) || uid == geteuid().as_raw() || owner == Some(uid);
        processes
            .sort_by_key(|process| process.facts.stat().map_or(u64::MAX, |stat| stat.starttime));
        processes.into_iter().filter_map(Self::of).find(|daemon| is_trusted(daemon.starter.0))
    }

    fn of(process: Process) -> Option<Self> {
        let status = process.facts.status().ok()?;
        let was_root = was_started_by_root(&process, &status);
        let mut children =
            children_of(process.facts.pid).filter_map(|child| child.facts.status().ok());
        let worker = children.find(|child| child.euid != 0).unwrap_or(status.clone());
        // A package that is upgraded replaces the program's file.
        let program = process
            .facts
            .exe()
            .ok()
            .map(|path| path.to_string_lossy().trim_end_matches(" (deleted)").into());
        let named = || {
            process
                .arguments
                .first()?
                .split(' ')
                .find(|word| word.starts_with('/'))
                .map(PathBuf::from)
        };
        Some(Self {
            program: program.or_else(named).unwrap_or_default(),
            directory: process.facts.cwd().unwrap_or("/".into()),
            environment: process.facts.environ().unwrap_or_default().into_iter().collect(),
            starter: if was_root { (0, 0) } else { (status.ruid, status.rgid) },
            unit: unit_of(&process),
            workers: Account { uid: worker.euid, gid: worker.egid, groups: worker.groups },
            process,
        })
    }

    pub fn children(&self) -> impl Iterator<Item = Process> {
        children_of(self.process.facts.pid)
    }

    pub fn is_alive(&self) -> bool {
        self.process.facts.is_alive()
    }

    /// Whether it or one of its workers has a port open.
    pub fn is_listening(&self) -> bool {
        let listeners = running::all_listeners();
        self.process.has_any(&listeners) || self.children().any(|child| child.has_any(&listeners))
    }

    /// A program, to be run with no more rights than the proxy was started with.
    fn as_starter(&self, program: &Path) -> Command {
        let mut command = Command::new(program);
        command.current_dir(&self.directory);
        if geteuid().is_root() {
            command.uid(self.starter.0).gid(self.starter.1);
        }
        command
    }

    /// The proxy's own program, with those of these flags that it was started with.
    pub fn command(&self, flags: &[&str]) -> Command {
        let mut command = self.as_starter(&self.program);
        for flag in flags {
            command.args(self.process.values_of(flag).flat_map(|value| [*flag, value]));
        }
        command
    }

    pub fn hang_up(&self) -> anyhow::Result<()> {
        let pid = Pid::from_raw(self.process.facts.pid).context("the proxy has no process id")?;
        kill_process(pid, Signal::HUP).context("cannot tell the proxy to reload; run as root")
    }

    /// Begins to start it anew as it was started, whether or not it is still running.
    pub fn restart(&self) -> anyhow::Result<()> {
        let pid = self.process.facts.pid;
        if pid == 1 {
            bail!("it is the first process of its container, which would end with it");
        }
        let mut command = self.as_starter("/bin/sh".as_ref());
        // With a process that has ended, its id may be another's by now.
        let stopped = if self.is_alive() { pid.to_string() } else { "none".into() };
        command.args(["-c", RESTART, "sh", &stopped]);
        match &self.unit {
            Some(unit) => command.args(["systemctl", "restart", "--no-block", unit]),
            None => command
                .arg(&self.program)
                .args(&self.process.arguments[1..])
                .env_clear()
                .envs(self.environment.iter().cloned()),
        };
        command.process_group(0).stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
        command.spawn().map(drop).context("cannot restart the proxy")
    }
}

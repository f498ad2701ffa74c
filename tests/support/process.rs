//! A child process that cannot outlive its test.

use std::{
    fs::File,
    net::TcpStream,
    os::unix::process::CommandExt,
    process::{Child, Command, ExitStatus, Stdio},
};

use rustix::process::{Pid, Signal, kill_process, kill_process_group};
use tempfile::NamedTempFile;

use super::eventually;

pub struct Process {
    child: Child,
    log: NamedTempFile,
}

impl Process {
    pub fn start(command: &mut Command) -> Self {
        let log = NamedTempFile::new().unwrap();
        let output = || File::options().append(true).open(log.path()).unwrap();
        let child =
            command.process_group(0).stdin(Stdio::null()).stdout(output()).stderr(output()).spawn();
        Self { child: child.unwrap(), log }
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(self.log.path()).unwrap()).into()
    }

    fn wait_until<T>(&mut self, what: &str, find: impl Fn(&Self) -> Option<T>) -> T {
        eventually(|| {
            assert!(self.child.try_wait().unwrap().is_none(), "it ended early: {}", self.log());
            find(self).ok_or_else(|| format!("no {what} yet: {}", self.log()))
        })
    }

    /// Waits for a JSON log line with this message.
    pub fn wait_for(&mut self, message: &str) -> serde_json::Value {
        self.wait_until(message, |process| {
            let log = process.log();
            let mut lines =
                log.lines().filter_map(|line| serde_json::from_str::<serde_json::Value>(line).ok());
            lines.find(|line| line["message"] == message)
        })
    }

    pub fn wait_for_port(&mut self, port: u16) {
        self.wait_until("open port", |_| TcpStream::connect(("127.0.0.1", port)).ok());
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub fn terminate(&mut self) -> ExitStatus {
        self.signal(Signal::TERM);
        self.ends()
    }

    pub fn ends(&mut self) -> ExitStatus {
        eventually(|| self.child.try_wait().unwrap().ok_or("it is still running".into()))
    }

    /// SIGKILL, for it and its helpers.
    pub fn kill(&mut self) {
        let _ = kill_process_group(Pid::from_child(&self.child), Signal::KILL);
        self.child.wait().unwrap();
    }

    pub fn resident_bytes(&self) -> u64 {
        resident_bytes(&self.child.id().to_string())
    }

    /// `None` once it has ended.
    pub fn peak_bytes(&self) -> Option<u64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"))?;
        Some(line.split_whitespace().next().unwrap().parse::<u64>().unwrap() << 10)
    }

    pub fn pid(&self) -> Pid {
        Pid::from_child(&self.child)
    }

    /// With that of its helpers.
    pub fn cpu_seconds(&self) -> f64 {
        let ticks_of = |process: std::path::PathBuf| {
            let stat = std::fs::read_to_string(process.join("stat")).ok()?;
            let group = stat.rsplit(')').next()?.split_whitespace().nth(2)?;
            let ticks = stat.rsplit(')').next()?.split_whitespace().skip(11).take(4);
            (group == self.child.id().to_string())
                .then(|| ticks.flat_map(str::parse::<f64>).sum::<f64>())
        };
        let processes = glob::glob("/proc/[0-9]*").unwrap().flatten();
        processes.filter_map(ticks_of).sum::<f64>() / rustix::param::clock_ticks_per_second() as f64
    }
}

pub fn resident_bytes(pid: &str) -> u64 {
    let pages = std::fs::read_to_string(format!("/proc/{pid}/statm")).unwrap();
    pages.split(' ').nth(1).unwrap().parse::<u64>().unwrap() * rustix::param::page_size() as u64
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let log = self.log();
            eprintln!("{}", &log[log.floor_char_boundary(log.len().saturating_sub(3000))..]);
        }
    }
}

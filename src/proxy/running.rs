//! Finds a running proxy's configuration file, by its command line.
//!
//! Anyone can start a process under a proxy's name, so the name alone is never trusted.

use std::{
    fs::File,
    io::{BufRead, BufReader},
    os::unix::fs::MetadataExt,
    path::PathBuf,
};

use procfs::{
    FromBufReadSI, current_system_info,
    net::{TcpNetEntries, TcpNetEntry},
    process::FDTarget,
};
use rustix::fs::Mode;

pub struct Process {
    pub arguments: Vec<String>,
    pub facts: procfs::process::Process,
}

/// nginx replaces its arguments with one title, in which only a flag shows where a value ends.
fn split_title(title: &str) -> Vec<String> {
    // Angie puts its command line in brackets.
    let mut parts = title.trim_end().trim_end_matches(']').split(" -");
    let mut arguments: Vec<_> = parts.next().into_iter().map(String::from).collect();
    for part in parts {
        let (flag, value) = part.split_once(' ').unwrap_or((part, ""));
        arguments.extend([format!("-{flag}"), value.into()]);
    }
    arguments
}

impl Process {
    /// The value after each use of a flag.
    pub fn values_of(&self, flag: &str) -> impl Iterator<Item = &str> {
        let pairs = self.arguments.windows(2).filter(move |pair| pair[0] == flag);
        pairs.map(|pair| pair[1].as_str())
    }

    /// The path after a flag, from the process's own directory.
    pub fn path_after(&self, flag: &str) -> Option<PathBuf> {
        Some(self.facts.cwd().unwrap_or_default().join(self.values_of(flag).next()?))
    }

    /// Whether it was started by root, by this user, or by one of `others`.
    pub fn is_trusted(&self, mut others: impl Iterator<Item = u32>) -> bool {
        let Ok(status) = self.facts.status() else { return false };
        [0, rustix::process::geteuid().as_raw()].contains(&status.ruid)
            || others.any(|other| other == status.ruid)
    }

    /// Whether it is seen to have one of these sockets.
    pub fn has_any(&self, listeners: &[TcpNetEntry]) -> bool {
        self.facts.fd().into_iter().flatten().flatten().any(|descriptor| match descriptor.target {
            FDTarget::Socket(inode) => listeners.iter().any(|listener| listener.inode == inode),
            _ => false,
        })
    }

    /// The same, but where that cannot be seen, its user decides.
    pub fn may_own(&self, listeners: &[TcpNetEntry]) -> bool {
        if listeners.is_empty() || self.facts.fd().into_iter().flatten().flatten().next().is_none()
        {
            return self.is_trusted(listeners.iter().map(|listener| listener.uid));
        }
        self.has_any(listeners)
    }
}

/// Anyone can start such a program with any command line, and it then looks like a process of its owner's.
fn is_set_user_id(pid: i32) -> bool {
    let program = std::fs::metadata(format!("/proc/{pid}/exe"));
    program.is_ok_and(|program| Mode::from_raw_mode(program.mode()).contains(Mode::SUID))
}

/// The other processes that this user can see, but for those of set-user-ID programs.
pub fn processes() -> impl Iterator<Item = Process> {
    let all = procfs::process::all_processes().into_iter().flatten().flatten();
    let others = all.filter(|facts| facts.pid.cast_unsigned() != std::process::id());
    others.filter(|facts| !is_set_user_id(facts.pid)).filter_map(|facts| {
        let mut arguments = facts.cmdline().ok()?;
        if let Some(title) = arguments.first().filter(|first| first.contains(": master process")) {
            arguments = split_title(title);
        }
        Some(Process { arguments, facts })
    })
}

/// The sockets that listen for TCP connections.
pub fn all_listeners() -> Vec<TcpNetEntry> {
    let tables = ["/proc/net/tcp", "/proc/net/tcp6"].into_iter().flat_map(File::open);
    tables.flat_map(|table| listeners_in(BufReader::new(table))).collect()
}

/// The kernel lists the listeners first. The connections after them are not read, since a busy proxy has
/// very many.
fn listeners_in(table: impl BufRead) -> Vec<TcpNetEntry> {
    let is_head = |line: &String| matches!(line.split_whitespace().nth(3), Some("st" | "0A"));
    let head: Vec<String> = table.lines().map_while(Result::ok).take_while(is_head).collect();
    let entries = TcpNetEntries::from_buf_read(head.join("\n").as_bytes(), current_system_info());
    entries.map_or(Vec::new(), |entries| entries.0)
}

pub fn listeners(port: u16) -> Vec<TcpNetEntry> {
    let mut listeners = all_listeners();
    listeners.retain(|own| own.local_address.port() == port);
    listeners
}

/// Where this host reaches a proxy that listens on `[HOST]:PORT` or `PORT`.
pub fn local_address(listen: &str) -> String {
    match listen.rsplit_once(':').unwrap_or(("", listen)) {
        ("" | "*" | "0.0.0.0" | "[::]" | "localhost", port) => format!("127.0.0.1:{port}"),
        _ => listen.into(),
    }
}

/// `None` if the address has no port.
pub fn is_listened_on(address: &str) -> Option<bool> {
    let port = address.rsplit(':').next()?.parse().ok()?;
    Some(!listeners(port).is_empty())
}

#[test]
fn a_path_in_nginx_s_title_keeps_its_blanks() {
    let arguments = split_title("nginx: master process nginx -c /my site/a-b.conf -g daemon off;");
    assert_eq!(arguments[1..], ["-c", "/my site/a-b.conf", "-g", "daemon off;"]);
}

#[test]
fn a_listener_is_found_and_the_connections_are_not_read() {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let _connections = [(); 2].map(|()| std::net::TcpStream::connect(address).unwrap());
    let table = std::fs::read("/proc/net/tcp").unwrap();
    let mut unread = &table[..];
    let found = listeners_in(&mut unread);
    assert!(found.iter().any(|own| own.local_address == address));
    assert!(!unread.is_empty());
}

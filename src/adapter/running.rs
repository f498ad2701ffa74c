//! Finds a running proxy's configuration file, by its command line.
//!
//! Anyone can start a process under a proxy's name, so the name alone is never trusted.

use std::{
    fs,
    path::{Path, PathBuf},
};

pub struct Process {
    pub words: Vec<String>,
    /// Its directory in `/proc`.
    facts: PathBuf,
}

/// A socket that listens for TCP connections.
pub struct Listener {
    user: u32,
    inode: u64,
}

impl Process {
    pub fn word_after(&self, flag: &str) -> Option<&str> {
        let word = self.words.iter().skip_while(|word| *word != flag).nth(1)?;
        // Angie puts its command line in brackets.
        Some(word.trim_end_matches(']'))
    }

    /// The path after a flag, from the process's own directory.
    pub fn path_after(&self, flag: &str) -> Option<PathBuf> {
        let directory = fs::read_link(self.facts.join("cwd")).unwrap_or_default();
        Some(directory.join(self.word_after(flag)?))
    }

    /// Whether it was started by root, by this user, or by one of `others`.
    pub fn is_trusted(&self, mut others: impl Iterator<Item = u32>) -> bool {
        let status = fs::read_to_string(self.facts.join("status")).unwrap_or_default();
        let users = status.lines().find_map(|line| line.strip_prefix("Uid:"));
        let user = users.and_then(|users| users.split_whitespace().next()?.parse().ok());
        user.is_some_and(|user: u32| {
            [0, rustix::process::geteuid().as_raw()].contains(&user)
                || others.any(|other| other == user)
        })
    }

    /// Whether it has one of these sockets. Where that cannot be seen, its user decides.
    pub fn may_own(&self, listeners: &[Listener]) -> bool {
        let targets = fs::read_dir(self.facts.join("fd")).into_iter().flatten().flatten();
        let targets: Vec<_> =
            targets.filter_map(|entry| fs::read_link(entry.path()).ok()).collect();
        if listeners.is_empty() || targets.is_empty() {
            return self.is_trusted(listeners.iter().map(|listener| listener.user));
        }
        listeners
            .iter()
            .any(|listener| targets.contains(&format!("socket:[{}]", listener.inode).into()))
    }
}

/// The other processes that this user can see.
pub fn processes() -> impl Iterator<Item = Process> {
    let own = std::process::id().to_string();
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    entries.filter(move |entry| entry.file_name() != own.as_str()).filter_map(|entry| {
        entry.file_name().to_str()?.parse::<u32>().ok()?;
        let line = fs::read(entry.path().join("cmdline")).ok()?;
        let words = String::from_utf8_lossy(&line).split(['\0', ' ']).map(String::from).collect();
        Some(Process { words, facts: entry.path() })
    })
}

pub fn listeners(port: u16) -> Vec<Listener> {
    const LISTENING: &str = "0A";
    let tables = ["/proc/net/tcp", "/proc/net/tcp6"]
        .map(|path| fs::read_to_string(path).unwrap_or_default());
    let ending = format!(":{port:04X}");
    let listener = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [_, address, _, LISTENING, _, _, _, user, _, inode, ..] if address.ends_with(&ending) => {
            Some(Listener { user: user.parse().ok()?, inode: inode.parse().ok()? })
        }
        _ => None,
    };
    tables.iter().flat_map(|table| table.lines()).filter_map(listener).collect()
}

/// `None` if the address has no port.
pub fn is_listened_on(address: &str) -> Option<bool> {
    let port = address.rsplit(':').next()?.parse().ok()?;
    Some(!listeners(port).is_empty())
}

/// The files that an `include` names, in the order that proxies read them.
pub fn included(pattern: &Path) -> Vec<PathBuf> {
    glob::glob(&pattern.to_string_lossy()).into_iter().flatten().flatten().collect()
}

/// Whether two paths lead to the same place.
pub fn is_same(a: &Path, b: &Path) -> bool {
    a == b || a.canonicalize().is_ok_and(|a| b.canonicalize().is_ok_and(|b| a == b))
}

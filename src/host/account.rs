//! The user that a proxy's workers run as, which is all that an adapter needs to be.

use std::{
    os::unix::fs::{MetadataExt, lchown},
    path::Path,
};

use anyhow::Context;
use rustix::{
    process::{Gid, Uid, geteuid},
    thread::{set_no_new_privs, set_thread_groups, set_thread_res_gid, set_thread_res_uid},
};

#[derive(Debug, Clone, PartialEq)]
pub struct Account {
    pub uid: u32,
    pub gid: u32,
    pub groups: Vec<u32>,
}

impl Account {
    pub fn owning(path: &Path) -> std::io::Result<Self> {
        let facts = path.metadata()?;
        Ok(Self { uid: facts.uid(), gid: facts.gid(), groups: Vec::new() })
    }

    /// Whether this process can become this user, and would give something up by that.
    pub fn is_a_step_down(&self) -> bool {
        geteuid().is_root() && self.uid != 0
    }

    /// Makes this thread, and all that it starts, this user for good. Linux keeps a user for each thread,
    /// so a process that has no other thread drops root by this.
    pub fn assume(&self) -> anyhow::Result<()> {
        if !self.is_a_step_down() {
            return Ok(());
        }
        let groups: Vec<_> = self.groups.iter().map(|&group| Gid::from_raw(group)).collect();
        let gid = Gid::from_raw(self.gid);
        let uid = Uid::from_raw(self.uid);
        set_thread_groups(&groups)
            .and_then(|()| set_thread_res_gid(gid, gid, gid))
            .and_then(|()| set_thread_res_uid(uid, uid, uid))
            .and_then(|()| set_no_new_privs(true))
            .with_context(|| format!("cannot become the user {}", self.uid))
    }

    /// Does some work as this user, while the rest of the process stays as it is.
    pub fn act<T: Send>(
        &self,
        work: impl FnOnce() -> anyhow::Result<T> + Send,
    ) -> anyhow::Result<T> {
        let ended =
            std::thread::scope(|scope| scope.spawn(|| self.assume().and_then(|()| work())).join());
        ended.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }

    pub fn can_write_in(&self, directory: &Path) -> bool {
        self.act(|| Ok(tempfile::tempfile_in(directory)?)).is_ok()
    }

    /// Gives it one file or directory. A link is not followed.
    pub fn take(&self, path: &Path) -> anyhow::Result<()> {
        if self.is_a_step_down() {
            lchown(path, Some(self.uid), Some(self.gid)).with_context(|| {
                format!("cannot give {} to the user {}", path.display(), self.uid)
            })?;
        }
        Ok(())
    }
}

//! What `evictd run` needs of each kind of proxy.

use std::path::Path;

use anyhow::Context;

use super::{Change, daemon::Daemon};
use crate::{
    adapter::{Mode, Setup},
    proxy::running::Process,
};

pub trait Installed: Send + Sync {
    fn name(&self) -> &'static str;

    /// Its main configuration file.
    fn file(&self) -> &Path;

    /// The processes that claim to be this proxy.
    fn processes(&self) -> Vec<Process>;

    /// Its adapter, by the configuration as it is now.
    fn adapter(&self, mode: Mode) -> anyhow::Result<Box<dyn Setup>>;

    /// What it lacks for this mode.
    fn change(
        &self,
        daemon: &Daemon,
        mode: Mode,
        capacity_bytes: Option<u64>,
    ) -> anyhow::Result<Change>;

    /// Has the proxy itself test its files. This and the next are for one whose files evictd changes.
    fn test(&self, _: &Daemon) -> anyhow::Result<()> {
        anyhow::bail!("evictd does not change {}'s files", self.name())
    }

    /// Returns once the proxy goes by its files.
    fn reload(&self, _: &Daemon) -> anyhow::Result<()> {
        anyhow::bail!("evictd does not reload {}", self.name())
    }

    /// Changes a setting of the running proxy that is in no file.
    fn set(&self, _: &Daemon, name: &str, _value: &str) -> anyhow::Result<()> {
        anyhow::bail!("{} has no parameter {name}", self.name())
    }

    fn daemon(&self) -> anyhow::Result<Daemon> {
        Daemon::among(self.processes(), self.file()).with_context(|| {
            format!("no {} is running with {}; start it first", self.name(), self.file().display())
        })
    }
}

//! An installed Apache. It needs no change, since evictd goes by its files alone.

use std::path::{Path, PathBuf};

use super::{Change, Installed, daemon::Daemon};
use crate::{
    adapter::{self, Mode, Setup},
    proxy::{apache, running::Process},
};

pub struct Apache(pub PathBuf);

impl Installed for Apache {
    fn name(&self) -> &'static str {
        "Apache"
    }

    fn file(&self) -> &Path {
        &self.0
    }

    fn processes(&self) -> Vec<Process> {
        apache::running_with(&self.0).collect()
    }

    fn adapter(&self, mode: Mode) -> anyhow::Result<Box<dyn Setup>> {
        let directory = apache::cache_root(Some(&self.0))?;
        Ok(Box::new(adapter::Apache::store(directory, mode, None, None)?))
    }

    fn change(&self, _: &Daemon, _: Mode, _: Option<u64>) -> anyhow::Result<Change> {
        Ok(Change::default())
    }
}

//! One change to a proxy, with all that is needed to take it back.

use std::{
    fs::{self, File},
    os::unix::fs::{OpenOptionsExt, fchown},
    path::{Path, PathBuf},
};

use anyhow::Context;
use serde::{Deserialize, Serialize};

use super::{Account, files};
use crate::proxy::Rewrite;

/// The directories of a new store of Squid's, as its printed `cache_dir` line has them.
const STORE_LEVELS: (u32, u32) = (16, 256);
const NEW_FILE_MODE: u32 = 0o644;

#[derive(Default, Serialize, Deserialize)]
pub struct Change {
    /// The configuration is valid after each, in this order.
    pub rewrites: Vec<Rewrite>,
    pub parameters: Vec<Parameter>,
    /// Logs that do not exist yet.
    pub logs: Vec<PathBuf>,
    /// A new store, which takes a restart.
    pub store: Option<PathBuf>,
    /// What the operator should know before agreeing.
    #[serde(skip)]
    pub notes: Vec<String>,
    /// What is lost without it, if the adapter can do without.
    #[serde(skip)]
    pub optional_gain: Option<&'static str>,
}

/// A setting of the running proxy that is in no file.
#[derive(Serialize, Deserialize)]
pub struct Parameter {
    pub name: String,
    pub old: String,
    pub new: String,
}

impl Change {
    pub fn is_empty(&self) -> bool {
        self.rewrites.is_empty() && self.parameters.is_empty()
    }

    /// The diff, and all else that it would do.
    pub fn show(&self) -> String {
        let diff: Vec<u8> = self.rewrites.iter().flat_map(Rewrite::diff).collect();
        let mut text = String::from_utf8_lossy(&diff).replace('\r', "");
        for Parameter { name, new, .. } in &self.parameters {
            text += &format!("varnishadm param.set {name} {new}\n");
        }
        text + &self.notes.iter().map(|note| format!("\n{note}")).collect::<String>()
    }

    pub fn add_log(&mut self, path: &Path) {
        if !path.exists() && !self.logs.iter().any(|log| log == path) {
            self.logs.push(path.into());
        }
    }

    /// The logs come first, since a proxy would make them readable to all, or end if it could not make them.
    pub(super) fn write(&self, workers: &Account) -> anyhow::Result<()> {
        for log in &self.logs {
            let created = File::options().write(true).create_new(true).mode(0o640).open(log);
            let owner = workers.is_a_step_down().then_some((workers.uid, workers.gid)).unzip();
            created
                .and_then(|file| fchown(file, owner.0, owner.1))
                .with_context(|| format!("cannot create {}", log.display()))?;
        }
        if let Some(store) = &self.store {
            workers
                .act(|| create_store(store))
                .with_context(|| format!("cannot create {}", store.display()))?;
        }
        self.rewrites.iter().try_for_each(write)
    }
}

pub(super) fn write(Rewrite { path, new, .. }: &Rewrite) -> anyhow::Result<()> {
    files::put(path, new.as_deref(), NEW_FILE_MODE)
}

fn create_store(store: &Path) -> anyhow::Result<()> {
    let mut builder = fs::DirBuilder::new();
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o750).recursive(true);
    for first in 0..STORE_LEVELS.0 {
        for second in 0..STORE_LEVELS.1 {
            builder.create(store.join(format!("{first:02X}/{second:02X}")))?;
        }
    }
    Ok(())
}

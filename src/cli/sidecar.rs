//! `evictd sidecar`, which an init container runs. The image has no shell, and no `cp`.

use std::{
    fs::{self, Permissions},
    os::unix::fs::PermissionsExt,
    path::PathBuf,
};

use anyhow::Context;

use super::progress::note;

const START_SCRIPT: &str = include_str!("../../deploy/kubernetes/sidecars/start");

#[derive(clap::Args)]
pub struct Args {
    /// A directory that the proxy's container mounts too
    directory: PathBuf,
}

/// A failure is only reported, since an init container that fails keeps the proxy from starting.
pub fn run(Args { directory }: Args) -> anyhow::Result<()> {
    let install = || -> anyhow::Result<()> {
        let (program, script) = (directory.join("evictd"), directory.join("start"));
        fs::create_dir_all(&directory)
            .with_context(|| format!("cannot create {}", directory.display()))?;
        fs::copy(std::env::current_exe()?, &program)
            .with_context(|| format!("cannot write {}", program.display()))?;
        std::fs::write(&script, START_SCRIPT)
            .with_context(|| format!("cannot write {}", script.display()))?;
        Ok(fs::set_permissions(script, Permissions::from_mode(0o755))?)
    };
    if let Err(error) = install() {
        note(format_args!("error: {error:#}; the proxy will run without an adapter"));
    }
    Ok(())
}

//! What a cache's disk allows.

use std::{io, path::Path};

use anyhow::Context;

/// The space that a cache which holds `held_bytes` may take, if it leaves `min_free_bytes` of its disk.
pub fn room_bytes(directory: &Path, held_bytes: u64, min_free_bytes: u64) -> io::Result<u64> {
    let disk = rustix::fs::statvfs(directory)?;
    let free_bytes = disk.f_bavail.saturating_mul(disk.f_frsize);
    Ok(held_bytes.saturating_add(free_bytes).saturating_sub(min_free_bytes))
}

pub fn check_removal(directory: &Path, owner: &str) -> anyhow::Result<()> {
    rustix::fs::access(directory, rustix::fs::Access::WRITE_OK)
        .with_context(|| format!("cannot evict from {}; run as {owner}", directory.display()))
}

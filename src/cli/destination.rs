//! A file that a command is to write. It replaces only an earlier output of the same kind.
//!
//! A forgotten argument makes a log the destination, as in `advise --report access.log*`.

use std::{
    fs::{self, File},
    io::Read,
    path::{Path, PathBuf},
};

use anyhow::{Context, ensure};

use super::progress;

#[derive(Clone, Copy)]
pub struct Kind {
    /// Such as "a report".
    pub name: &'static str,
    /// What every such file begins with.
    pub opening: &'static [u8],
}

pub const REPORT: Kind = Kind { name: "a report", opening: b"<!DOCTYPE html>" };
pub const PATCH: Kind = Kind { name: "a patch", opening: b"--- " };

pub struct Destination(PathBuf);

impl Destination {
    /// Call this before any work is done, so that a mistake is refused quickly.
    pub fn new(path: &Path, kind: Kind) -> anyhow::Result<Self> {
        let has_contents = path.metadata().is_ok_and(|facts| facts.is_file() && facts.len() > 0);
        ensure!(
            !has_contents || begins_with(path, kind.opening),
            "{} exists and is not {}, so it is left as it is; name another file, or remove it",
            path.display(),
            kind.name
        );
        Ok(Self(path.into()))
    }

    pub fn create(&self) -> anyhow::Result<File> {
        File::create(&self.0).with_context(|| self.failure())
    }

    pub fn write(&self, contents: impl AsRef<[u8]>) -> anyhow::Result<()> {
        fs::write(&self.0, contents).with_context(|| self.failure())?;
        progress::note(format_args!("wrote {}", self.0.display()));
        Ok(())
    }

    fn failure(&self) -> String {
        format!("cannot write {}", self.0.display())
    }
}

pub fn is_gzip(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension == "gz")
}

fn begins_with(path: &Path, opening: &[u8]) -> bool {
    let Ok(mut file) = File::open(path) else { return false };
    let mut start = vec![0; opening.len()];
    let read = match is_gzip(path) {
        true => flate2::read::GzDecoder::new(file).read_exact(&mut start),
        false => file.read_exact(&mut start),
    };
    read.is_ok() && start == opening
}

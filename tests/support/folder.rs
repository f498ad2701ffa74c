//! A directory that a program caches files in, knowing nothing of evictd.

use std::{
    collections::HashSet,
    ffi::OsStr,
    fs,
    os::unix::{ffi::OsStrExt, fs::MetadataExt},
    path::{Path, PathBuf},
};

use super::{open_folder, process::Process, service::Service};

pub const TAG: &str = "Signature: 8a477f597d28d172789f06886806bc55\n";

pub struct Folder {
    /// It holds the cache, and has room for what must lie outside.
    pub around: tempfile::TempDir,
    pub path: PathBuf,
}

/// Each entry below a directory, with its facts. Links are not followed.
pub fn walk(directory: &Path) -> Vec<(PathBuf, fs::Metadata)> {
    let mut found = Vec::new();
    for entry in fs::read_dir(directory).into_iter().flatten().flatten() {
        let Ok(facts) = entry.metadata() else { continue };
        if facts.is_dir() {
            found.extend(walk(&entry.path()));
        }
        found.push((entry.path(), facts));
    }
    found
}

/// What `du` would say.
pub fn disk_bytes(directory: &Path) -> u64 {
    let mut inodes = HashSet::new();
    let all = walk(directory).into_iter().map(|(_, facts)| facts).chain(directory.metadata());
    all.filter(|facts| inodes.insert(facts.ino())).map(|facts| facts.blocks() * 512).sum()
}

impl Folder {
    pub fn untagged() -> Self {
        let around = open_folder();
        let path = around.path().join("cache");
        fs::create_dir(&path).unwrap();
        Self { around, path }
    }

    pub fn tagged() -> Self {
        let folder = Self::untagged();
        fs::write(folder.at("CACHEDIR.TAG"), TAG).unwrap();
        folder
    }

    pub fn at(&self, name: impl AsRef<[u8]>) -> PathBuf {
        self.path.join(OsStr::from_bytes(name.as_ref()))
    }

    pub fn has(&self, name: impl AsRef<[u8]>) -> bool {
        self.at(name).symlink_metadata().is_ok()
    }

    /// Writes a file under another name, and then gives it this one.
    pub fn put(&self, name: impl AsRef<[u8]>, size_bytes: u64) {
        let path = self.at(name);
        let temporary = self.at("download.part");
        fs::write(&temporary, vec![b'x'; size_bytes as usize]).unwrap();
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::rename(temporary, path).unwrap();
    }

    /// Opens a file, and downloads it first if it is not there. Returns whether it was.
    pub fn request(&self, name: &str, size_bytes: u64) -> bool {
        let is_hit = fs::File::open(self.at(name)).is_ok();
        if !is_hit {
            self.put(name, size_bytes);
            fs::File::open(self.at(name)).unwrap();
        }
        is_hit
    }

    pub fn bytes(&self) -> u64 {
        disk_bytes(&self.path)
    }

    pub fn adapt(&self, service: &Service, flags: &str) -> std::process::Command {
        service.cli(&format!("adapt dir --cache-dir {} {flags}", self.path.display()))
    }

    /// Returns once the service has the inventory.
    pub fn adapter(&self, service: &Service, flags: &str) -> Process {
        let mut adapter = Process::start(&mut self.adapt(service, flags));
        adapter.wait_for("synced");
        adapter
    }
}

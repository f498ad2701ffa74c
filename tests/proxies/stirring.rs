//! Whatever is done to a directory while it is steered, only its own finished files are deleted.

use std::{
    fs,
    io::Write,
    os::unix::fs::{MetadataExt, symlink},
    path::PathBuf,
    time::Duration,
};

use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use crate::support::{
    equal, eventually,
    folder::{Folder, walk},
    service::Service,
};

const STEPS: usize = 4000;
const BUDGET: u64 = 400 << 10;
const NAMES: [&str; 3] = ["a", "b", "c"];

struct Stirrer {
    folder: Folder,
    outside: PathBuf,
    random: Xoshiro256PlusPlus,
    /// Files that are open for writing. The test itself never unlinks or replaces one.
    writers: Vec<fs::File>,
    /// The files that must stay, each open for reading so that its links can be counted.
    guarded: Vec<(PathBuf, fs::File)>,
    made: usize,
}

impl Stirrer {
    fn directory(&mut self) -> PathBuf {
        let depth = self.random.random_range(1..=3);
        (0..depth).fold(self.folder.path.clone(), |path, _| {
            path.join(NAMES[self.random.random_range(0..3)])
        })
    }

    fn file(&mut self) -> PathBuf {
        self.directory().join(format!("file{}", self.random.random_range(0..6)))
    }

    fn unique(&mut self, ending: &str) -> String {
        self.made += 1;
        format!("{}{ending}", self.made)
    }

    /// Whether a path leads through no link, so that the test itself stays inside.
    fn is_inside(path: &std::path::Path) -> bool {
        !path.ancestors().any(std::path::Path::is_symlink)
    }

    fn create(&mut self, path: PathBuf) -> std::io::Result<(PathBuf, fs::File)> {
        fs::create_dir_all(path.parent().unwrap())?;
        let mut file = fs::File::create(&path)?;
        file.write_all(&vec![1; self.random.random_range(1..60_000)])?;
        // The name may have gone between the open's start and its end.
        path.metadata().map(|_| (path, file))
    }

    /// An error is a step that did not fit, or that lost a race with the adapter.
    fn step(&mut self) -> std::io::Result<()> {
        let (file, other_file) = (self.file(), self.file());
        let (directory, other_directory) = (self.directory(), self.directory());
        if directory.is_symlink() {
            return fs::remove_file(directory);
        }
        if ![&file, &other_file, &directory, &other_directory]
            .iter()
            .all(|path| Self::is_inside(path))
        {
            return Ok(());
        }
        match self.random.random_range(0..24) {
            0..=9 => _ = self.create(file)?,
            10 | 11 => _ = fs::read(file)?,
            12 | 13 => fs::rename(file, other_file)?,
            14 => fs::hard_link(file, other_file)?,
            15 => fs::remove_file(file)?,
            16 | 17 => fs::rename(directory, other_directory)?,
            18 => {
                let name = self.unique(".keep");
                let (path, _) = self.create(directory.join(name))?;
                self.guarded.push((path.clone(), fs::File::open(path)?));
            }
            19 | 20 => {
                // An old file is opened again under a name that no other step uses.
                let path = directory.join(self.unique(".open"));
                fs::rename(file, &path)?;
                let writer = fs::File::options().append(true).open(&path)?;
                path.metadata()?;
                self.writers.push(writer);
            }
            21 if !self.writers.is_empty() => self.close_oldest_writer(),
            21 => {}
            _ => {
                // The same names now lead outside.
                let name = self.unique("");
                let moved = self.outside.join(name);
                fs::rename(&directory, &moved)?;
                symlink(&moved, directory)?;
                // A removal that had passed its last check may end first.
                std::thread::sleep(Duration::from_millis(2));
                for (path, _) in walk(&moved).into_iter().filter(|(_, facts)| facts.is_file()) {
                    self.guarded.push((path.clone(), fs::File::open(path)?));
                }
            }
        }
        Ok(())
    }

    fn close_oldest_writer(&mut self) {
        let writer = self.writers.remove(0);
        assert!(
            writer.metadata().unwrap().nlink() > 0,
            "a file was deleted while it was being written"
        );
    }
}

fn stir(seed: u64, flags: &str) {
    let folder = Folder::tagged();
    let outside = folder.around.path().join("outside");
    fs::create_dir(&outside).unwrap();
    let service = Service::start("");
    let port = crate::support::free_port();
    let flags = format!(
        "--capacity {BUDGET} --min-age 0s --exclude *.keep --metrics-listen 127.0.0.1:{port} {flags}"
    );
    let _adapter = folder.adapter(&service, &flags);
    let random = Xoshiro256PlusPlus::seed_from_u64(seed);
    let mut stirrer =
        Stirrer { folder, outside, random, writers: Vec::new(), guarded: Vec::new(), made: 0 };
    for _ in 0..STEPS {
        let _ = stirrer.step();
        std::thread::sleep(Duration::from_micros(500));
    }
    while !stirrer.writers.is_empty() {
        stirrer.close_oldest_writer();
    }
    eventually(|| {
        let mut files = walk(&stirrer.folder.path);
        files.retain(|(path, facts)| {
            facts.is_file() && path.extension().is_none_or(|own| own != "keep")
        });
        files.sort_by_key(|(_, facts)| facts.ino());
        files.dedup_by_key(|(_, facts)| facts.ino());
        let bytes: u64 = files.iter().map(|(_, facts)| facts.len()).sum();
        equal(&format!("{bytes} bytes fit"), bytes <= BUDGET, true)
    });
    for (path, file) in &stirrer.guarded {
        let is_there = !path.starts_with(&stirrer.outside) || path.exists();
        assert!(is_there && file.metadata().unwrap().nlink() > 0, "{} was deleted", path.display());
    }
    let removed =
        crate::support::http::metric(port, "evictd_adapter_purges_total", "removed").unwrap();
    assert!(removed > 5.0 && stirrer.guarded.len() > 50, "{removed} were removed");
}

#[test]
fn among_files() {
    stir(1, "");
}

#[test]
fn among_folders() {
    stir(2, "--unit-depth 2");
}

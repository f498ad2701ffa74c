//! Which cache wrote each line.
//!
//! A line's writer is the server that it names, or else its file. Files that follow each other in time
//! are one cache's, and those that overlap are different caches'.

use std::{collections::BTreeSet, path::Path};

use foldhash::HashMap;

/// A rotated file may end this long after the next has begun, and at most a twentieth of its own time.
const MAX_OVERLAP_MS: u64 = 60_000;
const PACKED_ENDINGS: [&str; 5] = [".gz", ".zst", ".bz2", ".xz", ".old"];

#[derive(Debug, Clone)]
struct Writer {
    /// A file's path without the marks of rotation. A named server has none.
    stem: Option<String>,
    /// The times of its first and its last line.
    span: Option<(u64, u64)>,
}

#[derive(Debug, Clone, Default)]
pub struct Writers {
    all: Vec<Writer>,
    by_server: HashMap<u64, u32>,
}

/// The cache that each writer's lines belong to.
#[derive(Debug, Clone, Default)]
pub struct Members {
    by_writer: Vec<u16>,
    count: usize,
}

/// `access.log.2.gz` and `access.log-20260301` are both `access.log`, but `edge1.log` stays itself.
fn stem_of(path: &Path) -> String {
    let path = path.to_string_lossy();
    let unpacked = PACKED_ENDINGS.iter().fold(&*path, |rest, end| rest.trim_end_matches(end));
    unpacked
        .trim_end_matches(|letter: char| letter.is_ascii_digit() || ".-_".contains(letter))
        .into()
}

impl Writers {
    pub fn add_file(&mut self, path: &Path) -> u32 {
        self.all.push(Writer { stem: Some(stem_of(path)), span: None });
        self.all.len() as u32 - 1
    }

    /// Takes note of a line in a file, and returns its writer.
    #[inline]
    pub fn note(&mut self, file: u32, server: Option<u64>, time_ms: u64) -> u32 {
        let number = server.map_or(file, |name| self.of_server(name, file));
        let (_, last_ms) = self.all[number as usize].span.get_or_insert((time_ms, time_ms));
        *last_ms = time_ms.max(*last_ms);
        number
    }

    fn of_server(&mut self, name: u64, file: u32) -> u32 {
        if let Some(&number) = self.by_server.get(&name) {
            return number;
        }
        if self.by_server.len() >= Members::MAX {
            return file;
        }
        self.by_server.insert(name, self.all.len() as u32);
        self.all.push(Writer { stem: None, span: None });
        self.all.len() as u32 - 1
    }

    pub fn members(&self) -> Members {
        let mut members = Members { by_writer: vec![0; self.all.len()], count: 0 };
        // The members that are written as files, by the time from which each could go on in another.
        let mut free_from: BTreeSet<(u64, u16)> = BTreeSet::new();
        let mut by_stem: HashMap<&str, (u64, u16)> = HashMap::default();
        // Files are opened in the order of their first lines.
        for (number, writer) in self.all.iter().enumerate() {
            let Some((first_ms, last_ms)) = writer.span else { continue };
            let has_ended = |own: &&(u64, u16)| own.0 <= first_ms && free_from.contains(own);
            let earlier = writer.stem.as_deref().and_then(|stem| {
                by_stem.get(stem).filter(has_ended).or(free_from.first().filter(has_ended)).copied()
            });
            let member = match earlier {
                Some(earlier) => {
                    free_from.remove(&earlier);
                    earlier.1
                }
                None => members.add(),
            };
            members.by_writer[number] = member;
            if let Some(stem) = &writer.stem {
                let end = (last_ms - MAX_OVERLAP_MS.min((last_ms - first_ms) / 20), member);
                free_from.insert(end);
                by_stem.insert(stem, end);
            }
        }
        members
    }
}

impl Members {
    const MAX: usize = u16::MAX as usize;

    fn add(&mut self) -> u16 {
        self.count = (self.count + 1).min(Self::MAX);
        self.count as u16 - 1
    }

    /// At least one.
    pub fn count(&self) -> usize {
        self.count.max(1)
    }

    #[inline]
    pub fn of(&self, writer: u32) -> u16 {
        self.by_writer.get(writer as usize).copied().unwrap_or(0)
    }
}

#[test]
fn rotated_files_stay_with_their_own_cache() {
    let files = [
        ("a/access.log.1", 0, 1_001_000),
        ("b/access.log.1.gz", 5, 990_000),
        ("a/access.log", 1_000_000, 2_000_000),
        ("b/access.log", 1_000_005, 2_000_000),
        ("another name", 3_000_000, 4_000_000),
    ];
    let mut writers = Writers::default();
    for (path, first_ms, last_ms) in files {
        let file = writers.add_file(Path::new(path));
        writers.note(file, None, first_ms);
        writers.note(file, None, last_ms);
    }
    assert_eq!(writers.members().by_writer, [0, 1, 0, 1, 0]);
}

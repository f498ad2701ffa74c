//! How nginx places a zone's files: each is named by its key's hash, in directories named by the
//! hash's last digits.

use std::path::{Path, PathBuf};

use crate::adapter::{
    Id,
    bytes::hex,
    disk::{Holds, Item, Layout},
};

const DEEPEST: usize = 3;
const NAME_DIGITS: usize = 32;

/// How many digits name each level of directories. With no configuration, that is unknown until there
/// is a file to go by.
#[derive(Debug, Clone, PartialEq)]
pub struct Levels(pub Option<Vec<u8>>);

/// The levels of the first file below `directory`.
pub fn levels_in(directory: &Path, depth: usize) -> Option<Vec<u8>> {
    Levels::list(directory).ok()?.find_map(|item| match item {
        Item::File(_) => Some(Vec::new()),
        Item::Directory(below) if depth < DEEPEST => {
            let digits = below.file_name()?.len() as u8;
            Some([vec![digits], levels_in(&below, depth + 1)?].concat())
        }
        _ => None,
    })
}

/// Whether any file below `directory` lies as these levels say.
pub fn has_files_at(directory: &Path, levels: &[u8]) -> bool {
    Levels::list(directory).into_iter().flatten().any(|item| match (item, levels) {
        (Item::File(_), []) => true,
        (Item::Directory(below), [digits, deeper @ ..]) => {
            below.file_name().is_some_and(|name| name.len() == usize::from(*digits))
                && has_files_at(&below, deeper)
        }
        _ => false,
    })
}

impl Layout for Levels {
    const OWNER: &str = "nginx's worker user";

    fn id_named(name: &[u8]) -> Option<Id> {
        if name.len() == NAME_DIGITS { hex(name) } else { None }
    }

    fn name_of(id: Id) -> String {
        format!("{id:032x}")
    }

    /// A temporary file has a dot and a number after its name.
    fn id_to_be(name: &[u8]) -> Option<Id> {
        let (id, number) = name.split_at_checked(NAME_DIGITS)?;
        if number.starts_with(b".") { hex(id) } else { None }
    }

    fn is_directory(name: &[u8]) -> bool {
        name.len() <= 2 && hex(name).is_some()
    }

    fn path(&self, root: &Path, id: Id) -> PathBuf {
        let name = Self::name_of(id);
        let mut path = root.to_owned();
        let mut end = name.len();
        for &digits in self.0.iter().flatten() {
            path.push(&name[end - usize::from(digits)..end]);
            end -= usize::from(digits);
        }
        path.join(name)
    }

    fn holds(&self, depth: usize) -> Holds {
        match &self.0 {
            Some(levels) if depth < levels.len() => Holds::Directories,
            None if depth < DEEPEST => Holds::Either,
            _ => Holds::Files,
        }
    }

    fn directories(&self) -> u64 {
        let mut width = 1;
        let mut total = 1;
        for digits in self.0.iter().flatten() {
            width <<= 4 * digits;
            total += width;
        }
        total
    }

    fn learn(&mut self, root: &Path) {
        if self.0.is_none() {
            self.0 = levels_in(root, 0);
        }
    }
}

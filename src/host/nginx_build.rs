//! How nginx was built, as `-V` prints it.

use std::path::PathBuf;

pub struct Build(pub String);

impl Build {
    pub fn path(&self, option: &str) -> Option<PathBuf> {
        self.0.split_whitespace().find_map(|word| word.strip_prefix(option)).map(PathBuf::from)
    }

    pub fn has_purge_module(&self) -> bool {
        self.0
            .split_whitespace()
            .any(|word| word.starts_with("--add-module=") && word.contains("purge"))
    }
}

//! Finds and reads the configuration of nginx, OpenResty or Angie.
//!
//! The files are read here, since `nginx -T` needs root and creates directories.

use std::{
    io,
    path::{Path, PathBuf},
};

use anyhow::Context;
use foldhash::HashMap;

use super::syntax::{Statement, statements};
use crate::{
    base::read_text,
    proxy::{
        files::{self, MAX_INCLUDE_DEPTH, PRINTED_HEADING},
        patch::Place,
        running,
    },
};

const DEFAULT_FILES: [&str; 5] = [
    "/etc/nginx/nginx.conf",
    "/usr/local/nginx/conf/nginx.conf",
    "/usr/local/openresty/nginx/conf/nginx.conf",
    "/etc/openresty/nginx.conf",
    "/etc/angie/angie.conf",
];
/// The prefixes that the usual packages are built with.
const DEFAULT_PREFIXES: [&str; 5] = [
    "/usr/share/nginx",
    "/etc/nginx",
    "/usr/local/nginx",
    "/usr/local/openresty/nginx",
    "/etc/angie",
];
const MASTER_TITLES: [&str; 3] = ["nginx: master", "openresty: master", "angie: master"];

pub struct Directive {
    pub words: Vec<String>,
    pub place: Place,
    /// The brace that closes its block, if it opens one.
    pub closing: Option<Place>,
    /// Whether it is in a file that `--print-config` wrote.
    pub is_printed: bool,
    /// The block that it is in.
    pub block: Block,
}

/// The place in [`Conf::directives`] of the directive that opens a block. `None` is the top level.
pub type Block = Option<usize>;

pub struct Conf {
    pub file: PathBuf,
    /// The included files that could not be read.
    pub unread: Vec<PathBuf>,
    /// In order. A block's own directive comes before those within it.
    pub directives: Vec<Directive>,
    /// What a relative path may start from, the likeliest first.
    pub prefixes: Vec<PathBuf>,
    by_block: HashMap<Block, Vec<usize>>,
}

fn masters() -> impl Iterator<Item = running::Process> {
    running::processes().filter(|process| {
        let title = process.arguments.first().map_or("", String::as_str);
        MASTER_TITLES.iter().any(|own| title.starts_with(own))
    })
}

/// The prefix and the configuration file that an nginx was given, if it was.
fn given_to(master: &running::Process) -> (Option<PathBuf>, Option<PathBuf>) {
    let prefix = master.path_after("-p");
    let file = match (&prefix, master.values_of("-c").next()) {
        (Some(prefix), file) => Some(prefix.join(file.unwrap_or("conf/nginx.conf"))),
        (None, file) => file.and_then(|file| {
            let places = DEFAULT_PREFIXES.map(|prefix| Path::new(prefix).join(file));
            places.into_iter().chain(master.path_after("-c")).find(|path| path.exists())
        }),
    };
    (prefix, file)
}

fn running_masters(owner: Option<u32>) -> Vec<(Option<PathBuf>, Option<PathBuf>)> {
    let trusted = masters().filter(|process| process.is_trusted(owner.into_iter()));
    trusted.map(|master| given_to(&master)).collect()
}

/// The processes that claim to be the master of an nginx with this configuration.
pub fn running_with(file: &Path) -> impl Iterator<Item = running::Process> {
    masters().filter(move |master| match given_to(master).1 {
        Some(own) => files::is_same(&own, file),
        None => DEFAULT_FILES.iter().any(|usual| files::is_same(usual.as_ref(), file)),
    })
}

impl Conf {
    /// The configuration in `file`, or else those of each running nginx and those in the usual places.
    ///
    /// An nginx counts only if root, this user or `owner` has started it.
    pub fn candidates(file: Option<&Path>, owner: Option<u32>) -> anyhow::Result<Vec<Self>> {
        if let Some(file) = file {
            let conf = Self::started_by(file, owner);
            return Ok(vec![conf.with_context(|| format!("cannot read {}", file.display()))?]);
        }
        let defaults = || DEFAULT_FILES.map(|file| (None, PathBuf::from(file)));
        let running = running_masters(owner).into_iter().flat_map(|(prefix, file)| match file {
            Some(file) => vec![(prefix, file)],
            None => defaults().into(),
        });
        let places = running.chain(defaults());
        Ok(places.filter_map(|(prefix, file)| Self::read(&file, prefix).ok()).collect())
    }

    pub fn in_file(file: &Path) -> io::Result<Self> {
        Self::started_by(file, None)
    }

    /// Takes the prefix from the running nginx that has this file, if there is one.
    fn started_by(file: &Path, owner: Option<u32>) -> io::Result<Self> {
        let mut masters = running_masters(owner).into_iter();
        let master =
            masters.find(|(_, own)| own.as_ref().is_some_and(|own| files::is_same(own, file)));
        Self::read(file, master.and_then(|(prefix, _)| prefix))
    }

    fn read(file: &Path, prefix: Option<PathBuf>) -> io::Result<Self> {
        let base = file.parent().unwrap_or(Path::new("/"));
        let guesses = DEFAULT_PREFIXES.map(Path::new).into_iter().chain(base.ancestors().take(2));
        let prefixes =
            prefix.map_or_else(|| guesses.map(Path::to_owned).collect(), |given| vec![given]);
        let mut conf = Self {
            file: file.into(),
            unread: Vec::new(),
            directives: Vec::new(),
            prefixes,
            by_block: HashMap::default(),
        };
        conf.include(file, base, None, 0)?;
        for (at, directive) in conf.directives.iter().enumerate() {
            conf.by_block.entry(directive.block).or_default().push(at);
        }
        Ok(conf)
    }

    fn include(&mut self, file: &Path, base: &Path, mut block: Block, depth: u8) -> io::Result<()> {
        let text = read_text(file)?;
        let is_printed = depth > 0 && text.starts_with(PRINTED_HEADING);
        for Statement { words, end, span } in statements(&text) {
            let place = Place { file: file.into(), span };
            match &words[..] {
                _ if end == '}' => {
                    let Some(opening) = block.map(|at| &mut self.directives[at]) else { continue };
                    opening.closing = Some(place);
                    block = opening.block;
                }
                [] => {}
                [name, pattern] if name == "include" && depth < MAX_INCLUDE_DEPTH => {
                    for file in files::included(&base.join(pattern)) {
                        // Files with secrets are often closed to the workers' user.
                        if self.include(&file, base, block, depth + 1).is_err() {
                            self.unread.push(file);
                        }
                    }
                }
                _ => {
                    self.directives.push(Directive {
                        words,
                        place,
                        closing: None,
                        is_printed,
                        block,
                    });
                    if end == '{' {
                        block = Some(self.directives.len() - 1);
                    }
                }
            }
        }
        Ok(())
    }

    /// The arguments of each directive whose name has this ending.
    pub fn all(&self, ending: &str) -> impl Iterator<Item = &[String]> {
        let named =
            self.directives.iter().filter(move |directive| directive.words[0].ends_with(ending));
        named.map(|directive| &directive.words[1..])
    }

    /// The directives directly within a block, each with its own place.
    pub fn children(&self, block: Block) -> impl Iterator<Item = (usize, &Directive)> {
        self.by_block.get(&block).into_iter().flatten().map(|&at| (at, &self.directives[at]))
    }

    /// A block, and then each that it is in.
    pub fn outward(&self, block: Block) -> impl Iterator<Item = Block> {
        std::iter::successors(Some(block), |&inner| Some(self.directives[inner?].block))
    }

    /// The directives with this name that are in force in a block: its own, or else those that it inherits.
    pub fn in_force(&self, block: Block, name: &str) -> Vec<&Directive> {
        let own = |block| {
            let directives = self.children(block).map(|(_, directive)| directive);
            directives.filter(|directive| directive.words[0] == name).collect::<Vec<_>>()
        };
        self.outward(block).map(own).find(|found| !found.is_empty()).unwrap_or_default()
    }

    /// The first argument of the directive with this name that is in force in a block.
    pub fn value_in(&self, block: Block, name: &str) -> Option<&str> {
        self.in_force(block, name).first()?.words.get(1).map(String::as_str)
    }

    pub fn http_block(&self) -> Block {
        self.directives.iter().position(|directive| directive.words == ["http"])
    }

    /// A path from the configuration, under the first prefix that has it.
    pub fn resolve(&self, path: &str) -> PathBuf {
        let mut places = self.prefixes.iter().map(|prefix| prefix.join(path));
        let first = places.clone().next().unwrap_or_default();
        places.find(|place| place.exists()).unwrap_or(first)
    }

    /// Whether such a directive is on anywhere.
    pub fn is_on(&self, ending: &str) -> bool {
        self.all(ending).any(|words| words.first().is_some_and(|value| value != "off"))
    }

    pub fn has_purge_module(&self) -> bool {
        self.all("load_module").flatten().any(|file| file.contains("cache_purge"))
            || self.is_on("_cache_purge")
    }
}

//! An installed Varnish.

use std::{
    path::{Path, PathBuf},
    sync::OnceLock,
};

use anyhow::{Context, ensure};

use super::{
    Change, Installed,
    change::Parameter,
    daemon::{Daemon, output_of},
    files,
};
use crate::{
    adapter::{
        Mode, Setup,
        varnish::{self as adapter, AMPLE_NUKE_LIMIT, Tools},
    },
    base::now_ms,
    proxy::{
        Patch,
        files::is_same,
        running::{self, Process},
        varnish::{self, Tokens},
    },
};

/// Compiling a large VCL takes a while.
const TIMEOUT_SECONDS: &str = "60";
/// The start of the name of each VCL that is loaded here.
const LOADED: &str = "evictd_";
const LONGEST_RECORD_BYTES: u64 = 4084;
const NEEDED_TAGS: [&str; 2] = ["ExpKill", "Hash"];

pub struct Varnish {
    file: PathBuf,
    /// Its address and its instance's name, which outlast a restart.
    place: OnceLock<(String, Option<String>)>,
}

fn instance(daemon: &Daemon) -> Option<String> {
    daemon.process.values_of("-n").next().map(String::from)
}

fn manage(daemon: &Daemon, words: &[&str]) -> anyhow::Result<String> {
    output_of(Tools::new(instance(daemon)).command("adm", &["-t", TIMEOUT_SECONDS]).args(words))
}

/// The first address that takes plain HTTP.
fn address(daemon: &Daemon) -> anyhow::Result<String> {
    let mut given = daemon.process.values_of("-a").peekable();
    if given.peek().is_none() {
        return Ok(running::local_address("80"));
    }
    let mut plain = given
        .filter(|own| !own.contains(",PROXY"))
        .filter_map(|own| own.split(',').next()?.rsplit('=').next());
    let listen = plain.find(|own| !own.starts_with(['/', '@']));
    let listen = listen
        .context("Varnish has no plain HTTP port for the adapter; give it `-a 127.0.0.1:6081`")?;
    Ok(running::local_address(&if listen.contains(':') {
        listen.into()
    } else {
        format!("{listen}:80")
    }))
}

fn parameters(daemon: &Daemon, mode: Mode) -> anyhow::Result<Vec<Parameter>> {
    let shown = |name: &str| -> anyhow::Result<String> {
        let text = manage(daemon, &["param.show", name])?;
        let value = text
            .split_once("Value is:")
            .and_then(|(_, rest)| rest.split("\n\n").next()?.split("Default is").next());
        Ok(value
            .with_context(|| format!("Varnish does not show {name}"))?
            .split_whitespace()
            .collect())
    };
    let mask = shown("vsl_mask")?;
    let hidden: Vec<_> =
        NEEDED_TAGS.into_iter().filter(|tag| mask.contains(&format!("-{tag}"))).collect();
    let signed =
        |sign| hidden.iter().map(|tag| format!("{sign}{tag}")).collect::<Vec<_>>().join(",");
    let mut parameters = Vec::new();
    if !hidden.is_empty() {
        parameters.push(Parameter { name: "vsl_mask".into(), old: signed('-'), new: signed('+') });
    }
    let least = [("vsl_reclen", LONGEST_RECORD_BYTES, "b"), ("nuke_limit", AMPLE_NUKE_LIMIT, "")];
    for (name, least, unit) in least.into_iter().take(if mode == Mode::Steer { 2 } else { 1 }) {
        let value = shown(name)?;
        let old = value.split(['[', '(']).next().unwrap_or_default();
        // A length in larger units is a power of two, which `k` stands for.
        let number = old.trim_end_matches('b').replace('k', "000").parse::<u64>();
        if number.is_ok_and(|number| number < least) {
            parameters.push(Parameter {
                name: name.into(),
                old: old.into(),
                new: format!("{least}{unit}"),
            });
        }
    }
    Ok(parameters)
}

impl Varnish {
    pub fn new(file: PathBuf) -> Self {
        Self { file, place: OnceLock::new() }
    }

    /// Compiles the files, and gives the name that they are loaded under.
    fn load(&self, daemon: &Daemon) -> anyhow::Result<String> {
        let name = format!("{LOADED}{}", now_ms());
        manage(daemon, &["vcl.load", &name, &format!("\"{}\"", self.file.display())])?;
        Ok(name)
    }

    /// Loading this file would replace a VCL that has come from another.
    fn check_active(&self, daemon: &Daemon) -> anyhow::Result<()> {
        let list = manage(daemon, &["vcl.list"])?;
        let active = names(&list, "active").next().context("Varnish has no active VCL")?;
        let source = manage(daemon, &["vcl.show", "-v", active])?;
        let file =
            source.lines().next().and_then(|line| line.splitn(5, ' ').nth(4)).unwrap_or_default();
        ensure!(
            is_same(file.as_ref(), &self.file) || Path::new(file).is_relative(),
            "Varnish's active VCL is {file}, and not the file that it was started with"
        );
        Ok(())
    }
}

/// The VCLs with some status, in what `vcl.list` prints.
fn names<'a>(list: &'a str, status: &'a str) -> impl Iterator<Item = &'a str> {
    list.lines()
        .filter(move |line| line.starts_with(status))
        .filter_map(|line| line.split_whitespace().nth(4))
}

impl Installed for Varnish {
    fn name(&self) -> &'static str {
        "Varnish"
    }

    fn file(&self) -> &Path {
        &self.file
    }

    fn processes(&self) -> Vec<Process> {
        varnish::running_with(&self.file).collect()
    }

    fn adapter(&self, mode: Mode) -> anyhow::Result<Box<dyn Setup>> {
        let (address, instance) = match self.place.get() {
            Some(place) => place,
            None => {
                let daemon = self.daemon()?;
                let place = (address(&daemon)?, instance(&daemon));
                self.place.get_or_init(|| place)
            }
        };
        Ok(Box::new(adapter::Varnish::new(mode, address, instance.clone(), None)))
    }

    fn change(
        &self,
        daemon: &Daemon,
        mode: Mode,
        capacity_bytes: Option<u64>,
    ) -> anyhow::Result<Change> {
        let mut change = Change { parameters: parameters(daemon, mode)?, ..Change::default() };
        if !change.parameters.is_empty() {
            change.notes.push("Varnish forgets these parameters when it restarts, and `evictd run` sets them again when it does.".into());
        }
        if mode == Mode::Observe {
            change.optional_gain = Some("evictions are not seen, and long URLs are cut");
            return Ok(change);
        }
        let tokens = Tokens::read(&self.file)?;
        if !tokens.has(&["acl", "evictd_adapter"]) {
            self.check_active(daemon)?;
            let file = self.file.with_file_name("evictd.vcl");
            let text = self.adapter(mode)?.config(capacity_bytes.unwrap_or(0));
            // The printed heading asks for flags, which are set here.
            let code = text.split_once("\n#\n").map_or(&text[..], |(_, code)| code);
            let mut patch = Patch::default();
            patch.replace(
                &tokens.after_version(&self.file)?,
                format!("\ninclude \"{}\";", file.display()),
            )?;
            change.rewrites.push(files::printed(
                file,
                &format!("{}.\n{code}", crate::proxy::PRINTED_HEADING),
            )?);
            change.rewrites.extend(patch.rewrites()?);
        }
        Ok(change)
    }

    fn test(&self, daemon: &Daemon) -> anyhow::Result<()> {
        manage(daemon, &["vcl.discard", &self.load(daemon)?]).map(drop)
    }

    fn reload(&self, daemon: &Daemon) -> anyhow::Result<()> {
        manage(daemon, &["vcl.use", &self.load(daemon)?])?;
        let list = manage(daemon, &["vcl.list"])?;
        let mut earlier = names(&list, "available").filter(|name| name.starts_with(LOADED));
        earlier.try_for_each(|name| manage(daemon, &["vcl.discard", name]).map(drop))
    }

    fn set(&self, daemon: &Daemon, name: &str, value: &str) -> anyhow::Result<()> {
        // Without the dashes, a value such as `-Hash` would be taken for a flag.
        manage(daemon, &["--", "param.set", name, value]).map(drop)
    }
}

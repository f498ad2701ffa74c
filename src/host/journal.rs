//! The changes that have been made to a proxy.
//!
//! It lies beside the configuration, and not in the data directory. The proxy's workers can write there,
//! and root does what this file says.

use std::{
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, bail, ensure};
use diffy::DiffOptions;
use procfs::process::Process;
use rustix::process::{Pid, Signal, geteuid, kill_process};
use serde::{Deserialize, Serialize};

use super::{Change, daemon::wait_until, files};
use crate::proxy::Rewrite;

const VERSION: u32 = 1;
/// `evictd run` takes this long at most to write its last snapshots.
const STOPS_WITHIN: Duration = Duration::from_secs(40);

#[derive(Serialize, Deserialize)]
pub struct Journal {
    version: u32,
    /// The oldest first.
    pub(super) changes: Vec<Change>,
    /// Whether the last of them was begun, and has not passed its checks.
    pub(super) is_unfinished: bool,
    runner: Option<Runner>,
    #[serde(skip)]
    path: PathBuf,
}

/// The last `evictd run`. Its start tells it from a later process with the same id.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Runner {
    pid: i32,
    started: u64,
    boot: String,
}

impl Runner {
    fn with_id(pid: i32) -> Option<Self> {
        let stat = Process::new(pid).ok()?.stat().ok().filter(|stat| stat.state != 'Z')?;
        let boot = procfs::sys::kernel::random::boot_id().unwrap_or_default();
        Some(Self { pid, started: stat.starttime, boot })
    }

    fn is_alive(&self) -> bool {
        Self::with_id(self.pid).as_ref() == Some(self)
    }
}

impl Journal {
    pub fn path_for(configuration: &Path) -> PathBuf {
        files::hidden_beside(configuration, "evictd-undo")
    }

    pub fn of(configuration: &Path) -> anyhow::Result<Self> {
        let path = Self::path_for(configuration);
        let Some(bytes) = files::read(&path)? else {
            return Ok(Self {
                version: VERSION,
                changes: Vec::new(),
                is_unfinished: false,
                runner: None,
                path,
            });
        };
        let facts = path.symlink_metadata()?;
        let is_own = facts.is_file() && facts.uid() == geteuid().as_raw();
        ensure!(
            is_own,
            "{} is another user's, so it is not trusted; run as that user",
            path.display()
        );
        let journal: Self = serde_json::from_slice(&bytes)
            .with_context(|| format!("{} is damaged", path.display()))?;
        ensure!(journal.version <= VERSION, "{} is from a newer evictd", path.display());
        Ok(Self { path, ..journal })
    }

    pub fn is_empty(&self) -> bool {
        self.changes.is_empty()
    }

    /// With no changes there is no file.
    pub(super) fn save(&self) -> anyhow::Result<()> {
        let bytes = serde_json::to_vec(self)?;
        files::put(&self.path, (!self.is_empty()).then_some(&bytes), 0o600)
    }

    /// Notes that this process now follows the proxy, which no other may.
    pub fn claim(&mut self) -> anyhow::Result<()> {
        if let Some(Runner { pid, .. }) = self.runner.as_ref().filter(|runner| runner.is_alive()) {
            bail!("another `evictd run`, the process {pid}, has this proxy; stop it first");
        }
        self.runner = Runner::with_id(std::process::id().cast_signed());
        self.save()
    }

    /// Returns whether one was running.
    pub(super) fn stop_runner(&self) -> anyhow::Result<bool> {
        let Some(runner) = self.runner.as_ref().filter(|runner| runner.is_alive()) else {
            return Ok(false);
        };
        let pid = Pid::from_raw(runner.pid).context("the journal has no process id")?;
        let has_stopped = kill_process(pid, Signal::TERM).is_ok()
            && wait_until(STOPS_WITHIN, || !runner.is_alive());
        ensure!(has_stopped, "`evictd run`, the process {}, does not stop", runner.pid);
        Ok(true)
    }

    /// What takes back the changes from the one numbered `first` on, in the order in which to write it.
    /// Edits that others have made to other lines stay.
    pub(super) fn reversal(&self, first: usize) -> anyhow::Result<Vec<Rewrite>> {
        let made: Vec<_> =
            self.changes[first..].iter().flat_map(|change| &change.rewrites).collect();
        let mut reversal: Vec<Rewrite> = Vec::new();
        for (at, rewrite) in made.iter().enumerate().rev() {
            let pending = reversal.iter().rfind(|own| own.path == rewrite.path);
            let now =
                pending.map_or_else(|| files::read(&rewrite.path), |own| Ok(own.new.clone()))?;
            // A run or an undo may have been interrupted.
            let is_back = made[..=at].iter().any(|own| own.path == rewrite.path && own.old == now);
            let new = if is_back { now.clone() } else { taken_back(rewrite, now.as_deref())? };
            reversal.push(Rewrite { path: rewrite.path.clone(), old: now, new });
        }
        Ok(reversal)
    }
}

fn taken_back(rewrite: &Rewrite, now: Option<&[u8]>) -> anyhow::Result<Option<Vec<u8>>> {
    if now == rewrite.new.as_deref() {
        return Ok(rewrite.old.clone());
    }
    if let (Some(old), Some(new), Some(now)) = (&rewrite.old, &rewrite.new, now) {
        let own_lines = DiffOptions::new().set_context_len(0).create_patch_bytes(new, old);
        if let Ok(restored) = diffy::apply_bytes(now, &own_lines) {
            return Ok(Some(restored));
        }
    }
    let since =
        Rewrite { path: rewrite.path.clone(), old: rewrite.new.clone(), new: now.map(Vec::from) };
    bail!(
        "evictd's lines in {} have been edited since, so nothing was undone. Take this edit back, and try again:\n{}",
        rewrite.path.display(),
        String::from_utf8_lossy(&since.diff())
    )
}

#[test]
fn only_its_own_lines_are_taken_back_and_an_edit_to_them_is_refused() {
    let text = |text: &str| Some(text.as_bytes().to_vec());
    let rewrite = Rewrite {
        path: "f".into(),
        old: text("a\nsize 1\nb\nc"),
        new: text("own\na\nsize 4\nb\nown\nc"),
    };
    let back =
        |now: &str| taken_back(&rewrite, Some(now.as_bytes())).map_err(|error| error.to_string());
    assert_eq!(
        back("x\ny\nown\nA\nsize 4\nB\nown\nc\nz\n"),
        Ok(text("x\ny\nA\nsize 1\nB\nc\nz\n"))
    );
    assert!(back("own\na\nsize 5\nb\nown\nc").unwrap_err().contains("-size 4\n+size 5\n"));
}

#[test]
fn a_journal_of_version_1_can_be_undone() {
    let folder = tempfile::tempdir().unwrap();
    let configuration = folder.path().join("proxy.conf");
    let stored = include_str!("../../tests/fixtures/undo-v1.json");
    let stored = stored.replace("@DIR@", &folder.path().to_string_lossy());
    std::fs::write(Journal::path_for(&configuration), stored).unwrap();

    let journal = Journal::of(&configuration).unwrap();
    for rewrite in journal.changes.iter().flat_map(|change| &change.rewrites) {
        super::change::write(rewrite).unwrap();
    }
    let text = || std::fs::read_to_string(&configuration).unwrap();
    assert!(text().starts_with("include "));
    journal.reversal(0).unwrap().iter().try_for_each(super::change::write).unwrap();
    assert!(text().starts_with("http_port ") && !folder.path().join("evictd.conf").exists());
    assert_eq!(journal.changes[0].store, Some(folder.path().join("evictd-23991")));
}

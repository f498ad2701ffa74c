//! Makes a change step by step, and takes changes back.

use std::{fs, time::Duration};

use anyhow::{Context, anyhow, ensure};

use super::{
    Change, Installed, Journal, change,
    daemon::{Daemon, wait_until},
    files,
};
use crate::adapter::{CheckResult, Finding, Mode};

/// A proxy that has just reloaded may need this long to pass the checks.
const SETTLES_WITHIN: Duration = Duration::from_secs(8);
const RESTARTS_WITHIN: Duration = Duration::from_secs(60);

#[derive(Clone, Copy)]
pub struct Wish {
    pub mode: Mode,
    pub capacity_bytes: Option<u64>,
}

pub struct Steps<'a> {
    pub proxy: &'a dyn Installed,
    pub journal: Journal,
    /// It is told of each step once that is done.
    pub tell: &'a dyn Fn(&str),
}

/// How a proxy is to take up its files once they have been put back.
#[derive(Clone, Copy, PartialEq)]
enum Uptake {
    /// It never loaded the change.
    None,
    Reload,
    Restart,
}

impl Steps<'_> {
    /// Takes back what an interrupted run had begun.
    pub fn recover(&mut self) -> anyhow::Result<()> {
        if self.journal.is_unfinished {
            (self.tell)("An earlier run was interrupted, so its change is taken back first.");
            self.take_back(self.journal.changes.len().saturating_sub(1), None, Uptake::Reload)?;
        }
        Ok(())
    }

    /// If a step fails, all is put back.
    pub fn apply(&mut self, change: Change, wish: Wish) -> anyhow::Result<()> {
        let name = self.proxy.name();
        let daemon = self.proxy.daemon()?;
        if !change.rewrites.is_empty() {
            self.proxy.test(&daemon).with_context(|| {
                format!("{name} refuses its files as they are, so nothing was changed")
            })?;
        }
        let number = self.journal.changes.len();
        self.journal.changes.push(change);
        self.journal.is_unfinished = true;
        self.journal.save().context("nothing was changed; run as root")?;
        (self.tell)("Wrote down how to undo it.");

        let mut uptake = Uptake::None;
        let Err(failure) =
            self.carry_out(&self.journal.changes[number], &daemon, wish, &mut uptake)
        else {
            self.journal.is_unfinished = false;
            return self.journal.save();
        };
        Err(match self.take_back(number, Some(daemon), uptake) {
            Ok(()) => failure.context("a step failed, so everything was put back"),
            Err(error) => anyhow!(
                "a step failed: {failure:#}\nPutting it back failed too, so run `evictd undo`: {error:#}"
            ),
        })
    }

    fn carry_out(
        &self,
        change: &Change,
        daemon: &Daemon,
        wish: Wish,
        uptake: &mut Uptake,
    ) -> anyhow::Result<()> {
        let name = self.proxy.name();
        if !change.rewrites.is_empty() {
            change.write(&daemon.workers)?;
            (self.tell)("Wrote the files.");
            self.proxy.test(daemon).with_context(|| format!("{name} refuses the new lines"))?;
            (self.tell)(&format!("{name} has tested them."));
            *uptake = if change.store.is_some() { Uptake::Restart } else { Uptake::Reload };
            self.take_up(daemon, *uptake)?;
        }
        for parameter in &change.parameters {
            self.proxy.set(daemon, &parameter.name, &parameter.new)?;
            (self.tell)(&format!("Set {}.", parameter.name));
        }
        self.check(daemon, wish)
    }

    fn take_up(&self, daemon: &Daemon, uptake: Uptake) -> anyhow::Result<()> {
        let name = self.proxy.name();
        if uptake == Uptake::Restart || !daemon.is_alive() {
            daemon.restart().with_context(|| format!("cannot restart {name}"))?;
            let is_back =
                || !daemon.is_alive() && self.proxy.daemon().is_ok_and(|new| new.is_listening());
            ensure!(
                wait_until(RESTARTS_WITHIN, is_back),
                "{name} has not started again; see its log"
            );
            (self.tell)(&format!("{name} has restarted."));
        } else if uptake == Uptake::Reload {
            self.proxy.reload(daemon)?;
            (self.tell)(&format!("{name} has reloaded."));
        }
        Ok(())
    }

    /// Runs the adapter's checks, as the user that it will be.
    fn check(&self, daemon: &Daemon, Wish { mode, capacity_bytes }: Wish) -> anyhow::Result<()> {
        let proxy = self.proxy;
        let findings = daemon.workers.act(|| {
            let mut findings = Ok(Vec::new());
            wait_until(SETTLES_WITHIN, || {
                findings = proxy.adapter(mode).map(|mut adapter| adapter.check(capacity_bytes));
                let passes = findings
                    .as_ref()
                    .is_ok_and(|all| all.iter().all(|own| own.problem().is_none()));
                // Each try sends the proxy some requests.
                std::thread::sleep(Duration::from_millis(if passes { 0 } else { 500 }));
                passes
            });
            findings
        })?;
        let failed = |finding: &Finding| {
            Some(format!("the check `{}` failed: {}", finding.check, finding.problem()?))
        };
        let failures: Vec<_> = findings.iter().filter_map(failed).collect();
        ensure!(failures.is_empty(), failures.join("\n"));
        let passed =
            findings.iter().filter(|own| matches!(own.result, CheckResult::Passed)).count();
        (self.tell)(&format!("{passed} checks have passed, and none has failed."));
        Ok(())
    }

    /// Takes back every change, or none if someone has edited evictd's lines.
    pub fn undo(&mut self) -> anyhow::Result<()> {
        self.journal.reversal(0)?;
        if self.journal.stop_runner()? {
            (self.tell)("Stopped `evictd run`.");
            // It may have been in the middle of a change.
            self.journal = Journal::of(self.proxy.file())?;
        }
        self.take_back(0, None, Uptake::Reload)
    }

    /// `last_seen` is the proxy as it ran before, by which it can be started again if a change has ended it.
    fn take_back(
        &mut self,
        first: usize,
        last_seen: Option<Daemon>,
        uptake: Uptake,
    ) -> anyhow::Result<()> {
        let name = self.proxy.name();
        let reversal = self.journal.reversal(first)?;
        let daemon = self.proxy.daemon().ok().or(last_seen);
        if !reversal.is_empty() {
            reversal.iter().try_for_each(change::write)?;
            (self.tell)("Put the files back.");
            match &daemon {
                Some(daemon) if uptake != Uptake::None => {
                    // Squid ends if it is told to load files that it cannot use.
                    self.proxy.test(daemon).with_context(|| format!("the files are back, but {name} refuses them; mend that, and run `evictd undo` again"))?;
                    self.take_up(daemon, uptake)?;
                }
                Some(_) => {}
                None => (self.tell)(&format!("{name} is not running, so it was not reloaded.")),
            }
        }
        for change in self.journal.changes[first..].iter().rev() {
            for (parameter, daemon) in
                change.parameters.iter().filter_map(|own| Some((own, daemon.as_ref()?)))
            {
                self.proxy.set(daemon, &parameter.name, &parameter.old)?;
            }
            change.logs.iter().try_for_each(|log| files::put(log, None, 0))?;
            if let Some(store) = change.store.as_ref().filter(|store| store.exists()) {
                match (&daemon, uptake) {
                    (Some(daemon), Uptake::None | Uptake::Restart) => {
                        daemon.workers.act(|| Ok(fs::remove_dir_all(store)?))?
                    }
                    _ => (self.tell)(&format!(
                        "{name} uses {} until it is next restarted. You can remove it then.",
                        store.display()
                    )),
                }
            }
        }
        self.journal.changes.truncate(first);
        self.journal.is_unfinished = false;
        self.journal.save()
    }
}

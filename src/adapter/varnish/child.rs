//! The lines that one of Varnish's log tools prints.

use std::{
    io::{BufRead, BufReader},
    process::{Child, Command, Stdio},
    sync::mpsc::{Receiver, TryRecvError, sync_channel},
};

use anyhow::Context;

/// With the queue full the tool falls behind, and Varnish does not wait for it.
const QUEUED_LINES: usize = 65_536;

/// The tool is killed when this is dropped.
pub struct Tool {
    child: Child,
    lines: Receiver<Vec<u8>>,
}

impl Tool {
    pub fn start(mut command: Command) -> anyhow::Result<Self> {
        let name = command.get_program().display().to_string();
        // Notices such as "Log reacquired" go to stderr, and matter in their place among the lines.
        let (output, input) = std::io::pipe()?;
        let child = command.stdin(Stdio::null()).stdout(input.try_clone()?).stderr(input).spawn();
        let child = child.with_context(|| format!("cannot run {name}; install Varnish's tools"))?;
        drop(command);
        let output = BufReader::new(output);
        let (sender, lines) = sync_channel(QUEUED_LINES);
        std::thread::Builder::new().spawn(move || {
            output.split(b'\n').map_while(Result::ok).try_for_each(|line| sender.send(line))
        })?;
        Ok(Self { child, lines })
    }

    /// The next line that is ready. An error once the tool has ended.
    pub fn next_line(&self) -> Result<Option<Vec<u8>>, TryRecvError> {
        match self.lines.try_recv() {
            Err(TryRecvError::Empty) => Ok(None),
            line => line.map(Some),
        }
    }

    /// All lines, until the tool ends.
    pub fn lines(&self) -> impl Iterator<Item = Vec<u8>> + '_ {
        self.lines.iter()
    }
}

impl Drop for Tool {
    fn drop(&mut self) {
        // It may have ended already, which is as good.
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

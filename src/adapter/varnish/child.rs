//! The lines that one of Varnish's tools prints.

use std::{
    io::Read,
    process::{Child, Command, Stdio},
    sync::mpsc::{Receiver, RecvTimeoutError, sync_channel},
    time::Duration,
};

use anyhow::Context;

/// With the queue full the tool falls behind, and Varnish does not wait for it.
const QUEUED_CHUNKS: usize = 2048;
const CHUNK_BYTES: usize = 64 << 10;

/// The tool is killed when this is dropped.
pub struct Tool {
    child: Child,
    chunks: Receiver<Vec<u8>>,
    buffer: Vec<u8>,
    pub has_ended: bool,
}

impl Tool {
    pub fn start(mut command: Command) -> anyhow::Result<Self> {
        let name = command.get_program().display().to_string();
        // Notices such as "Log reacquired" go to stderr, and matter in their place among the lines.
        let (mut output, input) = std::io::pipe()?;
        let child = command.stdin(Stdio::null()).stdout(input.try_clone()?).stderr(input).spawn();
        let child = child.with_context(|| format!("cannot run {name}; install Varnish's tools"))?;
        drop(command);
        let (sender, chunks) = sync_channel(QUEUED_CHUNKS);
        std::thread::Builder::new().spawn(move || {
            let mut chunk = vec![0; CHUNK_BYTES];
            while let Ok(count @ 1..) = output.read(&mut chunk)
                && sender.send(chunk[..count].to_vec()).is_ok()
            {}
        })?;
        Ok(Self { child, chunks, buffer: Vec::new(), has_ended: false })
    }

    /// Waits up to `pause` for more output. Returns whether any came.
    pub fn wait(&mut self, pause: Duration) -> bool {
        let chunk = self.chunks.recv_timeout(pause);
        self.has_ended = chunk == Err(RecvTimeoutError::Disconnected);
        chunk.map(|chunk| self.buffer.extend(chunk)).is_ok()
    }

    /// Calls `each` with a bounded number of lines. Returns whether more may be waiting.
    pub fn read(&mut self, mut each: impl FnMut(&[u8])) -> bool {
        while self.buffer.len() < 4 * CHUNK_BYTES && self.wait(Duration::ZERO) {}
        let (has_more, mut start) = (self.buffer.len() >= 4 * CHUNK_BYTES, 0);
        for end in memchr::memchr_iter(b'\n', &self.buffer) {
            each(&self.buffer[start..end]);
            start = end + 1;
        }
        // No record is that long.
        self.buffer.drain(..if has_more && start == 0 { self.buffer.len() } else { start });
        has_more
    }
}

impl Drop for Tool {
    fn drop(&mut self) {
        // It may have ended already, which is as good.
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

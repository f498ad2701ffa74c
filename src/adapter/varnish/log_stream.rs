//! A running `varnishlog`: its records, and its notices about the log.

use std::{
    fs::File,
    io::{ErrorKind, Read},
    os::fd::OwnedFd,
    process::{Child, Command, Stdio},
    time::Duration,
};

use anyhow::Context;
use rustix::fs::OFlags;

use super::vsl::{Decoder, Record};
use crate::adapter::tail;

/// The largest pipe that any user may have. While it is full `varnishlog` waits, and Varnish does not.
const PIPE_BYTES: usize = 1 << 20;
const READ_BYTES: usize = 128 << 10;

/// Why records have been missed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Interruption {
    /// Varnish wrote over records that had not been read.
    Overrun,
    /// Varnish has restarted, with no objects and a new log.
    Restart,
}

/// `varnishlog` is killed when this is dropped.
pub struct LogStream {
    child: Child,
    pub decoder: Decoder,
    records: File,
    pipe_bytes: usize,
    /// Its start holds the part of a record that has been read so far.
    buffer: Vec<u8>,
    buffered: usize,
    notices: File,
    unfinished_notice: Vec<u8>,
    /// Why `varnishlog` has lost its place, until it has found one again.
    lost_by: Option<Interruption>,
    pub has_ended: bool,
}

fn without_blocking(pipe: Option<impl Into<OwnedFd>>) -> anyhow::Result<File> {
    let pipe = pipe.context("varnishlog has no pipe")?.into();
    rustix::fs::fcntl_setfl(&pipe, OFlags::NONBLOCK)?;
    Ok(pipe.into())
}

impl LogStream {
    pub fn start(mut command: Command, decoder: Decoder) -> anyhow::Result<Self> {
        command.args(["-w", "/dev/stdout"]);
        let child =
            command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
        let mut child = child.context("cannot run varnishlog; install Varnish's tools")?;
        let records = without_blocking(child.stdout.take())?;
        // A smaller pipe is only read more often.
        let _ = rustix::pipe::fcntl_setpipe_size(&records, PIPE_BYTES);
        Ok(Self {
            pipe_bytes: rustix::pipe::fcntl_getpipe_size(&records)?,
            notices: without_blocking(child.stderr.take())?,
            buffer: vec![0; READ_BYTES],
            buffered: 0,
            unfinished_notice: Vec::new(),
            lost_by: None,
            has_ended: false,
            child,
            decoder,
            records,
        })
    }

    /// Sleeps until there is a record or a notice, but no longer than `pause`.
    pub fn wait(&self, pause: Duration) {
        tail::wait_readable(&[&self.records, &self.notices], pause);
    }

    /// Passes on all the records that were in the pipe. Returns whether more may be waiting.
    pub fn read(&mut self, mut each: impl FnMut(Record)) -> bool {
        let mut total = 0;
        while total < self.pipe_bytes {
            let count = match self.records.read(&mut self.buffer[self.buffered..]) {
                Ok(count @ 1..) => count,
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Ok(0) | Err(_) => {
                    self.has_ended = true;
                    break;
                }
            };
            let end = self.buffered + count;
            let taken = self.decoder.decode(&self.buffer[..end], &mut each);
            self.buffer.copy_within(taken..end, 0);
            (self.buffered, total) = (end - taken, total + count);
        }
        // A pipe is full well before it holds its size, if the writes are small.
        total > self.pipe_bytes * 3 / 4
    }

    /// Says so once `varnishlog` is reading again after an interruption. All that it wrote before
    /// that is in the pipe by then.
    pub fn take_interruption(&mut self) -> Option<Interruption> {
        // It ends with an error when there is nothing more for now.
        let _ = self.notices.read_to_end(&mut self.unfinished_notice);
        let whole = memchr::memrchr(b'\n', &self.unfinished_notice)? + 1;
        let mut ended = None;
        for line in self.unfinished_notice[..whole].split(|&byte| byte == b'\n') {
            if line.starts_with(b"Log overrun") {
                self.lost_by = self.lost_by.max(Some(Interruption::Overrun));
            } else if line.starts_with(b"Log abandoned") {
                self.lost_by = Some(Interruption::Restart);
            } else if line.starts_with(b"Log reacquired") {
                ended = ended.max(self.lost_by.take().or(Some(Interruption::Restart)));
            }
        }
        self.unfinished_notice.drain(..whole);
        ended
    }
}

impl Drop for LogStream {
    fn drop(&mut self) {
        // It may have ended already, which is as good.
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

//! The access logs, which count the requests and add what the directory cannot show.

use anyhow::Context;

use super::{
    file::CacheFile,
    log_files::{LineReader, LogFile},
    pairing::Pairing,
};
use crate::adapter::{Feed, Id, tail::Tail};

pub struct Logs {
    files: Vec<(Tail, LineReader)>,
    pairing: Pairing,
}

impl Logs {
    pub fn open(files: &[LogFile]) -> anyhow::Result<Self> {
        let open = |file: &LogFile| {
            let reader = LineReader::new(file).context("the access log's format will not do")?;
            Ok((Tail::open(&file.path)?, reader))
        };
        let files = files.iter().map(open).collect::<anyhow::Result<_>>()?;
        Ok(Self { files, pairing: Pairing::default() })
    }

    /// Reads on in each log. Returns whether more may be waiting.
    pub fn fill(&mut self) -> anyhow::Result<bool> {
        self.files.iter_mut().try_fold(false, |has_more, (tail, _)| Ok(tail.fill()? || has_more))
    }

    pub fn stored(&mut self, id: Id, file: &CacheFile) {
        if !self.files.is_empty() {
            self.pairing.stored(id, &file.unit.key, file.body_bytes);
        }
    }

    pub fn vanished(&mut self, id: Id) {
        if !self.files.is_empty() {
            self.pairing.vanished(id);
        }
    }

    pub fn opened(&mut self, id: Id, key: &[u8]) {
        if !self.files.is_empty() {
            self.pairing.opened(id, key);
        }
    }

    /// Returns whether the log is now the source of demand, if that has changed.
    pub fn review_source(&mut self, now_ms: u64) -> Option<bool> {
        let source = &mut self.pairing.source;
        source.review(now_ms).then_some(source.is_log)
    }

    /// Applies the lines that were read before the directory's latest events.
    pub fn apply(&mut self, feed: &mut Feed, min_uses: u32, now_ms: u64) {
        self.pairing.min_uses = min_uses;
        for (tail, reader) in &mut self.files {
            while let Some(text) = tail.next_line() {
                if let Some(line) = feed.observe_line(reader.read(text)) {
                    self.pairing.apply(line, feed, now_ms);
                }
            }
        }
        self.pairing.end_batch(feed, now_ms);
    }
}

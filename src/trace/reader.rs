//! Streams a set of files as one trace, in the order of their times.

use std::{cmp::Reverse, collections::BinaryHeap, path::PathBuf, sync::Arc};

use super::{
    Body, Each, Members, ReadOptions, Report, Role, Skip, Source, TraceError,
    file::File,
    input::{LogFile, LogFiles},
    sizes::{Sizes, Sizing},
    writers::Writers,
};
use crate::cache::{Event, Kind};

/// Beyond this many that overlap, a file is opened anew for each read, to spare descriptors.
const MAX_OPEN_FILES: usize = 256;
/// What proxies write beside their access logs.
const OTHER_LOGS: [&str; 6] =
    ["error.log", "error_log", "errors.log", "cache.log", "store.log", "netdb.state"];
/// The adapter's own log repeats the proxy's.
const ADAPTER_LOG: &str = "evictd.log";

/// A log that is not being read yet.
struct Waiting {
    first_ms: u64,
    log_file: LogFile,
    /// Open still, if it cannot be opened again or is the only one.
    file: Option<File>,
    format: String,
    is_list_of_keys: bool,
    example: Option<String>,
    has_cache_status: bool,
}

pub struct Logs {
    paths: Vec<PathBuf>,
    options: ReadOptions,
    /// The files that are not open yet, with the earliest last.
    waiting: Vec<Waiting>,
    sizes: Sizes,
    writers: Writers,
    report: Report,
}

/// A file that is being merged, and its number as a writer.
struct OpenFile {
    file: File,
    writer: u32,
}

fn is_other_log(log_file: &LogFile) -> bool {
    let name = log_file.path.file_name().unwrap_or_default().to_string_lossy().to_ascii_lowercase();
    if log_file.was_found && name.starts_with(ADAPTER_LOG) {
        return true;
    }
    OTHER_LOGS.iter().any(|other| {
        name.match_indices(other).any(|(at, _)| {
            !name[..at].ends_with(char::is_alphanumeric) && (other.starts_with("error") || at == 0)
        })
    })
}

impl Logs {
    pub fn new(paths: Vec<PathBuf>, options: ReadOptions) -> Self {
        Self {
            paths,
            options,
            waiting: Vec::new(),
            sizes: Sizes::default(),
            writers: Writers::default(),
            report: Report::default(),
        }
    }

    pub fn report(&self) -> &Report {
        &self.report
    }

    /// Reads bytes that are already in memory, as if they were a file.
    #[cfg(feature = "unstable-internals")]
    pub fn read_bytes(
        &mut self,
        bytes: Vec<u8>,
        each: &mut dyn FnMut(Event) -> bool,
    ) -> Result<(), TraceError> {
        let (mut found, path) = (LogFiles::default(), std::path::Path::new("memory"));
        found
            .add_bytes(path, bytes)
            .map_err(|cause| TraceError::Io { path: path.into(), cause })?;
        self.probe(found)?;
        self.read(each)
    }

    /// Whether some file says what was a hit, and none is a pipe that may never end.
    pub fn is_worth_two_passes(&mut self) -> Result<bool, TraceError> {
        self.prepare()?;
        let has_pipe = self.waiting.iter().any(|log| log.log_file.is_pipe());
        Ok(!has_pipe
            && !self.options.assume_cacheable
            && self.waiting.iter().any(|log| log.has_cache_status))
    }

    fn prepare(&mut self) -> Result<(), TraceError> {
        let mut found = LogFiles::default();
        for path in std::mem::take(&mut self.paths) {
            found.add_path(&path, 0, &self.options.progress)?;
        }
        if found.logs.is_empty() { Ok(()) } else { self.probe(found) }
    }

    /// Finds each file's format and first time, and sets aside those that are no access logs.
    fn probe(&mut self, LogFiles { logs, cut_short, .. }: LogFiles) -> Result<(), TraceError> {
        cut_short.iter().for_each(|path| self.report.cut_short(path));
        let (has_others, is_alone, mut refusal) =
            (!logs.iter().all(is_other_log), logs.len() == 1, None);
        for mut log_file in logs {
            if has_others && is_other_log(&log_file) {
                self.report
                    .pass_over(&log_file.path, "by its name, it is not the proxy's access log");
                continue;
            }
            let stays_open = is_alone || log_file.is_pipe();
            let input = log_file.open(if stays_open {
                self.options.progress.clone()
            } else {
                Arc::default()
            });
            let mut file = match File::open(&log_file.path, input, &self.options) {
                Err(error @ TraceError::Content { .. }) if log_file.was_found => {
                    self.report.pass_over(
                        &log_file.path,
                        "its format is unknown; name it alone to see why",
                    );
                    refusal = refusal.or(Some(error));
                    continue;
                }
                file => file?,
            };
            let (format, mut scratch) = (file.format().to_owned(), Report::default());
            file.refill(&self.options, if stays_open { &mut self.report } else { &mut scratch })?;
            let has_cache_status =
                file.batch.entries.iter().any(|entry| entry.exchange.is_about_caching());
            let (first_ms, example) = (file.next_ms().unwrap_or(u64::MAX), file.example.clone());
            self.waiting.push(Waiting {
                first_ms,
                log_file,
                is_list_of_keys: file.is_list_of_keys(),
                file: stays_open.then_some(file),
                format,
                example,
                has_cache_status,
            });
        }
        // Almost any text reads as a list of keys.
        let has_logs = self.waiting.iter().any(|log| !log.is_list_of_keys && log.example.is_some());
        for log in self
            .waiting
            .extract_if(.., |log| has_logs && log.is_list_of_keys && log.log_file.was_found)
        {
            self.report.pass_over(&log.log_file.path, "it is no access log");
        }
        self.waiting.sort_by_key(|log| log.first_ms);
        self.waiting.iter().for_each(|log| {
            self.report.read_as(&log.log_file.path, &log.format, log.example.as_deref())
        });
        self.waiting.reverse();
        match refusal {
            Some(error) if self.waiting.iter().all(|log| log.first_ms == u64::MAX) => Err(error),
            _ => Ok(()),
        }
    }

    /// Opens the log that is due first. `None` if it has no request.
    fn open_next(&mut self, open_files: usize) -> Result<Option<OpenFile>, TraceError> {
        let Some(Waiting { mut log_file, file, .. }) = self.waiting.pop() else { return Ok(None) };
        let file = match file {
            Some(file) => file,
            None => {
                log_file.holds_descriptor = open_files < MAX_OPEN_FILES;
                let input = log_file.open(self.options.progress.clone());
                let mut file = File::open(&log_file.path, input, &self.options)?;
                file.refill(&self.options, &mut self.report)?;
                file
            }
        };
        let writer = self.writers.add_file(&log_file.path);
        Ok(file.next_ms().is_some().then_some(OpenFile { file, writer }))
    }

    /// Of lines with the same time, those of the file that began first come first.
    fn merge(&mut self, each: Each) -> Result<(), TraceError> {
        let mut files: Vec<Option<Box<OpenFile>>> = Vec::new();
        // The time of each open file's next line, and its place in `files`.
        let mut turns: BinaryHeap<Reverse<(u64, usize)>> = BinaryHeap::new();
        loop {
            let unopened = self.waiting.last().map(|log| (log.first_ms, files.len()));
            let turn = turns.peek().map(|&Reverse(turn)| turn);
            let Some((_, at)) = turn.into_iter().chain(unopened).min() else { return Ok(()) };
            if at == files.len() {
                files.push(self.open_next(turns.len())?.map(Box::new));
            } else {
                turns.pop();
            }
            let Some(mut open) = files[at].take() else { continue };
            let unopened = self.waiting.last().map(|log| (log.first_ms, files.len()));
            let until = turns.peek().map(|&Reverse(turn)| turn).into_iter().chain(unopened).min();
            while let Some(time_ms) = open.file.next_ms() {
                if until.is_some_and(|until| until < (time_ms, at)) {
                    turns.push(Reverse((time_ms, at)));
                    files[at] = Some(open);
                    break;
                }
                if !self.emit(&mut open, each) {
                    return Ok(());
                }
                if open.file.next_ms().is_none() {
                    open.file.refill(&self.options, &mut self.report)?;
                }
            }
        }
    }

    /// Takes a file's next entry. Returns whether `each` wants more.
    #[inline]
    fn emit(&mut self, OpenFile { file, writer }: &mut OpenFile, each: Each) -> bool {
        if file.taken == 0 {
            let sized = file.batch.entries.iter().filter(|entry| entry.sizing != Sizing::AsLogged);
            self.sizes.prefetch(sized.map(|entry| entry.hash));
        }
        let entry = &file.batch.entries[file.taken];
        file.taken += 1;
        let (logged_key, content_type) = file.batch.texts(entry);
        let mut exchange = entry.exchange;
        let found = self.sizes.object(logged_key, entry.hash, entry.sizing, entry.logged);
        let (key, known) = found.unwrap_or((logged_key, entry.logged));
        if found.is_none() {
            self.report.skip(Skip::SizeUnknown, exchange.sent_bytes, &file.path, entry.number);
            exchange.role = Role::Unsized;
        } else if exchange.role == Role::Access {
            let is_traced = exchange.body == Body::Traced;
            self.report.accesses.count(if is_traced {
                known.size_bytes
            } else {
                exchange.sent_bytes
            });
        }
        if matches!(entry.sizing, Sizing::Range(_)) && key.len() == logged_key.len() {
            // The range is an object of its own.
            exchange.body = Body::Whole;
        }
        // A trace is one cache's, however many files it is in.
        if !exchange.says_nothing() || entry.server.is_some() {
            exchange.writer = self.writers.note(*writer, entry.server, entry.time_ms);
        }
        let event = Event {
            kind: if self.options.assume_cacheable { Kind::Access } else { exchange.kind() },
            // To the service a time of 0 means now, which would set it apart from the simulator.
            time_ms: entry.time_ms.max(1),
            fetch_ms: known.fetch_ms,
            content_type,
            ttl_ms: entry.ttl_ms,
            hops: entry.hops,
            ..Event::access(key, known.size_bytes)
        };
        each(event, &exchange)
    }
}

impl Source for Logs {
    fn read(&mut self, each: &mut dyn FnMut(Event) -> bool) -> Result<(), TraceError> {
        self.read_exchanges(&mut |event, exchange| exchange.role != Role::Access || each(event))
    }

    fn read_exchanges(&mut self, each: Each) -> Result<(), TraceError> {
        self.prepare()?;
        self.merge(each)?;
        self.sizes = Sizes::default();
        match (self.report.accesses.lines, self.report.notes()) {
            (1.., _) => Ok(()),
            (0, notes) if notes.is_empty() => {
                Err(TraceError::Empty("the input is empty, or only a header".into()))
            }
            (0, notes) => Err(TraceError::Empty(
                notes.join("; ") + "; if that is wrong, try --layout or --field",
            )),
        }
    }

    fn members(&self) -> Members {
        self.writers.members()
    }
}

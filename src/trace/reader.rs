//! Streams a set of files as one trace.

use std::{
    io::{self, BufReader, Read},
    path::{Path, PathBuf},
    sync::{Arc, atomic::AtomicU64},
};

use super::{
    Format, Report, Skip, Source, TraceError,
    format::{Parsed, Parser},
    input::{self, HEAD_BYTES, Input},
    lines::{Lines, TextLine},
    oracle,
    web::Sizes,
};
use crate::cache::Event;

#[derive(Debug, Clone, Default)]
pub struct ReadOptions {
    /// Detected for each file if absent.
    pub format: Option<Format>,
    /// Counts the bytes read from disk.
    pub progress: Arc<AtomicU64>,
}

/// Log files, read oldest first whatever order they are named in.
pub struct Logs {
    paths: Vec<PathBuf>,
    options: ReadOptions,
    sizes: Sizes,
    report: Report,
}

/// Why reading one file stopped early.
enum Stop {
    Enough,
    Io(io::Error),
    Content(String),
}

impl From<io::Error> for Stop {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

type Each<'a> = &'a mut dyn FnMut(Event) -> bool;

impl Logs {
    pub fn new(paths: Vec<PathBuf>, options: ReadOptions) -> Self {
        Self { paths, options, sizes: Sizes::default(), report: Report::default() }
    }

    pub fn report(&self) -> &Report {
        &self.report
    }

    /// Reads bytes that are already in memory, as if they were a file.
    #[cfg(feature = "unstable-internals")]
    pub fn read_bytes(&mut self, bytes: Vec<u8>, each: Each) -> Result<(), TraceError> {
        let input = input::decompress(Box::new(io::Cursor::new(bytes)));
        self.read_file(Path::new("memory"), input, each).map(drop)
    }

    /// Sorts by each file's first access. A pipe cannot be read twice, so with one the order stays.
    fn sort(&mut self) -> Result<(), TraceError> {
        let is_pipe = |path: &PathBuf| path == "-" || path.metadata().is_ok_and(|m| !m.is_file());
        if self.paths.len() < 2 || self.paths.iter().any(is_pipe) {
            return Ok(());
        }
        let mut dated = Vec::new();
        for path in std::mem::take(&mut self.paths) {
            let mut probe = Self::new(
                Vec::new(),
                ReadOptions { format: self.options.format, ..ReadOptions::default() },
            );
            // A file with no access of its own may hold 304s, which need the others to come first.
            let mut first_ms = u64::MAX;
            probe.read_file(&path, input::open(&path, Arc::default()), &mut |event| {
                first_ms = event.time_ms;
                false
            })?;
            dated.push((first_ms, path));
        }
        dated.sort_by_key(|(first_ms, _)| *first_ms);
        self.paths = dated.into_iter().map(|(_, path)| path).collect();
        Ok(())
    }

    /// Returns whether `each` wants more.
    fn read_file(
        &mut self,
        path: &Path,
        input: io::Result<Input>,
        each: Each,
    ) -> Result<bool, TraceError> {
        match input.map_err(Stop::Io).and_then(|input| self.read_input(path, input, each)) {
            Ok(()) => Ok(true),
            Err(Stop::Enough) => Ok(false),
            Err(Stop::Io(cause)) if cause.kind() == io::ErrorKind::UnexpectedEof => {
                let warning = format!("{} is cut short; what it holds was read", path.display());
                self.report.warnings.push(warning);
                Ok(true)
            }
            Err(Stop::Io(cause)) => Err(TraceError::Io { path: path.into(), cause }),
            Err(Stop::Content(problem)) => Err(TraceError::Content { path: path.into(), problem }),
        }
    }

    fn read_input(&mut self, path: &Path, input: Input, each: Each) -> Result<(), Stop> {
        let (head, input) = input::peek(input, HEAD_BYTES)?;
        let format = self.options.format;
        if format.map_or_else(|| oracle::resembles(&head), |format| format == Format::Oracle) {
            return self.read_oracle(input, each);
        }
        let (head, input) = input::peek(input::decode(&head, input), HEAD_BYTES)?;
        let (mut parser, preamble) = Parser::detect(&head, format).map_err(Stop::Content)?;
        let (needs_terminator, is_squid) = (parser.needs_terminator(), parser.is_squid());
        let report = &mut self.report;
        let mut take = |line: &TextLine, parsed: Parsed| {
            let reason = match parsed {
                Parsed::Nothing => return Ok(()),
                Parsed::Ambiguous(cause) => {
                    return Err(Stop::Content(format!("line {}: {cause}", line.number)));
                }
                _ if needs_terminator && !line.is_terminated => Skip::CutShort,
                Parsed::Access(event) if event.check().is_err() => Skip::OverLimit,
                Parsed::Access(event) => {
                    report.stripped_queries += u64::from(is_squid && event.key.ends_with(b"?"));
                    if !line.is_terminated {
                        let warning = format!(
                            "the last line of {} has no end; it was counted, but may be cut",
                            path.display()
                        );
                        report.warnings.push(warning);
                    }
                    return emit(event, report, each);
                }
                Parsed::Skipped(Skip::Malformed | Skip::BadSize) if !line.is_terminated => {
                    Skip::CutShort
                }
                Parsed::Skipped(reason) => reason,
            };
            report.skip(reason, || format!("{} line {}", path.display(), line.number));
            Ok(())
        };
        let mut lines = Lines::new(input);
        loop {
            let mut batch = lines.batch()?;
            if batch.is_empty() {
                return Ok(());
            }
            batch.retain(|line| line.number > preamble && !line.text.trim_ascii().is_empty());
            parser.parse(&batch, &mut self.sizes, &mut take)?;
        }
    }

    fn read_oracle(&mut self, input: Input, each: Each) -> Result<(), Stop> {
        let mut input = BufReader::with_capacity(HEAD_BYTES, input);
        let mut bytes = [0; oracle::RECORD_BYTES];
        let mut key = itoa::Buffer::new();
        while !io::BufRead::fill_buf(&mut input)?.is_empty() {
            input.read_exact(&mut bytes)?;
            let record = oracle::Record::new(&bytes);
            let event = Event::access(key.format(record.id).as_bytes(), record.size_bytes.into());
            let time_ms = u64::from(record.time_s) * 1000;
            emit(Event { time_ms, ..event }, &mut self.report, each)?;
        }
        Ok(())
    }
}

#[inline]
fn emit(event: Event, report: &mut Report, each: Each) -> Result<(), Stop> {
    report.accesses += 1;
    // To the service a time of 0 means now, which would set it apart from the simulator.
    if each(Event { time_ms: event.time_ms.max(1), ..event }) { Ok(()) } else { Err(Stop::Enough) }
}

impl Source for Logs {
    fn read(&mut self, each: Each) -> Result<(), TraceError> {
        self.sort()?;
        for path in self.paths.clone() {
            let input = input::open(&path, self.options.progress.clone());
            if !self.read_file(&path, input, each)? {
                break;
            }
        }
        match (self.report.accesses, self.report.notes()) {
            (1.., _) => Ok(()),
            (0, notes) if notes.is_empty() => {
                Err(TraceError::Empty("the input is empty, or only a header".into()))
            }
            (0, notes) => Err(TraceError::Empty(notes.join("; "))),
        }
    }
}

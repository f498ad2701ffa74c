//! Streams a set of files as one trace, in the order of their times.

use std::{path::PathBuf, sync::Arc};

use super::{
    CacheStatus, Caching, ReadOptions, Report, Skip, Source, TraceError,
    file::File,
    input::{Member, Members},
    web::{Known, Part, Sizes},
};
use crate::cache::Event;

/// Beyond this many that overlap, a file waits until another has ended.
const MAX_OPEN_FILES: usize = 256;
/// What proxies write beside their access logs. The adapter's own log repeats the proxy's.
const OTHER_LOGS: [&str; 7] =
    ["error.log", "error_log", "errors.log", "cache.log", "store.log", "netdb.state", "evictd.log"];

/// A log that is not being read yet.
struct Waiting {
    first_ms: u64,
    member: Member,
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
    report: Report,
}

type Each<'a> = &'a mut dyn FnMut(Event, Caching) -> bool;

fn is_other_log(member: &Member) -> bool {
    let name = member.path.file_name().unwrap_or_default().to_string_lossy().to_ascii_lowercase();
    let names = &OTHER_LOGS[..OTHER_LOGS.len() - usize::from(!member.was_found)];
    names.iter().any(|other| {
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
        let (mut members, path) = (Members::default(), std::path::Path::new("memory"));
        members
            .add_bytes(path, bytes)
            .map_err(|cause| TraceError::Io { path: path.into(), cause })?;
        self.probe(members)?;
        self.read(each)
    }

    /// Whether some file says what was a hit, and none is a pipe that may never end.
    pub fn is_worth_two_passes(&mut self) -> Result<bool, TraceError> {
        self.prepare()?;
        let has_pipe = self.waiting.iter().any(|log| log.member.is_pipe());
        Ok(!has_pipe
            && !self.options.assume_cacheable
            && self.waiting.iter().any(|log| log.has_cache_status))
    }

    fn prepare(&mut self) -> Result<(), TraceError> {
        let mut members = Members::default();
        for path in std::mem::take(&mut self.paths) {
            members.add_path(&path, 0, &self.options.progress)?;
        }
        if members.logs.is_empty() { Ok(()) } else { self.probe(members) }
    }

    /// Finds each file's format and first time, and sets aside those that are no access logs.
    fn probe(&mut self, Members { logs, cut_short, .. }: Members) -> Result<(), TraceError> {
        cut_short.iter().for_each(|path| self.report.cut_short(path));
        let (has_others, is_alone, mut refusal) =
            (!logs.iter().all(is_other_log), logs.len() == 1, None);
        for mut member in logs {
            if has_others && is_other_log(&member) {
                self.report
                    .pass_over(&member.path, "by its name, it is not the proxy's access log");
                continue;
            }
            let stays_open = is_alone || member.is_pipe();
            let input = member.open(if stays_open {
                self.options.progress.clone()
            } else {
                Arc::default()
            });
            let mut file = match File::open(&member.path, input, &self.options) {
                Err(error @ TraceError::Content { .. }) if member.was_found => {
                    self.report
                        .pass_over(&member.path, "its format is unknown; name it alone to see why");
                    refusal = refusal.or(Some(error));
                    continue;
                }
                file => file?,
            };
            let (format, mut scratch) = (file.format().to_owned(), Report::default());
            file.refill(&self.options, if stays_open { &mut self.report } else { &mut scratch })?;
            let has_cache_status =
                file.batch.entries.iter().any(|entry| entry.caching.is_about_caching());
            let (first_ms, example) = (file.next_ms().unwrap_or(u64::MAX), file.example.clone());
            self.waiting.push(Waiting {
                first_ms,
                member,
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
            .extract_if(.., |log| has_logs && log.is_list_of_keys && log.member.was_found)
        {
            self.report.pass_over(&log.member.path, "it is no access log");
        }
        self.waiting.sort_by_key(|log| log.first_ms);
        self.waiting.iter().for_each(|log| {
            self.report.read_as(&log.member.path, &log.format, log.example.as_deref())
        });
        self.waiting.reverse();
        match refusal {
            Some(error) if self.waiting.iter().all(|log| log.first_ms == u64::MAX) => Err(error),
            _ => Ok(()),
        }
    }

    /// Opens the log that is due first. `None` if it has no access.
    fn open_next(&mut self) -> Result<Option<File>, TraceError> {
        let Some(Waiting { mut member, file, .. }) = self.waiting.pop() else { return Ok(None) };
        if file.is_some() {
            return Ok(file.filter(|file| file.next_ms().is_some()));
        }
        let input = member.open(self.options.progress.clone());
        let mut file = File::open(&member.path, input, &self.options)?;
        Ok(file.refill(&self.options, &mut self.report)?.then_some(file))
    }

    /// Of lines with the same time, those of the file that began first come first.
    fn merge(&mut self, each: Each) -> Result<(), TraceError> {
        let mut open: Vec<File> = Vec::new();
        loop {
            let turns =
                || open.iter().enumerate().filter_map(|(at, file)| Some((file.next_ms()?, at)));
            let due = match self.waiting.last() {
                Some(log) if open.len() < MAX_OPEN_FILES => Some((log.first_ms, open.len())),
                _ => None,
            };
            let Some((time_ms, at)) = turns().chain(due).min() else { return Ok(()) };
            self.report.is_out_of_order |= open.len() == MAX_OPEN_FILES
                && self.waiting.last().is_some_and(|log| log.first_ms < time_ms);
            if at == open.len() {
                self.report.is_merged |= at > 0;
                open.extend(self.open_next()?);
                continue;
            }
            let until = turns().filter(|&(_, other)| other != at).chain(due).min();
            let file = &mut open[at];
            if file.taken == 0 {
                self.sizes.prefetch(
                    file.batch
                        .entries
                        .iter()
                        .filter(|entry| entry.part != Part::Traced)
                        .map(|entry| entry.hash),
                );
            }
            while file.next_ms().is_some_and(|ms| until.is_none_or(|until| (ms, at) < until)) {
                if !self.emit(file, each) {
                    return Ok(());
                }
            }
            if file.next_ms().is_none() && !file.refill(&self.options, &mut self.report)? {
                open.remove(at);
            }
        }
    }

    /// Takes a file's next entry. Returns whether `each` wants more.
    #[inline]
    fn emit(&mut self, file: &mut File, each: Each) -> bool {
        let entry = &file.batch.entries[file.taken];
        let (key, content_type) = file.batch.texts(entry);
        file.taken += 1;
        let Some((key, Known { size_bytes, fetch_ms })) =
            self.sizes.object(key, entry.hash, entry.part, entry.logged)
        else {
            self.report.skip(Skip::SizeUnknown, entry.sent_bytes, &file.path, entry.number);
            if entry.caching.cache_status != Some(CacheStatus::Hit) {
                self.report.others_at_origin.count(entry.sent_bytes);
            }
            return true;
        };
        self.report.accesses.count(entry.sent_bytes);
        let kind =
            if self.options.assume_cacheable { Default::default() } else { entry.caching.kind() };
        // To the service a time of 0 means now, which would set it apart from the simulator.
        let (time_ms, ttl_ms, hops) = (entry.time_ms.max(1), entry.ttl_ms, entry.hops);
        each(
            Event {
                kind,
                time_ms,
                fetch_ms,
                content_type,
                ttl_ms,
                hops,
                ..Event::access(key, size_bytes)
            },
            entry.caching,
        )
    }
}

impl Source for Logs {
    fn read(&mut self, each: &mut dyn FnMut(Event) -> bool) -> Result<(), TraceError> {
        self.read_with_caching(&mut |event, _| each(event))
    }

    fn read_with_caching(&mut self, each: Each) -> Result<(), TraceError> {
        self.prepare()?;
        self.merge(each)?;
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

    fn assumes_cacheable(&self) -> bool {
        self.options.assume_cacheable
    }
}

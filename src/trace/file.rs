//! Reads one file, a batch of lines at a time.

use std::{
    io::{self, BufRead, BufReader, Read},
    path::{Path, PathBuf},
};

use super::{
    Cdn, Format, ProxyKind, ReadOptions, Report, Role, Skip, TraceError,
    batch::Batch,
    detect::{Reading, detect, under_fields},
    fields::{Problem, time_ms},
    input::{self, HEAD_BYTES, Input, Lines, MAX_LINE_BYTES, TextLine, json_array},
    line::Line,
    oracle,
    syntax::records,
};

const ORACLE_BATCH: usize = 64;

enum Content {
    Oracle(BufReader<Input>),
    Text(Lines<Input>, Box<Reading>),
}

pub struct File {
    pub path: PathBuf,
    content: Content,
    cdn: Option<Cdn>,
    pub batch: Batch,
    /// The entries of the batch that have been taken.
    pub taken: usize,
    /// The first access, with the fields that were found in it.
    pub example: Option<String>,
    /// A `#Fields` line that changes the columns, until the row below it comes.
    new_fields: Option<(u64, Vec<u8>)>,
    /// Whether a line has shown a forwarded request. A log may have had its servers blanked out.
    shows_forwarding: bool,
    last_ms: u64,
    /// Steps in time: forward, and back.
    steps: [u64; 2],
}

impl File {
    pub fn open(
        path: &Path,
        input: io::Result<Input>,
        options: &ReadOptions,
    ) -> Result<Self, TraceError> {
        let failed = |cause| TraceError::Io { path: path.into(), cause };
        let (head, input) =
            input.and_then(|input| input::peek(input, HEAD_BYTES)).map_err(failed)?;
        let mut cdn = None;
        let content = if options
            .format
            .map_or_else(|| oracle::resembles(&head), |format| format == Format::Oracle)
        {
            Content::Oracle(BufReader::with_capacity(HEAD_BYTES, input))
        } else {
            let (mut head, mut input) =
                input::peek(input::decode(input), HEAD_BYTES).map_err(failed)?;
            if json_array::is_array(&head) {
                (head, input) = input::peek(Box::new(json_array::Records::new(input)), HEAD_BYTES)
                    .map_err(failed)?;
            }
            cdn = Cdn::of(&head);
            if memchr::memchr2(b'\r', b'\n', &head).is_none() {
                // A line of many records can be longer than the usual sample.
                (head, input) = input::peek(input, MAX_LINE_BYTES).map_err(failed)?;
            }
            let last_line_end = head.iter().rposition(|byte| b"\r\n".contains(byte));
            let whole_lines = match last_line_end {
                Some(end) if head.len() >= HEAD_BYTES => &head[..end],
                _ => &head[..],
            };
            let reading = detect(whole_lines, options);
            Content::Text(
                Lines::new(input),
                reading
                    .map_err(|problem| TraceError::Content { path: path.into(), problem })?
                    .into(),
            )
        };
        Ok(Self {
            path: path.into(),
            content,
            cdn,
            batch: Batch::default(),
            taken: 0,
            example: None,
            new_fields: None,
            shows_forwarding: false,
            last_ms: 0,
            steps: [0; 2],
        })
    }

    pub fn format(&self) -> &str {
        match &self.content {
            Content::Oracle(_) => "oracleGeneral",
            Content::Text(_, reading) => &reading.name,
        }
    }

    pub fn is_list_of_keys(&self) -> bool {
        matches!(&self.content, Content::Text(_, reading) if reading.parser.is_list_of_keys())
    }

    /// The time of the entry that is next, if the batch has one.
    #[inline]
    pub fn next_ms(&self) -> Option<u64> {
        self.batch.entries.get(self.taken).map(|entry| entry.time_ms)
    }

    /// Reads on until the batch has entries. False at the end of the file.
    pub fn refill(
        &mut self,
        options: &ReadOptions,
        report: &mut Report,
    ) -> Result<bool, TraceError> {
        self.taken = 0;
        loop {
            self.batch.clear();
            let has_more = match self.read(options, report) {
                Err(TraceError::Io { cause, .. })
                    if cause.kind() == io::ErrorKind::UnexpectedEof =>
                {
                    report.cut_short(&self.path);
                    self.content = Content::Oracle(BufReader::new(Box::new(io::empty())));
                    false
                }
                read => read?,
            };
            report.mended_times += self.batch.mend_times();
            for entry in &self.batch.entries {
                self.steps[usize::from(entry.time_ms < self.last_ms)] +=
                    u64::from(entry.time_ms != self.last_ms);
                self.last_ms = entry.time_ms;
            }
            if !self.batch.entries.is_empty() {
                return Ok(true);
            } else if !has_more {
                if self.steps[1] > 2 * self.steps[0] {
                    report.warnings.push(format!(
                        "{} runs from new to old, and was read so; sort it by time",
                        self.path.display()
                    ));
                }
                return Ok(false);
            }
        }
    }

    fn read(&mut self, options: &ReadOptions, report: &mut Report) -> Result<bool, TraceError> {
        if let Some(cdn) = self.cdn {
            report.cdn = Some(cdn);
            report.proxy = Some(ProxyKind::Cdn);
        }
        let Self { path, content, batch, example, new_fields, shows_forwarding, .. } = self;
        let failed = |cause| TraceError::Io { path: path.clone(), cause };
        let (lines, reading) = match content {
            Content::Oracle(input) => return read_oracle(input, batch, options).map_err(failed),
            Content::Text(lines, reading) => (lines.batch().map_err(failed)?, reading),
        };
        let has_more = !lines.is_empty();
        let lines = if reading.is_batched { unbatched(&lines) } else { lines };
        if example.is_none() {
            for guess in reading.parser.guesses() {
                report.warn_once(format!(
                    "it is a guess that {guess}; if that is wrong, use --field"
                ));
            }
        }
        for &TextLine { text, number, is_terminated } in &lines {
            let refuse = |cause| TraceError::Content {
                path: path.clone(),
                problem: format!("line {number}: {cause}"),
            };
            let Reading { unwrapper, parser, preamble, .. } = &mut **reading;
            let Some((text, outer_time)) = unwrapper
                .peel(text)
                .filter(|(text, _)| number > *preamble && !text.trim_ascii().is_empty())
            else {
                continue;
            };
            if text.starts_with(b"#Fields:") && !parser.has_header(text) {
                *new_fields = Some((number, text.into()));
                continue;
            } else if let Some(header) = new_fields.take_if(|_| !text.starts_with(b"#")) {
                *parser = under_fields(&header, &[(number, text.into())], options)
                    .map_err(refuse)?
                    .parser;
            }
            let is_cut = !is_terminated && parser.needs_terminator();
            let mut line = match parser.parse(text) {
                Ok(None) => continue,
                Ok(Some(line)) if !is_cut => line,
                Err(Problem::Ambiguous(cause)) => return Err(refuse(cause)),
                Err(Problem::Skip(reason)) if is_terminated => {
                    report.skip(reason, 0, path, number);
                    continue;
                }
                _ => {
                    report.skip(Skip::CutShort, 0, path, number);
                    continue;
                }
            };
            if line.time_ms == 0 && !outer_time.is_empty() {
                line.time_ms = time_ms(outer_time, false, None).unwrap_or(0);
            }
            *shows_forwarding |= line.is_forwarded == Some(true);
            if *shows_forwarding {
                line.credit_joined_fetch();
            }
            if report.proxy.is_none() {
                report.proxy = ProxyKind::guess(line.status_text);
            }
            report.note_agent(line.agent, number);
            if let Err(reason) = take(&line, text, number, batch, options) {
                report.skip(reason, line.bytes, path, number);
                continue;
            }
            if line.may_lack_query && line.url.ends_with(b"?") {
                report.stripped_queries.count(line.bytes);
            }
            example.get_or_insert_with(|| format!("line {number}: {}", describe(&line)));
            if !is_terminated && !text.ends_with(b"}") {
                report.warnings.push(format!(
                    "the last line of {} has no end; it was counted, but may be cut",
                    path.display()
                ));
            }
        }
        Ok(has_more)
    }
}

/// Adds a line to the batch, if the cache or the origin had a part in it. Says why if it is no access.
#[inline]
fn take(
    line: &Line,
    text: &[u8],
    number: u64,
    batch: &mut Batch,
    options: &ReadOptions,
) -> Result<(), Skip> {
    if !options.filter.admits(line) {
        return Err(Skip::Filtered);
    }
    if line.is_between_caches {
        return Err(Skip::BetweenCaches);
    }
    let pushed = if line.is_own_answer() { Ok(()) } else { batch.push(line, text, number) };
    match line.role() {
        Role::Access | Role::Unsized => pushed,
        Role::Error => Err(Skip::OtherStatus),
        Role::Tunnel => Err(Skip::Tunnel),
        Role::Purge | Role::Other => Err(Skip::OtherMethod),
    }
}

/// Each record as a line of its own, under the number of the line that held it.
fn unbatched<'a>(lines: &[TextLine<'a>]) -> Vec<TextLine<'a>> {
    let split = |line: &TextLine<'a>| {
        let (texts, number) = (records(line.text).unwrap_or(vec![line.text]), line.number);
        texts.into_iter().map(move |text| TextLine { text, number, is_terminated: true })
    };
    lines.iter().flat_map(split).collect()
}

fn read_oracle(
    input: &mut BufReader<Input>,
    batch: &mut Batch,
    options: &ReadOptions,
) -> io::Result<bool> {
    let (mut bytes, mut key) = ([0; oracle::RECORD_BYTES], itoa::Buffer::new());
    while batch.entries.len() < ORACLE_BATCH && !input.fill_buf()?.is_empty() {
        input.read_exact(&mut bytes)?;
        let record = oracle::Record::new(&bytes);
        let line = Line::traced(
            key.format(record.id).as_bytes(),
            record.size_bytes.into(),
            u64::from(record.time_s) * 1000,
        );
        if options.filter.admits(&line) {
            // The fields of a binary record are too narrow to break any limit, so this cannot fail.
            let _ = batch.push(&line, b"", 0);
        }
    }
    Ok(!batch.entries.is_empty())
}

/// The fields that were found, under the names that `--field` has for them.
#[cold]
fn describe(line: &Line) -> String {
    let shown = |text: &[u8]| text[..text.len().min(120)].escape_ascii().to_string();
    let time = match jiff::Timestamp::from_millisecond(line.time_ms as i64) {
        Ok(time) if line.time_ms > 0 => time.to_string(),
        _ => "0".into(),
    };
    let fields = [
        ("time", Some(time)),
        ("key", Some(shown(line.url))),
        ("size", Some(line.bytes.to_string())),
        ("status", (!line.is_trace).then(|| line.status.to_string())),
        ("cache_status", line.cache_status.map(|status| format!("{status:?}").to_lowercase())),
        ("cache_control", (line.control.len() > 1).then(|| shown(line.control))),
        ("fetch_time", (line.fetch_ms > 0).then(|| format!("{}ms", line.fetch_ms))),
    ];
    let found = fields.into_iter().filter_map(|(name, value)| Some(format!("{name}={}", value?)));
    found.collect::<Vec<_>>().join(" ")
}

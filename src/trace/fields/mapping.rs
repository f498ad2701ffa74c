//! Reads a request off a record, once its columns are known.

use super::{
    Field::{self, *},
    cache_status::{Spelling, is_unset_flag},
    values::{Problem, decimal, seconds, status_of, time_ms},
};
use crate::trace::{
    CacheStatus, Skip, content_type,
    line::Line,
    squid,
    syntax::{Cells, Column},
    text::milliseconds,
};

#[derive(Clone, Default)]
pub struct Mapping {
    columns: [Option<Column>; Field::ALL.len()],
    /// The key needs no host or query added.
    pub key_is_whole: bool,
    /// The key is `GET /path HTTP/1.1`.
    pub key_is_request: bool,
    pub drops_query: bool,
    pub time_is_ms: bool,
    pub time_format: Option<String>,
    pub fetch_unit_us: f64,
    pub spelling: Spelling,
    /// Whether any line so far has had a cache status.
    pub has_cache: bool,
    /// The most words that a line has had from its request on, in a format whose columns have no names.
    pub widest_line: Option<usize>,
    /// What was assumed about the columns, and cannot be checked.
    pub guesses: Vec<String>,
    key: Vec<u8>,
    /// The last time as it was written and as it was read, which most lines share with the one before.
    clock: (Vec<u8>, u64),
    joined_time: Vec<u8>,
}

/// The method and the URL of `GET /path HTTP/1.1`.
fn split_request(request: &[u8]) -> (&[u8], &[u8]) {
    let (method, target) = request.split_at(memchr::memchr(b' ', request).unwrap_or(request.len()));
    let version = memchr::memrchr(b' ', target).filter(|&at| target[at..].starts_with(b" HTTP/"));
    (method, target[..version.unwrap_or(target.len())].trim_ascii())
}

impl Mapping {
    pub fn column(&self, field: Field) -> Option<&Column> {
        self.columns[field as usize].as_ref()
    }

    pub fn set(&mut self, field: Field, column: Option<Column>) {
        self.columns[field as usize] = column;
    }

    pub fn uses(&self, column: &Column) -> bool {
        self.columns.iter().flatten().any(|own| own == column)
    }

    /// A format may gain a cache status long after the lines that it was recognized by.
    #[inline]
    fn look_for_new_status(&mut self, cells: &Cells) {
        let width = cells.len() - cells.anchor();
        let Some(before) = self.widest_line.filter(|&before| before < width) else { return };
        if self.column(Field::CacheStatus).is_none() {
            let is_status =
                |column: &Column| cells.get(column).and_then(CacheStatus::parse).is_some();
            let mut new_columns = (before..width).map(|offset| Column::Near(offset as isize));
            self.set(Field::CacheStatus, new_columns.find(is_status));
        }
    }

    pub fn line<'a>(&'a mut self, cells: &'a Cells) -> Result<Line<'a>, Problem> {
        self.look_for_new_status(cells);
        let Self { columns, key, clock, joined_time, has_cache, .. } = self;
        let has = |field: Field| columns[field as usize].is_some();
        let mut by_field = [None; Field::ALL.len()];
        for (cell, column) in by_field.iter_mut().zip(&*columns) {
            if let Some(column) = column {
                *cell = cells.get(column);
            }
        }
        let cell = |field: Field| by_field[field as usize];
        let value = |field: Field| cell(field).filter(|value| *value != b"-").unwrap_or_default();
        let optional = |field: Field| {
            Some(value(field))
                .filter(|value| !value.is_empty())
                .and_then(|value| decimal(seconds(value), false).ok())
        };
        let malformed = || Problem::Skip(Skip::Malformed);

        let named = cell(Key).filter(|key| !key.is_empty()).ok_or_else(malformed)?;
        let (method, mut url) =
            if self.key_is_request { split_request(named) } else { (&b"GET"[..], named) };
        let method = if has(Method) { value(Method) } else { method };
        let method = if method.eq_ignore_ascii_case(b"GET") { b"GET" } else { method };
        let status =
            if has(Status) { cell(Status).and_then(status_of).ok_or_else(malformed)? } else { 200 };
        let is_trace = !has(Status) && !self.key_is_request;
        let bytes = match cell(Size) {
            _ if !has(Size) => 1,
            Some(b"-") if !is_trace => 0,
            None | Some(b"") if status != 200 || method != b"GET" => 0,
            size => decimal(size.unwrap_or_default(), true)? / 1000,
        };
        if has(Time) {
            let mut time = cell(Time).unwrap_or_default();
            if has(Date) {
                joined_time.clear();
                let separator: &[u8] = if time.get(1) == Some(&b':') { b" 0" } else { b" " };
                [value(Date), separator, time]
                    .iter()
                    .for_each(|part| joined_time.extend_from_slice(part));
                time = joined_time;
            }
            if time != clock.0 || time.is_empty() {
                clock.1 = time_ms(time, self.time_is_ms, self.time_format.as_deref())?;
                time.clone_into(&mut clock.0);
            }
        }
        if self.drops_query {
            url = url.split(|&byte| byte == b'?').next().unwrap_or(url);
        }
        let lacks_host = url.starts_with(b"/")
            || has(Host) && !url.starts_with(b"http") && !url.starts_with(value(Host));
        let host = if lacks_host { value(Host) } else { b"" };
        let query = Some(value(Query))
            .filter(|query| !query.is_empty() && !self.drops_query && !url.contains(&b'?'));
        if !self.key_is_whole && (!host.is_empty() || query.is_some()) {
            host.clone_into(key);
            key.make_ascii_lowercase();
            key.extend((!host.is_empty() && !url.starts_with(b"/")).then_some(b'/'));
            key.extend_from_slice(url);
            key.extend(query.filter(|query| !query.starts_with(b"?")).map(|_| b'?'));
            key.extend_from_slice(query.unwrap_or_default());
            url = key;
        }
        let cache_status = has(Field::CacheStatus)
            .then(|| self.spelling.cache_status(cell(Field::CacheStatus), has_cache))
            .flatten();
        let fetch_us = match optional(FetchTime) {
            Some(thousandths) if !cache_status.is_some_and(CacheStatus::is_hit) => {
                thousandths as f64 * self.fetch_unit_us / 1e3
            }
            _ => 0.0,
        };
        let status_text = value(Field::CacheStatus);
        Ok(Line {
            time_ms: clock.1,
            method,
            status,
            url,
            bytes,
            fetch_ms: milliseconds((fetch_us / 1e3).ceil() as u64),
            content_type: content_type(value(ContentType)),
            cache_status,
            control: value(CacheControl),
            range: value(Range),
            object_bytes: optional(ObjectSize).map(|size| size / 1000),
            ttl_ms: optional(TtlMs).unwrap_or(0) / 1000,
            hops: u32::try_from(optional(Hops).unwrap_or(0) / 1000).unwrap_or(u32::MAX),
            is_trace,
            status_text,
            may_lack_query: status_text.starts_with(b"TCP_"),
            is_forwarded: squid::shows_forwarding(status_text),
            server: value(Server),
            client: value(Client),
            agent: value(UserAgent),
            accept_encoding: value(AcceptEncoding),
            accept_language: value(AcceptLanguage),
            cookie: value(Cookie),
            vary: value(Vary),
            content_encoding: value(ContentEncoding),
            etag: value(Etag),
            has_user: !value(User).is_empty(),
            sets_cookie: !value(SetCookie).is_empty(),
            is_aborted: squid::is_aborted(status_text)
                || matches!(value(Termination), [b'C' | b'c', b'D', ..]),
            is_between_caches: has(FromClient) && is_unset_flag(value(FromClient)),
        })
    }
}

//! The one way from a record's cells to a request, whatever syntax they came in.

mod cache_status;
mod choose;
mod guess;
mod mapping;
mod names;
mod products;
mod values;

use std::str::FromStr;

pub use choose::{Sample, is_header};
pub use guess::by_values;
pub use mapping::Mapping;
pub use products::recognize;
pub use values::{Problem, epoch_ms, time_ms};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Field {
    /// A URL, a path, a whole request line, or any other name.
    Key,
    Size,
    Time,
    /// If the time is only that of the day.
    Date,
    Host,
    Query,
    Method,
    Status,
    CacheStatus,
    CacheControl,
    Range,
    /// The whole object's size, whatever was sent of it.
    ObjectSize,
    FetchTime,
    ContentType,
    TtlMs,
    Hops,
    ContentEncoding,
    Vary,
    SetCookie,
    User,
    /// HAProxy's termination state.
    Termination,
    /// False where one cache asked another.
    FromClient,
    /// The server or the edge that wrote the line.
    Server,
    Client,
    UserAgent,
    AcceptEncoding,
    AcceptLanguage,
    Cookie,
    Etag,
}

impl Field {
    pub const ALL: [(Self, &str); 29] = [
        (Self::Key, "key"),
        (Self::Size, "size"),
        (Self::Time, "time"),
        (Self::Date, "date"),
        (Self::Host, "host"),
        (Self::Query, "query"),
        (Self::Method, "method"),
        (Self::Status, "status"),
        (Self::CacheStatus, "cache_status"),
        (Self::CacheControl, "cache_control"),
        (Self::Range, "range"),
        (Self::ObjectSize, "object_size"),
        (Self::FetchTime, "fetch_time"),
        (Self::ContentType, "content_type"),
        (Self::TtlMs, "ttl_ms"),
        (Self::Hops, "hops"),
        (Self::ContentEncoding, "content_encoding"),
        (Self::Vary, "vary"),
        (Self::SetCookie, "set_cookie"),
        (Self::User, "user"),
        (Self::Termination, "termination"),
        (Self::FromClient, "from_client"),
        (Self::Server, "server"),
        (Self::Client, "client"),
        (Self::UserAgent, "user_agent"),
        (Self::AcceptEncoding, "accept_encoding"),
        (Self::AcceptLanguage, "accept_language"),
        (Self::Cookie, "cookie"),
        (Self::Etag, "etag"),
    ];

    pub fn name(self) -> &'static str {
        Self::ALL[self as usize].1
    }
}

/// What `--field` says.
#[derive(Debug, Clone)]
pub struct FieldChoice {
    pub field: Field,
    /// A name, a number from 1, or `-` for none.
    pub column: String,
}

impl FieldChoice {
    pub fn number(&self) -> Option<usize> {
        self.column.parse().ok()
    }
}

impl FromStr for FieldChoice {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let known = || Field::ALL.map(|(_, name)| name).join(", ");
        let (name, column) = text
            .split_once('=')
            .ok_or_else(|| format!("expected NAME=COLUMN, where NAME is one of {}", known()))?;
        let name = match &*name.trim().to_ascii_lowercase().replace('-', "_") {
            "url" | "uri" | "path" | "request" => "key".into(),
            "bytes" => "size".into(),
            "cache" => "cache_status".into(),
            name => name.to_owned(),
        };
        let &(field, _) = Field::ALL
            .iter()
            .find(|(_, own)| *own == name)
            .ok_or_else(|| format!("the fields are {}", known()))?;
        match column.trim() {
            "" | "0" => {
                Err("a column is a name, a JSON path, a number from 1, or - for none".into())
            }
            column => Ok(Self { field, column: column.into() }),
        }
    }
}

//! The changes that can be made to a proxy's configuration.

use super::squid::ReplacementPolicy;

/// Cookies that only scripts in the browser read, as a pattern of their names.
pub const ANALYTICS_COOKIES: &str = "_ga|_ga_[A-Z0-9]+|_gid|_gat[A-Za-z0-9_-]*|_gcl_[a-z]+|_fbp|_fbc|__utm[a-z]|_hj[A-Za-z0-9_]+|_pk_[a-z0-9._]+|_uet[sv]id|_clck|_clsk";

/// Its texts come from a log, and hold no character that means anything in a configuration, but for dots.
#[derive(Debug, Clone, PartialEq)]
pub enum Edit {
    IgnoreParams(Vec<String>),
    SortParams,
    /// Keeps one copy for each coding, in these top directories.
    MergeEncodings {
        directories: Vec<String>,
        has_brotli: bool,
    },
    /// Keeps one copy for all user agents.
    IgnoreAgent,
    StripAnalyticsCookies,
    /// `example` is a URL in the directory, as it was logged.
    Slice {
        directory: String,
        example: Vec<u8>,
        bytes: u64,
    },
    /// Fetches the whole of an object of these hosts when a range of it misses.
    WholeRanges {
        hosts: Vec<String>,
        largest_bytes: u64,
    },
    Lock,
    Revalidate,
    Inactive {
        seconds: u32,
    },
    CacheErrors {
        statuses: Vec<u16>,
        seconds: u32,
    },
    /// `paths` is a pattern. An empty `host` stands for any.
    Lifetime {
        host: String,
        paths: String,
        seconds: u32,
    },
    MinUses(u32),
    /// Stores nothing of this size or more, which is one digit and some zeros.
    LowerSizeLimit(u64),
    RaiseSizeLimit(u64),
    Capacity {
        bytes: u64,
    },
    Policy(ReplacementPolicy),
}

/// A pattern that matches any of these texts.
pub fn any_of(texts: &[String]) -> String {
    format!("(?:{})", texts.join("|").replace('.', r"\."))
}

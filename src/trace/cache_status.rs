//! What a proxy says that it did with a request, in the words of each proxy.

use super::squid;
use crate::cache::{Kind, Outcome};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum CacheStatus {
    Hit,
    /// The copy had expired, and the origin said that it had not changed. Proxies count this as a hit.
    Revalidated,
    Miss,
    /// A copy was there, but had expired and was fetched again.
    Expired,
    /// The client asked for a fresh copy.
    Reloaded,
    Uncacheable,
}

/// What a log says of a request, beyond the access itself.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Caching {
    pub cache_status: Option<CacheStatus>,
    /// How long the reply's `Cache-Control` lets it be served.
    pub lifetime_s: Option<u32>,
    pub forbids_storing: bool,
    /// The reply was marked private, or went to a user who had logged in.
    pub is_private: bool,
    pub sets_cookie: bool,
    /// The client hung up before the reply's end.
    pub is_aborted: bool,
    /// This reply's own size, if it carried the whole object.
    pub whole_bytes: Option<u64>,
}

impl Caching {
    #[inline]
    pub fn is_hit(self) -> bool {
        self.cache_status.is_some_and(CacheStatus::is_hit)
    }

    /// Whether it says anything about what a cache may keep.
    #[inline]
    pub fn is_about_caching(self) -> bool {
        self.cache_status.is_some() || self.lifetime_s.is_some() || self.forbids_storing
    }

    /// The kind of event, going by this request alone.
    #[inline]
    pub fn kind(self) -> Kind {
        let leaves_nothing = self.forbids_storing || self.is_aborted && !self.is_hit();
        match self.cache_status {
            _ if leaves_nothing => Kind::Reported(Outcome::Uncacheable),
            Some(CacheStatus::Uncacheable) => Kind::Reported(Outcome::Uncacheable),
            Some(CacheStatus::Expired | CacheStatus::Reloaded) => Kind::Refetch,
            _ => Kind::Access,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum ProxyKind {
    Squid,
    Nginx,
    Varnish,
}

impl ProxyKind {
    /// The proxy that spells a cache status in this way.
    pub fn guess(cache_status: &[u8]) -> Option<Self> {
        match cache_status {
            [b'T', b'C', b'P', b'_', ..] => Some(Self::Squid),
            b"HIT" | b"MISS" | b"EXPIRED" | b"BYPASS" | b"STALE" | b"REVALIDATED" => {
                Some(Self::Nginx)
            }
            b"hit" | b"miss" | b"pass" => Some(Self::Varnish),
            _ => None,
        }
    }

    pub fn name(self) -> &'static str {
        ["Squid", "nginx", "Varnish"][self as usize]
    }
}

/// Beginnings, in lower case and without punctuation. The first that fits counts.
const WORDS: &[(CacheStatus, &[&str])] = &[
    (
        CacheStatus::Uncacheable,
        &[
            "hitpass",
            "hitmiss",
            "hitfor",
            "pass",
            "bypass",
            "pipe",
            "synth",
            "dynamic",
            "uncacheable",
            "nocache",
            "confignocache",
            "privatenostore",
            "none",
        ],
    ),
    (CacheStatus::Revalidated, &["refreshhit", "revalidate"]),
    (
        CacheStatus::Hit,
        &["hit", "stale", "updating", "streamhit", "originshieldhit", "remotehit", "partialhit"],
    ),
    (CacheStatus::Expired, &["expired", "refreshmiss"]),
    (CacheStatus::Miss, &["miss"]),
];

/// Splits at a mark, but not within a quoted string.
fn split_unquoted(text: &[u8], mark: u8) -> impl Iterator<Item = &[u8]> {
    let (mut is_quoted, mut is_escaped) = (false, false);
    text.split(move |&byte| {
        is_quoted ^= byte == b'"' && !is_escaped;
        is_escaped = byte == b'\\' && !is_escaped;
        byte == mark && !is_quoted
    })
}

impl CacheStatus {
    #[inline]
    pub fn is_hit(self) -> bool {
        matches!(self, Self::Hit | Self::Revalidated)
    }

    pub fn parse(text: &[u8]) -> Option<Self> {
        if text.starts_with(b"TCP_") {
            return Some(squid::cache_status(text.split(|byte| b"/:".contains(byte)).next()?));
        }
        // Of several caches, the last is the nearest.
        let own = split_unquoted(text, b',').last()?.trim_ascii();
        if own.contains(&b';') {
            return Self::of_cache_status_header(own);
        }
        // Apache's mod_cache writes sentences.
        match own {
            _ if own.starts_with(b"conditional cache hit") => Some(Self::Revalidated),
            _ => Self::of_word(own.strip_prefix(b"cache ").unwrap_or(own)),
        }
    }

    /// RFC 9211: the cache's name, and then parameters in any order.
    fn of_cache_status_header(member: &[u8]) -> Option<Self> {
        let parameters = || split_unquoted(member, b';').skip(1).map(<[u8]>::trim_ascii);
        let has = |wanted: &[u8]| parameters().any(|own| own == wanted);
        match parameters().find_map(|own| own.strip_prefix(b"fwd=")) {
            Some(b"bypass" | b"method") => Some(Self::Uncacheable),
            Some(b"stale") if has(b"fwd-status=304") => Some(Self::Revalidated),
            Some(b"stale") => Some(Self::Expired),
            Some(b"request") => Some(Self::Reloaded),
            Some(_) => Some(Self::Miss),
            None => parameters().find_map(Self::of_word),
        }
    }

    fn of_word(text: &[u8]) -> Option<Self> {
        let letters = text.iter().take_while(|&&byte| byte != b' ');
        let mut word = [0; 16];
        for (at, byte) in letters.filter(|byte| !b"-_=".contains(byte)).take(16).enumerate() {
            word[at] = byte.to_ascii_lowercase();
        }
        if word.contains(&b'.') || word.contains(&b'/') {
            return None;
        }
        let opens = |start: &&str| word.starts_with(start.as_bytes());
        WORDS
            .iter()
            .find(|(_, starts)| starts.iter().any(opens))
            .map(|&(cache_status, _)| cache_status)
    }
}

#[cfg(test)]
mod tests {
    use super::{CacheStatus::*, *};

    #[test]
    fn each_proxy_is_understood() {
        let words = [
            ("TCP_MEM_HIT:HIER_NONE", Some(Hit)),
            ("TCP_REFRESH_MODIFIED/200", Some(Expired)),
            ("TCP_REFRESH_UNMODIFIED/200", Some(Revalidated)),
            ("TCP_CLIENT_REFRESH_MISS/200", Some(Reloaded)),
            ("HIT-CLUSTER", Some(Hit)),
            ("hit-for-pass", Some(Uncacheable)),
            ("HIT, MISS", Some(Miss)),
            ("Miss from cloudfront", Some(Miss)),
            ("cache miss: attempting entity save", Some(Miss)),
            ("Edge; fwd=uri-miss; stored", Some(Miss)),
            (r#"inner; fwd=miss, "a, b"; key="x,\";fwd=y"; ttl=9; hit"#, Some(Hit)),
            ("Edge; fwd-status=304; fwd=stale", Some(Revalidated)),
            ("missouri.example", None),
        ];
        for (text, cache_status) in words {
            assert_eq!(CacheStatus::parse(text.as_bytes()), cache_status, "{text}");
        }
    }
}

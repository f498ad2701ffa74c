//! What a proxy says that it did with a request, in the words of each proxy.

use zerocopy::{Immutable, IntoBytes, TryFromBytes};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
#[repr(u8)]
pub enum CacheStatus {
    /// The log does not say.
    #[default]
    Unknown,
    Hit,
    /// An expired copy was served, and a new one fetched behind it. Proxies count this as a hit.
    Stale,
    /// The copy had expired, and the origin said that it had not changed. Proxies count this as a hit.
    Revalidated,
    Miss,
    /// A copy was there, but had expired and was fetched again.
    Expired,
    /// The client asked for a fresh copy.
    Reloaded,
    Uncacheable,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum ProxyKind {
    Squid,
    Nginx,
    Varnish,
    Apache,
    Cdn,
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
            _ if cache_status.starts_with(b"cache ") => Some(Self::Apache),
            _ => None,
        }
    }

    pub fn named(name: &str) -> Option<Self> {
        <Self as clap::ValueEnum>::value_variants()
            .iter()
            .copied()
            .find(|own| own.name().eq_ignore_ascii_case(name))
    }

    /// Whether, as it is installed, an expired copy stays until it is requested or evicted.
    pub fn keeps_expired(self) -> bool {
        self != Self::Varnish
    }

    pub fn name(self) -> &'static str {
        ["Squid", "nginx", "Varnish", "Apache", "CDN"][self as usize]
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
            "cachenoconfig",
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
        matches!(self, Self::Hit | Self::Stale | Self::Revalidated)
    }

    /// Whether it shows a copy that was stored, but had expired.
    #[inline]
    pub fn found_expired(self) -> bool {
        matches!(self, Self::Stale | Self::Revalidated | Self::Expired)
    }

    pub fn parse(text: &[u8]) -> Option<Self> {
        match text {
            b"HIT" | b"hit" => return Some(Self::Hit),
            b"MISS" | b"miss" => return Some(Self::Miss),
            // Only in nginx's spelling does it mean that the origin was asked.
            b"STALE" => return Some(Self::Stale),
            _ => {}
        }
        if text.starts_with(b"TCP_") {
            return Some(of_squid(text.split(|byte| b"/:".contains(byte)).next()?));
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

/// Whether Squid itself counts this result code as a hit.
fn is_hit(code: &[u8]) -> bool {
    let mut code = code.strip_prefix(b"TCP_").unwrap_or(b"");
    code = code.strip_prefix(b"CF_").unwrap_or(code);
    for suffix in [&b"_ABORTED"[..], b"_TIMEDOUT", b"_IGNORED"] {
        code = code.strip_suffix(suffix).unwrap_or(code);
    }
    matches!(
        code,
        b"HIT"
            | b"MEM_HIT"
            | b"IMS_HIT"
            | b"INM_HIT"
            | b"REFRESH_UNMODIFIED"
            | b"REFRESH_HIT"
            | b"REFRESH_FAIL_OLD"
            | b"NEGATIVE_HIT"
            | b"OFFLINE_HIT"
    )
}

#[inline]
pub fn of_squid(code: &[u8]) -> CacheStatus {
    let has = |part: &str| memchr::memmem::find(code, part.as_bytes()).is_some();
    match code {
        b"TCP_MISS" => CacheStatus::Miss,
        b"TCP_HIT" | b"TCP_MEM_HIT" => CacheStatus::Hit,
        _ if has("REFRESH_UNMODIFIED") || has("REFRESH_HIT") => CacheStatus::Revalidated,
        _ if is_hit(code) => CacheStatus::Hit,
        _ if has("CLIENT_REFRESH") => CacheStatus::Reloaded,
        _ if has("REFRESH") => CacheStatus::Expired,
        _ => CacheStatus::Miss,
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

//! What a proxy says that it did with a request, in the words of each proxy.

use super::squid;
use crate::cache::{Kind, Outcome};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    /// Also after a revalidation that found no change.
    Hit,
    Miss,
    /// A copy was there, but had to be fetched again.
    Expired,
    Uncacheable,
}

/// What a log says of a request, beyond the access itself.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Noted {
    pub verdict: Option<Verdict>,
    /// How long the reply's `Cache-Control` lets it be served.
    pub lifetime_s: Option<u32>,
    pub forbids_storing: bool,
}

impl Noted {
    /// The kind of event, going by this request alone.
    #[inline]
    pub fn kind(self) -> Kind {
        match self.verdict {
            _ if self.forbids_storing => Kind::Reported(Outcome::Uncacheable),
            Some(Verdict::Uncacheable) => Kind::Reported(Outcome::Uncacheable),
            Some(Verdict::Expired) => Kind::Refetch,
            _ => Kind::Access,
        }
    }
}

/// Beginnings, in lower case and without punctuation. The first that fits counts.
const WORDS: &[(Verdict, &[&str])] = &[
    (
        Verdict::Uncacheable,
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
            "none",
            "fwdbypass",
        ],
    ),
    (
        Verdict::Hit,
        &["hit", "refreshhit", "revalidated", "stale", "updating", "streamhit", "originshieldhit"],
    ),
    (Verdict::Expired, &["expired", "refreshmiss", "fwdstale"]),
    (Verdict::Miss, &["miss", "fwd"]),
];

impl Verdict {
    pub fn parse(text: &[u8]) -> Option<Self> {
        if text.starts_with(b"TCP_") {
            return Some(squid::verdict(text.split(|byte| b"/:".contains(byte)).next()?));
        }
        // Of several caches, the last is the nearest. RFC 9211 opens with the cache's name.
        let own = text.rsplit(|&byte| byte == b',').next()?;
        let own = own.splitn(2, |&byte| byte == b';').last()?.trim_ascii();
        let (mut word, mut len) = ([0; 16], 0);
        for &byte in own
            .iter()
            .take_while(|&&byte| byte != b' ')
            .filter(|byte| !b"-_=".contains(byte))
            .take(16)
        {
            (word[len], len) = (byte.to_ascii_lowercase(), len + 1);
        }
        let opens = |start: &&str| word.starts_with(start.as_bytes());
        let found = WORDS.iter().find(|(_, starts)| starts.iter().any(opens));
        found
            .map(|&(verdict, _)| verdict)
            .filter(|_| !word.contains(&b'.') && !word.contains(&b'/'))
    }
}

#[cfg(test)]
mod tests {
    use super::{Verdict::*, *};

    #[test]
    fn each_proxy_is_understood() {
        let words = [
            ("TCP_MEM_HIT:HIER_NONE", Some(Hit)),
            ("TCP_REFRESH_MODIFIED/200", Some(Expired)),
            ("HIT-CLUSTER", Some(Hit)),
            ("hit-for-pass", Some(Uncacheable)),
            ("HIT, MISS", Some(Miss)),
            ("Miss from cloudfront", Some(Miss)),
            ("Edge; fwd=uri-miss; stored", Some(Miss)),
            ("missouri.example", None),
        ];
        for (text, verdict) in words {
            assert_eq!(Verdict::parse(text.as_bytes()), verdict, "{text}");
        }
    }
}

//! Tells which CDN wrote a log, by the names of its fields.

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Cdn {
    Akamai,
    Azure,
    Cloudflare,
    CloudFront,
    Fastly,
    Google,
}

const SIGNS: [(Cdn, &[&str]); 6] = [
    (Cdn::Akamai, &["\"reqTimeSec\"", "\"turnAroundTimeMSec\""]),
    (Cdn::Azure, &["\"trackingReference\"", "\"FrontDoorAccessLog\""]),
    (Cdn::Cloudflare, &["CacheCacheStatus", "EdgeResponseStatus"]),
    (Cdn::CloudFront, &["x-edge-result-type", "x-edge-location"]),
    (Cdn::Fastly, &["\"fastly_server\"", "\"fastly_is_edge\""]),
    (Cdn::Google, &["\"cacheLookup\"", "\"cacheFillBytes\""]),
];
/// A header, or the first record, is within this many bytes.
const SEARCHED_BYTES: usize = 4096;

impl Cdn {
    pub fn of(head: &[u8]) -> Option<Self> {
        let head = &head[..head.len().min(SEARCHED_BYTES)];
        let is_there = |sign: &&str| memchr::memmem::find(head, sign.as_bytes()).is_some();
        SIGNS.iter().find(|(_, signs)| signs.iter().any(is_there)).map(|&(cdn, _)| cdn)
    }

    pub fn name(self) -> &'static str {
        ["Akamai", "Azure Front Door", "Cloudflare", "CloudFront", "Fastly", "Cloud CDN"]
            [self as usize]
    }
}

//! A proxy as a set of parameters: what it stores, for how long, and what it asks of the origin.

use std::sync::Arc;

use crate::{
    cache::Config,
    policy::Choice,
    trace::{Exchange, ProxyKind},
};

/// What a proxy fetches when a request for a range misses.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Ranges {
    /// The whole object, which it stores.
    Whole,
    /// That range, which it does not store.
    Passed,
    /// The slices of this size that the range touches. Each is stored by itself.
    Sliced(u64),
}

/// Which requests wait for a fetch of their object that is under way, and make none of their own.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Lock {
    None,
    /// Those for an object that is not stored, but not those for one that has expired.
    NewObjects,
    All,
}

/// The copies that a proxy keeps of a reply with `Vary: Accept-Encoding`.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Encodings {
    /// One, which it converts for each client.
    One,
    /// One for each coding that the origin sends.
    ByCoding,
    /// One for each spelling of the request's header.
    ByHeader,
}

/// How a proxy counts a copy's age.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Clock {
    Exact,
    /// In whole seconds. A copy is stale in the second in which its lifetime ends.
    UntilLastSecond,
    /// In whole seconds. A copy is still fresh in that second.
    ThroughLastSecond,
}

/// What a proxy does in one part of a site.
#[derive(Debug, Clone, PartialEq)]
pub struct Rule {
    /// `None` if the configuration does not settle it.
    pub ranges: Option<Ranges>,
    pub lock: Lock,
    /// Whether it asks the origin if an expired copy has changed.
    pub revalidates: bool,
    /// How long it serves an expired copy, while it fetches a new one.
    pub grace_ms: u64,
    /// Whether a reply's `stale-while-revalidate` sets that time.
    pub takes_grace_from_reply: bool,
    /// Whether it keeps a copy for each value of the headers that `Vary` names.
    pub obeys_vary: bool,
    pub max_object_bytes: u64,
}

/// The part of a configuration that depends on the URL.
pub trait Routes: Send + Sync {
    /// Appends a URL's cache key to `key`, and returns the place of its rule in [`Setup::rules`].
    fn route(&self, url: &[u8], key: &mut Vec<u8>) -> u16;
}

#[derive(Clone)]
pub struct Setup {
    /// `None` is a cache with no habits of its own.
    pub kind: Option<ProxyKind>,
    /// Whether this was read from a configuration. If not, the log has to show what it can.
    pub is_configured: bool,
    /// Whether it has the lines by which evictd steers it.
    pub is_steered: bool,
    pub capacity_bytes: Option<u64>,
    pub policy: Choice,
    /// These three are as in a cache's [`Config`].
    pub block_bytes: u64,
    pub overhead_bytes: u64,
    pub max_objects: u64,
    /// The requests that an object needs to be stored.
    pub min_uses: u32,
    /// Whether an expired copy stays until it is requested or evicted.
    pub keeps_expired: bool,
    /// A copy is deleted once it has not been requested for this long.
    pub inactive_ms: Option<u64>,
    /// The pause between its evictions, during which its store grows past its capacity.
    pub sweep_ms: u64,
    pub clock: Clock,
    pub encodings: Encodings,
    /// Whether it stores a reply that sets a cookie.
    pub stores_cookies: bool,
    /// Whether a client's conditional request goes on to the origin as it is, where nothing is stored.
    pub passes_conditions: bool,
    /// There is at least one.
    pub rules: Vec<Rule>,
    /// Without these, every URL is its own key and has the first rule.
    pub routes: Option<Arc<dyn Routes>>,
    /// What the configuration has that these parameters cannot express.
    pub caveats: Vec<String>,
}

impl Rule {
    /// A grace that never ends.
    pub const ENDLESS_MS: u64 = 1 << 40;

    #[inline]
    pub fn grace_for_ms(&self, reply: &Exchange) -> u64 {
        reply.grace.ms().filter(|_| self.takes_grace_from_reply).unwrap_or(self.grace_ms)
    }

    #[inline]
    pub fn ranges(&self) -> Ranges {
        self.ranges.unwrap_or(Ranges::Passed)
    }
}

impl Clock {
    /// How long a copy that is fetched at `now_ms` stays fresh. It is never 0.
    pub fn fresh_for_ms(self, now_ms: u64, lifetime_ms: u64) -> u64 {
        match self {
            Self::Exact => lifetime_ms.max(1),
            Self::UntilLastSecond => lifetime_ms.saturating_sub(now_ms % 1000).max(1),
            Self::ThroughLastSecond => {
                (lifetime_ms / 1000 * 1000).saturating_add(1000 - now_ms % 1000)
            }
        }
    }

    /// A copy's age as the proxy counts it.
    pub fn age_ms(self, fetched_ms: u64, now_ms: u64) -> u64 {
        match self {
            Self::Exact => now_ms.saturating_sub(fetched_ms),
            _ => 1000 * (now_ms / 1000).saturating_sub(fetched_ms / 1000),
        }
    }
}

impl Setup {
    /// A proxy as it is installed.
    pub fn stock(kind: Option<ProxyKind>) -> Self {
        let rule = Rule {
            ranges: None,
            lock: Lock::None,
            revalidates: false,
            grace_ms: 0,
            takes_grace_from_reply: true,
            obeys_vary: true,
            max_object_bytes: u64::MAX,
        };
        let plain = |rule: Rule| Self {
            kind,
            is_configured: false,
            is_steered: false,
            capacity_bytes: None,
            policy: Choice::lru(),
            block_bytes: 0,
            overhead_bytes: 0,
            max_objects: 0,
            min_uses: 1,
            keeps_expired: kind.is_some_and(ProxyKind::keeps_expired),
            inactive_ms: None,
            sweep_ms: 0,
            clock: Clock::Exact,
            encodings: Encodings::ByCoding,
            stores_cookies: false,
            passes_conditions: false,
            rules: vec![rule],
            routes: None,
            caveats: Vec::new(),
        };
        match kind {
            None => plain(rule),
            Some(ProxyKind::Nginx) => Self {
                clock: Clock::ThroughLastSecond,
                encodings: Encodings::ByHeader,
                ..plain(Rule { takes_grace_from_reply: false, ..rule })
            },
            Some(ProxyKind::Squid) => Self {
                clock: Clock::UntilLastSecond,
                encodings: Encodings::ByHeader,
                stores_cookies: true,
                passes_conditions: true,
                ..plain(Rule { revalidates: true, takes_grace_from_reply: false, ..rule })
            },
            Some(ProxyKind::Varnish) => Self {
                encodings: Encodings::One,
                ..plain(Rule { revalidates: true, grace_ms: 10_000, ..rule })
            },
            // `htcacheclean` takes the oldest replies first.
            Some(ProxyKind::Apache) => Self {
                policy: "fifo".parse().unwrap_or_default(),
                encodings: Encodings::ByHeader,
                stores_cookies: true,
                ..plain(Rule { revalidates: true, takes_grace_from_reply: false, ..rule })
            },
            Some(ProxyKind::Cdn) => plain(Rule { revalidates: true, ..rule }),
        }
    }

    /// Whether its log tells a stale copy from a fresh one. If not, the refresh behind it has no line.
    #[inline]
    pub fn logs_stale(&self) -> bool {
        self.kind == Some(ProxyKind::Nginx)
    }

    /// Whether its log tells a copy that was found unchanged from one that was fetched again.
    #[inline]
    pub fn logs_revalidation(&self) -> bool {
        self.kind != Some(ProxyKind::Varnish)
    }

    /// Whether the sizes in its log include a reply's headers.
    #[inline]
    pub fn logs_header_bytes(&self) -> bool {
        matches!(self.kind, Some(ProxyKind::Squid | ProxyKind::Cdn))
    }

    /// Whether it does nothing with a plain request but look it up and store it.
    pub fn is_plain(&self) -> bool {
        self.min_uses == 1
            && !self.keeps_expired
            && self.inactive_ms.is_none()
            && self.rules[0].max_object_bytes == u64::MAX
    }

    /// A cache that counts space as this proxy does, wherever `config` does not say how.
    pub fn counting_space(&self, config: Config) -> Config {
        let given_or = |given: u64, own: u64| if given > 0 { given } else { own };
        Config {
            block_bytes: given_or(config.block_bytes, self.block_bytes),
            overhead_bytes: given_or(config.overhead_bytes, self.overhead_bytes),
            max_objects: given_or(config.max_objects, self.max_objects),
            ..config
        }
    }
}

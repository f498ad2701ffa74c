//! What a proxy's rules make of a request, before its store is looked at.

use super::{
    catalog::{Entry, Lifetime},
    proxy::{Knowledge, Model},
};
use crate::{
    cache::Cause,
    proxy::{Encodings, Ranges, Rule},
    trace::{Body, CacheStatus, Request, Role, Vary},
};

/// The part that the store plays.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Storing {
    Stored,
    /// A stored copy serves it and is refreshed by it, but it creates none.
    NotCreated(Cause),
    /// A fresh copy serves it, but its reply is not stored.
    NotStored(Cause),
    /// No copy serves it.
    Passed(Cause),
    /// The model cannot tell what a store would do, and follows the log.
    AsLogged(Cause),
}

pub struct Treatment<'a> {
    pub entry: &'a Entry,
    pub rule: &'a Rule,
    pub storing: Storing,
    /// Tells apart the copies of one key. It is 0 if there is only one.
    pub variant: u32,
    /// The size of the stored copy.
    pub size_bytes: u64,
    /// What a miss takes from the origin. With slices, it is only what the client was sent.
    pub fetch_bytes: u64,
    /// The size of the slices that it is stored in, if it is.
    pub slice_bytes: Option<u64>,
}

impl Storing {
    /// Why its miss would leave no copy, if it would not.
    pub fn obstacle(self) -> Option<Cause> {
        match self {
            Self::Stored => None,
            Self::NotCreated(cause)
            | Self::NotStored(cause)
            | Self::Passed(cause)
            | Self::AsLogged(cause) => Some(cause),
        }
    }
}

impl Model<'_> {
    #[inline(always)]
    pub fn treat(&self, request: &Request) -> Treatment<'_> {
        let Request { event, exchange, object } = request;
        let entry = self.catalog.entry(*object);
        let rule = self.rule(entry);
        let converts = exchange.varies_by_encoding && self.setup.encodings == Encodings::One;
        let smallest_coding = self.catalog.least_bytes(*object).filter(|_| converts);
        let size_bytes =
            self.assumed_bytes(request).or(smallest_coding).unwrap_or(event.size_bytes);
        let storing = self.storing(request, entry, rule);
        let is_placed = exchange.body != Body::UnplacedRange;
        let slice_bytes = match rule.ranges() {
            Ranges::Sliced(bytes) if is_placed => Some(bytes),
            _ => None,
        };
        let fetch_bytes = match (storing, exchange.body) {
            (_, Body::Traced) => size_bytes,
            (Storing::AsLogged(_) | Storing::Passed(_) | Storing::NotCreated(_), _) => {
                exchange.sent_bytes
            }
            (_, Body::Range) if slice_bytes.is_some() => exchange.sent_bytes,
            (_, Body::Whole) => exchange.sent_bytes.min(size_bytes),
            _ => size_bytes,
        };
        let variant = self.variant(request, entry, rule);
        Treatment { entry, rule, storing, variant, size_bytes, fetch_bytes, slice_bytes }
    }

    #[inline]
    fn assumed_bytes(&self, Request { exchange, object, .. }: &Request) -> Option<u64> {
        let is_unsized_range = exchange.role == Role::Unsized && exchange.is_range();
        is_unsized_range.then(|| self.overrides.whole_bytes.get(object).copied())?
    }

    #[inline]
    fn storing(&self, request: &Request, entry: &Entry, rule: &Rule) -> Storing {
        let Request { event, exchange, .. } = request;
        let is_unproven_error = exchange.cache_status == CacheStatus::Unknown
            || entry.lifetime == Lifetime::NeverKept
            || self.knowledge == Knowledge::Assumed;
        match exchange.role {
            Role::Access if self.knowledge == Knowledge::Assumed => return Storing::Stored,
            Role::Access => {}
            Role::Error if is_unproven_error && !entry.is_forced => {
                return Storing::AsLogged(Cause::Error);
            }
            Role::Error => {}
            Role::Unsized if self.assumed_bytes(request).is_some() => {}
            Role::Unsized if exchange.is_range() => return Storing::AsLogged(Cause::Range),
            Role::Unsized => return Storing::AsLogged(Cause::Conditional),
            Role::Tunnel => return Storing::AsLogged(Cause::Tunnel),
            Role::Purge | Role::Other => return Storing::AsLogged(Cause::OtherMethod),
        }
        if !entry.is_forced {
            if exchange.forbids_storing {
                return Storing::Passed(Cause::Forbidden);
            } else if exchange.cache_status == CacheStatus::Uncacheable {
                return Storing::Passed(if exchange.sets_cookie {
                    Cause::SetCookie
                } else {
                    Cause::Bypassed
                });
            } else if exchange.sets_cookie
                && !self.setup.stores_cookies
                && !exchange.cache_status.is_hit()
            {
                return Storing::NotStored(Cause::SetCookie);
            }
        }
        match rule.ranges() {
            Ranges::Passed if exchange.is_range() => Storing::NotCreated(Cause::Range),
            Ranges::Sliced(_) if exchange.body == Body::UnplacedRange => {
                Storing::AsLogged(Cause::Range)
            }
            _ if exchange.status == 304 && self.setup.passes_conditions => {
                Storing::NotCreated(Cause::Conditional)
            }
            _ if exchange.is_aborted_miss() => Storing::NotStored(Cause::Aborted),
            _ if event.size_bytes > rule.max_object_bytes => Storing::NotStored(Cause::TooLarge),
            _ if entry.lifetime == Lifetime::NeverKept => Storing::NotStored(Cause::Uncacheable),
            _ => Storing::Stored,
        }
    }

    #[inline]
    fn variant(&self, Request { exchange, .. }: &Request, entry: &Entry, rule: &Rule) -> u32 {
        if !rule.obeys_vary {
            return 0;
        }
        let mut variant = exchange.variant;
        if self.overrides.ignores_agents && exchange.vary == Vary::Agent {
            variant = 0;
        }
        if entry.varies_by_agent && !self.overrides.ignores_agents {
            variant ^= exchange.agent.rotate_left(11);
        }
        if exchange.varies_by_encoding && self.setup.encodings == Encodings::ByHeader {
            variant ^= exchange.spelling().rotate_left(23);
        }
        variant
    }
}

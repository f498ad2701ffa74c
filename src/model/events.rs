//! A log as plain events, for a cache that knows nothing of HTTP: the service's, or a yardstick.

use std::{io, ops::ControlFlow};

use foldhash::HashMap;

use super::{
    catalog::Lifetime,
    keys::KeyMaker,
    note::Given,
    proxy::Model,
    treatment::{Storing, Treatment},
};
use crate::{
    base::fingerprint,
    cache::{Event, Kind, Outcome},
    policy::NEVER,
    trace::{Request, Role, Source, TraceError},
};

/// How long a copy can be served, and the last part of that, in which it is stale.
pub struct Life {
    /// 0 is for ever.
    pub ttl_ms: u64,
    pub grace_ms: u64,
}

impl Model<'_> {
    /// The life of a copy that is fetched for this request at `now_ms`.
    #[inline]
    pub(super) fn life(&self, request: &Request, treatment: &Treatment, now_ms: u64) -> Life {
        let Treatment { entry, rule, .. } = treatment;
        let Lifetime::Ms(lifetime_ms) = entry.lifetime else {
            return Life { ttl_ms: request.event.ttl_ms, grace_ms: 0 };
        };
        let grace_ms = match entry.has_stated_lifetime || self.setup.logs_stale() {
            true => rule.grace_for_ms(request.exchange),
            false => 0,
        };
        let fresh_ms = self.setup.clock.fresh_for_ms(now_ms, lifetime_ms.into());
        Life { ttl_ms: fresh_ms.saturating_add(grace_ms), grace_ms }
    }

    /// Calls `each` with every access and its member, until it breaks off.
    fn for_each_event(
        &self,
        mut each: impl FnMut(Event, u16) -> ControlFlow<()>,
    ) -> io::Result<()> {
        let mut lines = 0..;
        let mut keys = KeyMaker::default();
        self.spool.replay_until(|requests| {
            for (request, line) in requests.iter().zip(&mut lines) {
                if request.exchange.role != Role::Access {
                    continue;
                }
                let treatment = self.treat(request);
                let must_miss = treatment.entry.lifetime == Lifetime::NeverFresh
                    || matches!(self.note(line).given, Given::Expired | Given::Miss);
                let kind = match treatment.storing {
                    Storing::Stored if must_miss => Kind::Refetch,
                    Storing::Stored | Storing::NotCreated(_) => Kind::Access,
                    _ => Kind::Reported(Outcome::Uncacheable),
                };
                let key = keys.key(self, request, treatment.variant);
                let ttl_ms = self.life(request, &treatment, request.event.time_ms).ttl_ms;
                each(
                    Event { kind, key, ttl_ms, ..request.event },
                    self.member_of(request.exchange),
                )?;
            }
            ControlFlow::Continue(())
        })
    }

    /// For each access, the place of the next for its copy. It takes 8 bytes of memory for each.
    pub(super) fn next_uses(&self) -> io::Result<&[u64]> {
        let found = self.next_uses.get_or_init(|| {
            let mut next_uses = Vec::new();
            let mut last = HashMap::default();
            let replayed = self.for_each_event(|event, member| {
                if !matches!(event.kind, Kind::Reported(_))
                    && let Some(before) =
                        last.insert(fingerprint(event.key) ^ u64::from(member), next_uses.len())
                    && event.kind == Kind::Access
                {
                    next_uses[before] = next_uses.len() as u64;
                }
                next_uses.push(NEVER);
                ControlFlow::Continue(())
            });
            replayed.map(|()| next_uses).map_err(|error| error.kind())
        });
        found.as_deref().map_err(|&kind| kind.into())
    }
}

impl Source for Model<'_> {
    fn read(&mut self, each: &mut dyn FnMut(Event) -> bool) -> Result<(), TraceError> {
        let replayed = self.for_each_event(|event, _| match each(event) {
            true => ControlFlow::Continue(()),
            false => ControlFlow::Break(()),
        });
        replayed.map_err(|cause| TraceError::Io { path: std::env::temp_dir(), cause })
    }
}

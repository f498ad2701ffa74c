//! A stock proxy with some settings changed, and what it would ask of the origin.
//!
//! Under every policy, an expired copy stays until it is requested or evicted, as in Squid and nginx.

use std::io;

use foldhash::HashMap;
use prefetch_index::prefetch_index;

use super::{
    Evidence,
    setting::Setting,
    store::{Lookup, Lru, PolicyStore, Store},
    traffic::{Request, ticks},
};
use crate::{
    base::fingerprint,
    cache::Config,
    planner::{KeyRules, Lifetime},
    policy::Choice,
    trace::{Amount, CacheStatus},
};

const CHUNK_REQUESTS: usize = 1024;
const ENDLESS: u32 = u32::MAX;

/// An object under the changed settings.
#[derive(Clone, Copy)]
struct Entry {
    /// The object whose copy serves it, which is itself unless the keys have changed.
    stored_as: u32,
    bytes: f32,
    /// In ticks. A copy is fresh while it is younger than this.
    lifetime: u32,
    fetched: u32,
    is_never_kept: bool,
    /// The proxy has been told to keep it, whatever its replies say.
    is_forced: bool,
    /// Its expiries are those that the log shows, since it has no lifetime that is known.
    expires_as_logged: bool,
    has_validator: bool,
}

struct Model<'a> {
    evidence: &'a Evidence<'a>,
    entries: Vec<Entry>,
    config: Config,
    min_uses: u8,
    size_limit: f32,
}

impl<'a> Model<'a> {
    fn new(evidence: &'a Evidence, capacity_bytes: u64) -> Self {
        let Evidence { traffic, facts, options, .. } = evidence;
        let entry = |object: usize| {
            let lifetime = traffic.lifetime(object);
            Entry {
                stored_as: object as u32,
                bytes: traffic.objects[object].bytes,
                lifetime: match lifetime {
                    Lifetime::Ms(ms) => ticks(ms.into()),
                    Lifetime::NeverFresh => 0,
                    Lifetime::Endless | Lifetime::NeverKept => ENDLESS,
                },
                fetched: 0,
                is_never_kept: facts.objects[object].is_never_kept(lifetime),
                is_forced: false,
                expires_as_logged: lifetime == Lifetime::Endless,
                has_validator: facts.objects[object].was_revalidated,
            }
        };
        Self {
            evidence,
            entries: (0..traffic.objects.len()).map(entry).collect(),
            config: Config { capacity_bytes, policy: Choice::lru(), ..options.config.clone() },
            min_uses: 1,
            size_limit: (options.config.largest_object_bytes() as f64 + 1.0) as f32,
        }
    }

    fn apply(&mut self, settings: &[&Setting]) -> io::Result<()> {
        let (traffic, mut rules) = (self.evidence.traffic, KeyRules::default());
        for setting in settings {
            match setting {
                Setting::IgnoreParams(names) => rules.ignored_params.extend_from_slice(names),
                Setting::SortParams(_) => rules.sorts_params = true,
                Setting::Lifetime { scope, seconds } => traffic.for_each_key(|object, key| {
                    let (entry, longer) =
                        (&mut self.entries[object], ticks(1000 * u64::from(*seconds)));
                    if !entry.is_never_kept && scope.contains(key) {
                        (entry.lifetime, entry.expires_as_logged) =
                            (entry.lifetime.max(longer), false);
                    }
                })?,
                Setting::MakeCacheable { scope, seconds } => {
                    traffic.for_each_key(|object, key| {
                        let entry = &mut self.entries[object];
                        if entry.is_never_kept && scope.contains(key) {
                            (entry.lifetime, entry.is_forced) =
                                (ticks(1000 * u64::from(*seconds)), true);
                        }
                    })?
                }
                Setting::MinUses(uses) => self.min_uses = *uses,
                Setting::LowerSizeLimit(bytes) => {
                    self.size_limit = self.size_limit.min(*bytes as f32)
                }
                Setting::RaiseSizeLimit { from, to } => {
                    self.size_limit = *to as f32;
                    let large = self.entries.iter_mut().filter(|entry| entry.bytes > *from as f32);
                    large.for_each(|entry| entry.is_never_kept = false);
                }
                Setting::Capacity { bytes, .. } => self.config.capacity_bytes = *bytes,
                Setting::ProxyPolicy(policy) => {
                    self.config.policy = policy.simulated_as().parse().map_err(io::Error::other)?;
                }
                Setting::Steer => self.config.policy = Choice::default(),
            }
        }
        if rules.is_empty() { Ok(()) } else { self.merge_keys(&rules) }
    }

    /// URLs that now have one key are stored as the one that the log says most about.
    fn merge_keys(&mut self, rules: &KeyRules) -> io::Result<()> {
        let Evidence { traffic, facts, .. } = self.evidence;
        let (mut groups, mut best, mut changed) =
            (HashMap::default(), Vec::<u32>::new(), Vec::new());
        traffic.for_each_key(|object, key| {
            changed.clear();
            rules.rewrite(key, &mut changed);
            let group = *groups.entry(fingerprint(&changed)).or_insert_with(|| {
                best.push(object as u32);
                best.len() as u32 - 1
            });
            let best = &mut best[group as usize];
            if facts.objects[object].requests > facts.objects[*best as usize].requests {
                *best = object as u32;
            }
            self.entries[object].stored_as = group;
        })?;
        self.vote_on_keeping(&best);
        self.entries.iter_mut().for_each(|entry| entry.stored_as = best[entry.stored_as as usize]);
        Ok(())
    }

    /// Whether a URL that never repeats can be kept is only drawn by chance. Where a group has no
    /// others, its majority decides, so that one draw does not speak for a popular object.
    fn vote_on_keeping(&mut self, best: &[u32]) {
        let mut votes = vec![0_i32; best.len()];
        for entry in &self.entries {
            votes[entry.stored_as as usize] += if entry.is_never_kept { -1 } else { 1 };
        }
        for (&object, votes) in best.iter().zip(votes) {
            let facts = &self.evidence.facts.objects[object as usize];
            if facts.requests == 1 && facts.was_cacheable && !facts.was_hit {
                let entry = &mut self.entries[object as usize];
                if entry.is_never_kept && !entry.is_forced {
                    entry.lifetime = ENDLESS;
                }
                entry.is_never_kept = votes < 0;
            }
        }
    }

    fn store(&self) -> Box<dyn Store + 'a> {
        let (config, objects) = (self.config.clone(), &self.evidence.traffic.objects);
        match config.policy == Choice::lru() {
            true => Box::new(Lru::new(objects.len(), config, self.min_uses)),
            false => Box::new(PolicyStore::new(config, objects)),
        }
    }

    /// `None` if the request goes past the store.
    fn lookup(&self, request: &Request) -> Option<Lookup> {
        let object = self.entries[request.object as usize].stored_as;
        let entry = &self.entries[object as usize];
        let is_kept = entry.is_forced || !entry.is_never_kept && !request.is_uncacheable;
        (is_kept && entry.bytes < self.size_limit)
            .then_some(Lookup { object, bytes: entry.bytes as u64 })
    }

    /// The bytes that a request takes from the origin, if it gets there.
    fn fetch(&mut self, request: &Request, object: u32, is_held: bool) -> Option<u64> {
        let entry = &mut self.entries[object as usize];
        let is_stale = request.time - entry.fetched >= entry.lifetime
            || entry.expires_as_logged
                && matches!(
                    request.cache_status,
                    Some(CacheStatus::Expired | CacheStatus::Revalidated)
                );
        let is_reload = request.cache_status == Some(CacheStatus::Reloaded);
        if is_held && !is_stale && !is_reload {
            return None;
        }
        entry.fetched = request.time;
        match is_held && entry.has_validator && !is_reload {
            true => Some(0),
            false => (!request.was_stored_before).then_some(entry.bytes as u64),
        }
    }

    fn run(mut self) -> Amount {
        let Evidence { traffic, options, progress, .. } = self.evidence;
        let (mut store, mut origin, mut position) = (self.store(), Amount::default(), 0);
        let (mut lookups, mut cacheable, mut held) = (Vec::new(), Vec::new(), Vec::new());
        for chunk in traffic.requests.chunks(CHUNK_REQUESTS) {
            chunk.iter().for_each(|request| prefetch_index(&self.entries, request.object as usize));
            for request in chunk {
                let lookup = self.lookup(request);
                cacheable.push(lookup.is_some());
                lookups.extend(lookup);
            }
            store.serve(&lookups, &mut held);
            let mut answers = lookups.drain(..).zip(held.drain(..));
            for (request, is_cacheable) in chunk.iter().zip(cacheable.drain(..)) {
                let fetched = match is_cacheable.then(|| answers.next()).flatten() {
                    Some((lookup, is_held)) => self.fetch(request, lookup.object, is_held),
                    None => Some(self.entries[request.object as usize].bytes as u64),
                };
                position += 1;
                if position > options.warm_up_requests
                    && let Some(bytes) = fetched
                {
                    origin.count(bytes);
                }
            }
            progress(chunk.len() as u64);
        }
        origin
    }
}

/// What the accesses would take from the origin, with these settings and a store of this size.
pub fn origin_load(
    evidence: &Evidence,
    capacity_bytes: u64,
    settings: &[&Setting],
) -> io::Result<Amount> {
    let mut model = Model::new(evidence, capacity_bytes);
    model.apply(settings)?;
    Ok(model.run())
}

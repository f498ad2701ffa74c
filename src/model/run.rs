//! Plays a log through a model: one cache, a fleet of them, or children with a parent behind them.

use std::{
    io,
    time::{Duration, Instant},
};

use super::{
    catalog::Lifetime,
    fleet::{self, Fleet},
    keys::KeyMaker,
    load::Load,
    member::{Answer, Lookup, Member},
    note::{Given, Note},
    proxy::Model,
    purges::Purges,
    slices::serve_in_slices,
    store::Store,
    treatment::{Storing, Treatment},
};
use crate::{
    cache::{Cache, Cause, Config, Counters, Event, MAX_SIZE_BYTES, Tally, Victims},
    policy::{NEVER, classifier},
    trace::{CacheStatus, Request, Role},
};

/// The lookups whose waits for memory overlap.
const PREFETCHED: usize = 32;
/// A request that the log shows to have come during a fetch began at least this long before its line.
const OVERLAP_MS: u64 = 2000;

#[derive(Debug, Clone)]
pub struct Job {
    pub config: Config,
    /// A cache that the misses go to.
    pub parent: Option<Config>,
    /// For the first level, whose policy must take it.
    pub classifier: Option<classifier::Model>,
    /// Caches in place of those that wrote the log. They cannot see the future.
    pub fleet: Option<Fleet>,
    /// Whether several members learn together.
    pub shares_demand: bool,
    /// The first accesses, which are not scored.
    pub warm_up_requests: u64,
}

#[derive(Debug, Clone, Default)]
pub struct Score {
    /// Of all members together, over the accesses. Each member starts empty.
    pub counters: Counters,
    /// Over the first level's misses.
    pub parent: Option<Counters>,
    pub groups: Vec<Tally>,
    pub origin: Loads,
    /// The fetches of objects that the simulated store had evicted.
    pub evictions: u64,
    /// Spent in the caches, key lookup included and reading excluded.
    pub elapsed: Duration,
}

/// What the origin serves for some requests, accesses or not.
#[derive(Debug, Clone, Copy, Default)]
pub struct Loads {
    /// In the simulation. A hit on a copy from before the log began takes nothing.
    pub simulated: Load,
    /// The part of that which the simulated proxy's log would show.
    pub visible: Load,
    /// What the real log shows. A line with no cache status counts as the simulation has it.
    pub logged: Load,
}

/// Is told of each scored request.
pub type Observer<'a> = &'a mut dyn FnMut(&Request, Note, &Loads);

struct Simulation<'a> {
    model: &'a Model<'a>,
    job: &'a Job,
    members: Vec<Member>,
    parent: Option<Member>,
    purges: Purges,
    /// Only for a yardstick.
    next_uses: &'a [u64],
    lines: u64,
    accesses: u64,
    /// The objects that have been requested so far.
    objects: u32,
    now_ms: u64,
    keys: KeyMaker,
    /// The origin's part of the score, from the end of the warm-up on.
    score: Score,
}

impl Job {
    pub fn new(config: Config) -> Self {
        Self {
            config,
            parent: None,
            classifier: None,
            fleet: None,
            shares_demand: true,
            warm_up_requests: 0,
        }
    }
}

impl Loads {
    /// What the real proxy took: what its log shows, and what the simulation adds that no log would.
    pub fn of_proxy(&self) -> Load {
        (self.logged + self.simulated).saturating_sub(self.visible)
    }
}

impl<'a> Simulation<'a> {
    fn new(model: &'a Model, job: &'a Job) -> io::Result<Self> {
        let member = |config: &Config, min_uses| {
            let mut config = model.setup.counting_space(config.clone());
            if config.policy.is_unbounded() {
                config.capacity_bytes = u64::MAX;
                config.max_objects = 0;
            }
            let mut store = Store::new(config, min_uses);
            store.cache.keep_expired(model.setup.keeps_expired);
            Member::new(store)
        };
        let count = job.fleet.map_or(model.members(), |fleet| fleet.members);
        let held_bytes =
            job.config.capacity_bytes.saturating_add(model.overshoot_bytes / count.max(1) as u64);
        let config =
            Config { capacity_bytes: held_bytes.min(MAX_SIZE_BYTES), ..job.config.clone() };
        let mut members: Vec<_> =
            (0..count).map(|_| member(&config, model.setup.min_uses)).collect();
        if let Some(classifier) = &job.classifier {
            for member in &mut members {
                member.store.cache.put_model(classifier.clone()).map_err(io::Error::other)?;
            }
        }
        if job.shares_demand && (count > 1 || job.fleet.is_some()) {
            fleet::share_demand(&mut members, &job.config);
        }
        let mut simulation = Self {
            model,
            job,
            members,
            parent: job.parent.as_ref().map(|parent| member(parent, 1)),
            purges: Purges::default(),
            next_uses: if job.config.policy.foresees() { model.next_uses()? } else { &[] },
            lines: 0,
            accesses: 0,
            objects: 0,
            now_ms: 0,
            keys: KeyMaker::default(),
            score: Score::default(),
        };
        // A plain run gives its store the log's own keys.
        if !simulation.is_plain() {
            simulation.keys = KeyMaker::for_stores([&job.config].into_iter().chain(&job.parent));
        }
        Ok(simulation)
    }

    /// Whether the store alone decides every request, as it does for a trace in one cache.
    fn is_plain(&self) -> bool {
        let Model { spool, catalog, setup, .. } = self.model;
        !spool.summary().has_exchanges
            && catalog.is_empty()
            && setup.is_plain()
            && self.members.len() == 1
            && self.parent.is_none()
            && self.next_uses.is_empty()
    }

    fn serve_plain(&mut self, requests: &[Request]) {
        let events: Vec<Event> = requests.iter().map(|request| request.event).collect();
        let start = Instant::now();
        let cache = &mut self.members[0].store.cache;
        let before = cache.stats().lifetime;
        cache.record_all(&events, &mut Victims::discarded(), |_, _, _| ());
        self.score.elapsed += start.elapsed();
        let counted = cache.stats().lifetime.since(&before);
        let fetches = counted.requests - counted.hits;
        let missed =
            Load { fetches, not_modified: 0, bytes: counted.requested_bytes - counted.hit_bytes };
        self.add(&Loads { simulated: missed, visible: missed, logged: missed });
        let first_sights = requests.iter().filter(|request| self.is_first_sight(request)).count();
        self.score.evictions += fetches.saturating_sub(first_sights as u64);
        self.accesses += requests.len() as u64;
    }

    #[inline]
    fn is_first_sight(&mut self, request: &Request) -> bool {
        let is_first = request.object == self.objects;
        self.objects += u32::from(is_first);
        is_first
    }

    #[inline]
    fn add(&mut self, loads: &Loads) {
        let total = &mut self.score.origin;
        total.simulated += loads.simulated;
        total.visible += loads.visible;
        total.logged += loads.logged;
    }

    fn serve_all(&mut self, requests: &[Request], mut observer: Option<Observer>) {
        if observer.is_none() && self.is_plain() {
            return self.serve_plain(requests);
        }
        let start = Instant::now();
        let mut coming_keys = vec![self.keys.clone(); PREFETCHED];
        let mut later = requests.chunks(PREFETCHED).skip(1);
        for requests in requests.chunks(PREFETCHED) {
            self.model.catalog.prefetch(later.next().unwrap_or_default());
            if self.job.fleet.is_none() {
                Cache::prefetch(requests.iter().zip(&mut coming_keys).map(|(request, keys)| {
                    let member = &self.members[usize::from(self.model.member_of(request.exchange))];
                    (&member.store.cache, keys.key(self.model, request, 0))
                }));
            }
            for request in requests {
                let note = self.model.note(self.lines);
                let loads = self.serve(request, note);
                self.add(&loads);
                if let Some(observer) = &mut observer {
                    observer(request, note, &loads);
                }
                self.lines += 1;
                self.accesses += u64::from(request.exchange.role == Role::Access);
            }
        }
        self.score.elapsed += start.elapsed();
    }

    #[inline]
    fn serve(&mut self, request: &Request, note: Note) -> Loads {
        let Request { event, exchange, .. } = request;
        let is_first_sight = self.is_first_sight(request);
        self.now_ms = self.now_ms.max(event.time_ms);
        if exchange.role == Role::Purge {
            if !self.model.overrides.ignores_purges {
                self.purges.add(event.key);
            }
            return Loads::default();
        }
        let treatment = self.model.treat(request);
        if treatment.entry.is_disallowed && self.model.overrides.crawler == Some(exchange.agent) {
            return Loads::default();
        }
        let logged = Load::as_logged(exchange.cache_status, treatment.fetch_bytes);
        if matches!(treatment.storing, Storing::AsLogged(_)) && exchange.role != Role::Access {
            return Loads { simulated: logged, visible: logged, logged };
        }

        let (member, answer) = self.look_up(request, &treatment, note);
        if exchange.role == Role::Access {
            let is_hit = answer.status.is_hit() && answer.served.was_resident;
            let size_bytes =
                if event.size_bytes == 0 { answer.served.size_bytes } else { event.size_bytes };
            self.members[member].store.cache.count(is_hit, size_bytes, answer.served.fetch_ms);
        }
        let could_have_hit = !is_first_sight && matches!(note.cause, None | Some(Cause::Evicted));
        self.score.evictions +=
            u64::from(answer.was_absent && answer.status == CacheStatus::Miss && could_have_hit);
        if matches!(treatment.storing, Storing::AsLogged(_)) {
            return Loads { simulated: logged, visible: logged, logged };
        }
        let visible = match answer.status {
            CacheStatus::Stale if !self.model.setup.logs_stale() => Load::default(),
            CacheStatus::Revalidated if !self.model.setup.logs_revalidation() => {
                Load::fetch(treatment.fetch_bytes)
            }
            status => Load::as_logged(status, treatment.fetch_bytes),
        };
        let logged = if exchange.cache_status == CacheStatus::Unknown { visible } else { logged };
        Loads { simulated: answer.origin, visible, logged }
    }

    /// Returns the member that served it. The answer is that of the first slice, with the load of them all.
    #[inline]
    fn look_up(&mut self, request: &Request, treatment: &Treatment, note: Note) -> (usize, Answer) {
        let Self { model, job, members, parent, purges, keys, .. } = self;
        let Treatment { entry, rule, storing, .. } = *treatment;
        let exchange = request.exchange;
        let life = model.life(request, treatment, self.now_ms);
        let overlap_ms = if note.cause == Some(Cause::Concurrent) { OVERLAP_MS } else { 0 };
        let may_overlap =
            matches!(note.cause, Some(Cause::Concurrent | Cause::OtherMember | Cause::Variant));
        let took_ms = if may_overlap { u64::from(exchange.took_ms) + overlap_ms } else { 0 };
        let lookup = Lookup {
            event: Event {
                key: keys.key(model, request, treatment.variant),
                size_bytes: treatment.size_bytes,
                time_ms: self.now_ms,
                ttl_ms: life.ttl_ms,
                is_logged_apart: true,
                ..request.event
            },
            url: request.event.key,
            purges,
            is_purged_with_all: entry.is_purged_with_all,
            storing,
            fetch_bytes: treatment.fetch_bytes,
            began_ms: self.now_ms.saturating_sub(took_ms),
            lock: rule.lock,
            inactive_ms: model.setup.inactive_ms.unwrap_or(u64::MAX),
            grace_ms: life.grace_ms,
            is_never_fresh: entry.lifetime == Lifetime::NeverFresh,
            version: (rule.revalidates && entry.has_validator).then_some(note.version),
            given: match note.given {
                Given::Expired if entry.has_new_lifetime || entry.is_forced => Given::Nothing,
                Given::Miss if entry.is_forced => Given::Nothing,
                given => given,
            },
            logged: exchange.cache_status,
        };
        let number = match job.fleet {
            Some(fleet) => {
                let key = model.catalog.key(request.object, request.event.key);
                fleet.member_for(self.accesses, key, job.config.seed)
            }
            None => model.member_of(exchange).into(),
        };
        let member = &mut members[number];
        member
            .store
            .cache
            .set_next_use(self.next_uses.get(self.accesses as usize).copied().unwrap_or(NEVER));
        let answer = match treatment.slice_bytes {
            Some(bytes) if !matches!(storing, Storing::Passed(_)) => {
                serve_in_slices(member, parent, &lookup, request, bytes)
            }
            _ => member.serve(&lookup, parent.as_mut()),
        };
        (number, answer)
    }

    fn counted(&self) -> Score {
        let caches = || self.members.iter().map(|member| &member.store.cache);
        let add = |a: Vec<Tally>, b: Vec<Tally>| a.into_iter().zip(b).map(|(a, b)| a + b).collect();
        Score {
            counters: caches().map(|cache| &cache.stats().lifetime).sum(),
            parent: self.parent.as_ref().map(|parent| parent.store.cache.stats().lifetime),
            groups: caches().map(|cache| cache.group_tallies()).reduce(add).unwrap_or_default(),
            ..self.score.clone()
        }
    }
}

impl Score {
    /// Takes away what the caches had counted by the end of the warm-up.
    fn since(self, warm: &Self) -> Self {
        let groups = self.groups.iter().zip(&warm.groups).map(|(now, then)| Tally {
            requests: now.requests - then.requests,
            hits: now.hits - then.hits,
            requested_bytes: now.requested_bytes - then.requested_bytes,
            hit_bytes: now.hit_bytes - then.hit_bytes,
            ..*now
        });
        Self {
            counters: self.counters.since(&warm.counters),
            parent: self.parent.zip(warm.parent).map(|(now, then)| now.since(&then)),
            groups: groups.collect(),
            ..self
        }
    }
}

impl Model<'_> {
    /// `progress` is told how many lines each step covered.
    pub fn run(&self, job: &Job, progress: &dyn Fn(u64)) -> io::Result<Score> {
        self.run_observed(job, progress, None)
    }

    pub fn run_observed(
        &self,
        job: &Job,
        progress: &dyn Fn(u64),
        mut observer: Option<Observer>,
    ) -> io::Result<Score> {
        let mut simulation = Simulation::new(self, job)?;
        let mut warm = simulation.counted();
        self.spool.replay(|requests| {
            let left = job.warm_up_requests.saturating_sub(simulation.accesses);
            let mut accesses =
                (0..requests.len()).filter(|&at| requests[at].exchange.role == Role::Access);
            let first_scored =
                if left == 0 { Some(0) } else { accesses.nth(left as usize - 1).map(|at| at + 1) };
            let (warm_up, scored) = requests.split_at(first_scored.unwrap_or(requests.len()));
            if !warm_up.is_empty() {
                simulation.serve_all(warm_up, None);
                simulation.score = Score::default();
                warm = simulation.counted();
            }
            simulation.serve_all(scored, observer.as_mut().map(|own| &mut **own as Observer));
            progress(requests.len() as u64);
        })?;
        Ok(simulation.counted().since(&warm))
    }
}

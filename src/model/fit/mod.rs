//! Fits a model to its log.
//!
//! `survey` settles the parameters that the configuration leaves open. `history` then follows each copy
//! through the log, and explains the misses whose cause is plain. The rest are weighed against each other:
//! by `removals` for purges and idleness, by `lifetimes` for expiry, and by `eviction`.
//!
//! A miss that nothing explains stays a miss in every simulation, so that no change is credited with it.

mod eviction;
mod history;
mod lifetimes;
mod odds;
mod removals;
mod repeat;
mod scales;
mod stated;
mod survey;

use std::{io, sync::Arc};

use foldhash::HashSet;

use super::{
    catalog::Lifetime,
    note::{Given, Note},
    proxy::{Knowledge, Model},
};
use crate::{
    cache::Cause,
    proxy::{Encodings, KeyParts, Ranges, Setup},
    trace::{CacheStatus, Object, ProxyKind, Role, Spool},
};
use eviction::Horizon;
use history::History;
use repeat::{Evidence, Repeat};

/// In a shorter log, a miss within a second of the last says nothing, since the store may turn over as fast.
const MIN_DURATION_FOR_CROWDS_MS: u64 = 120_000;
const MIN_REPEATS: usize = 20;

impl<'a> Model<'a> {
    pub fn fit(spool: &'a Spool, setup: Setup) -> io::Result<Self> {
        let mut model = Self::new(spool, setup);
        model.route()?;
        let summary = spool.summary();
        if summary.has_ttls {
            model.knowledge = Knowledge::Stated;
        }
        if !summary.is_about_caching {
            return Ok(model);
        }
        survey::apply(&mut model)?;
        if model.setup.encodings == Encodings::One {
            model.merge_codings()?;
        }
        let history = History::of(&model)?;
        let bytes_per_ms =
            history.stored_bytes / summary.duration_ms.max(model.setup.sweep_ms).max(1) as f64;
        // evictd evicts at once, where a proxy waits for its next sweep.
        if !model.setup.is_steered {
            model.overshoot_bytes = (bytes_per_ms * model.setup.sweep_ms as f64 / 2.0) as u64;
        }
        model.weigh(history);
        Ok(model)
    }

    /// A model that takes every reply as fit to keep for ever.
    pub fn assuming_cacheable(spool: &'a Spool, mut setup: Setup) -> io::Result<Self> {
        for rule in &mut setup.rules {
            rule.ranges.get_or_insert(Ranges::Whole);
        }
        let mut model = Self::new(spool, setup);
        model.route()?;
        model.shares_store = survey::shares_store(&model)?;
        Ok(Self { knowledge: Knowledge::Assumed, ..model })
    }

    /// Takes a log that has many repeats and no hit at its word, for the families of objects that repeat.
    /// Otherwise such a log says nothing.
    pub fn believe_nothing_is_stored(&mut self) {
        let is_repeat = |note: &Note| note.cause == Some(Cause::Evicted);
        if self.knowledge == Knowledge::Inferred
            || self.notes.iter().filter(|own| is_repeat(own)).count() < MIN_REPEATS
        {
            return;
        }
        for note in Arc::make_mut(&mut self.notes).iter_mut().filter(|own| is_repeat(own)) {
            note.cause = Some(Cause::Uncacheable);
        }
        let objects = self.spool.objects();
        let repeated: HashSet<u32> =
            objects.iter().filter(|own| own.requests > 1).map(Object::family).collect();
        for (entry, object) in self.entries_mut().iter_mut().zip(objects) {
            if repeated.contains(&object.family()) {
                entry.lifetime = Lifetime::NeverKept;
            }
        }
        self.knowledge = Knowledge::NothingStored;
    }

    /// Gives each object the key and the rule that the configuration has for it.
    fn route(&mut self) -> io::Result<()> {
        let Some(routes) = self.setup.routes.clone() else { return Ok(()) };
        let mut rules = vec![0; self.spool.objects().len()];
        Arc::make_mut(&mut self.catalog).rekey(self.spool, |object, key, into| {
            let (url, variant) = key.split_at(key.len() - KeyParts::of(key).variant.len());
            rules[object] = routes.route(url, into);
            into.extend_from_slice(variant);
        })?;
        for (entry, rule) in self.entries_mut().iter_mut().zip(rules) {
            entry.rule = rule;
        }
        Ok(())
    }

    fn merge_codings(&mut self) -> io::Result<()> {
        if !self.spool.summary().has_codings {
            return Ok(());
        }
        let objects = self.spool.objects();
        Arc::make_mut(&mut self.catalog).rekey(self.spool, |object, key, into| {
            let variant = KeyParts::of(key).variant;
            let is_coding = objects[object].role != Role::Error && !variant.contains(&b'=');
            into.extend_from_slice(&key[..key.len() - if is_coding { variant.len() } else { 0 }]);
        })
    }

    /// Explains the misses that `history` has left open, and settles how each object is kept.
    fn weigh(&mut self, history: History) {
        let History { evidence, mut repeats, mut notes, stated, cached_statuses, stored_bytes } =
            history;
        let objects = self.spool.objects();
        let is_uncached_error = |object: usize| {
            objects[object].role == Role::Error
                && !cached_statuses.contains(&evidence[object].status)
        };
        let mut explain = |repeats: &mut Vec<Repeat>, cause, applies: &dyn Fn(&Repeat) -> bool| {
            for repeat in
                repeats.extract_if(.., |own| own.status != CacheStatus::Hit && applies(own))
            {
                notes[repeat.line as usize].cause = Some(cause);
            }
        };
        explain(&mut repeats, Cause::Error, &|own| is_uncached_error(own.object as usize));

        let family = |own: &Repeat| objects[own.object as usize].family();
        let purged = removals::purged_with_all(&repeats, family);
        explain(&mut repeats, Cause::Purged, &|own| {
            own.follows_purge && purged.contains(&family(own))
        });
        if self.spool.summary().duration_ms >= MIN_DURATION_FOR_CROWDS_MS {
            let was_hit = |own: &Repeat| evidence[own.object as usize].longest_hit_ms.is_some();
            explain(&mut repeats, Cause::Concurrent, &|own| {
                own.follows_fetch_at_once && was_hit(own)
            });
        }
        if !self.setup.is_configured && self.setup.kind == Some(ProxyKind::Nginx) {
            self.setup.inactive_ms = removals::inactive_ms(&repeats);
        }
        if let Some(inactive_ms) = self.setup.inactive_ms {
            let is_idle = |own: &Repeat| {
                own.status == CacheStatus::Miss && u64::from(own.idle_ms) > inactive_ms
            };
            explain(&mut repeats, Cause::Inactive, &is_idle);
        }

        let shows_copies = evidence.iter().any(Evidence::was_stored);
        // nginx has a word for it, though a log may have no case of it.
        let is_nginx = self.setup.is_configured && self.setup.kind == Some(ProxyKind::Nginx);
        let logs_expiry = is_nginx || self.spool.summary().logs_expiry();
        repeats.sort_unstable_by_key(|repeat| repeat.object);
        let inferred = match shows_copies {
            true => lifetimes::infer(objects, &evidence, &repeats, logs_expiry),
            false => vec![Lifetime::Endless; objects.len()],
        };
        let revalidated = stated::revalidated_families(objects, &evidence);
        for (object, entry) in self.entries_mut().iter_mut().enumerate() {
            let family = objects[object].family();
            (entry.lifetime, entry.has_stated_lifetime) = match is_uncached_error(object) {
                true => (Lifetime::NeverKept, false),
                false => stated.lifetime(&evidence[object], inferred[object]),
            };
            entry.has_validator = evidence[object].has_etag || revalidated.contains(&family);
            entry.is_purged_with_all = purged.contains(&family);
        }
        Arc::make_mut(&mut self.catalog).follow_leaders();
        if shows_copies {
            self.knowledge = Knowledge::Inferred;
        } else if stated.has_any {
            self.knowledge = Knowledge::Stated;
        }

        let no_longer_stored = match self.setup.kind {
            Some(ProxyKind::Nginx) => removals::no_longer_stored(&repeats, &evidence),
            _ => Vec::new(),
        };
        repeats.retain(|repeat| {
            !self.explain_by_lifetime(repeat, logs_expiry, &mut notes[repeat.line as usize])
        });
        for line in no_longer_stored {
            notes[line as usize].cause = Some(Cause::Uncacheable);
        }
        // A policy of evictd's may evict a newcomer at once, so no miss comes too soon for that.
        let may_evict_any = self.setup.is_steered
            && self.setup.capacity_bytes.is_some_and(|bytes| stored_bytes > bytes as f64);
        let horizon = Horizon::of(&repeats);
        self.shown_capacity_bytes = horizon.capacity_bytes(&repeats);
        for repeat in repeats.iter().filter(|repeat| repeat.status == CacheStatus::Miss) {
            let note = &mut notes[repeat.line as usize];
            (note.cause, note.given) = match horizon.rules_out_eviction(repeat) {
                true if may_evict_any => (Some(Cause::Evicted), Given::Nothing),
                true if repeat.follows_fetch_at_once => (Some(Cause::Concurrent), Given::Nothing),
                true => (Some(Cause::Unexplained), Given::Miss),
                false => (Some(Cause::Evicted), Given::Nothing),
            };
        }
        self.notes = Arc::new(notes);
    }

    /// Returns whether the repeat says nothing more about eviction.
    fn explain_by_lifetime(&self, repeat: &Repeat, logs_expiry: bool, note: &mut Note) -> bool {
        if repeat.status == CacheStatus::Hit {
            return false;
        }
        let lifetime = self.catalog.entry(repeat.object).lifetime;
        let is_past_lifetime = match lifetime {
            Lifetime::NeverKept => {
                note.cause = Some(Cause::Uncacheable);
                return true;
            }
            Lifetime::NeverFresh => true,
            Lifetime::Ms(lifetime_ms) => repeat.age_ms > lifetime_ms,
            Lifetime::Endless => false,
        };
        // A copy from before the log began may have any age.
        let may_have_expired =
            !repeat.is_age_known && !logs_expiry && lifetime != Lifetime::Endless;
        if !is_past_lifetime && !may_have_expired && !repeat.status.found_expired() {
            return false;
        }
        let is_revalidated = repeat.status == CacheStatus::Revalidated;
        note.cause = Some(if is_revalidated { Cause::Revalidated } else { Cause::Expired });
        if !is_past_lifetime {
            note.given = Given::Expired;
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::trace::{Logs, ReadOptions};

    /// What nginx is found to have stored, in a log that is shorter than the time between its sweeps.
    fn stored_bytes(lines: &str, ranges: Ranges) -> u64 {
        let log = tempfile::NamedTempFile::new().unwrap();
        let header = "time_ms,url,status,bytes,cache_status,fetch_time_ms,content_range";
        std::fs::write(&log, format!("{header}\n{lines}")).unwrap();
        let mut logs = Logs::new(vec![log.path().into()], ReadOptions::default());
        let spool = Spool::new(&mut logs).unwrap();
        let mut setup = Setup { sweep_ms: 10_000, ..Setup::stock(Some(ProxyKind::Nginx)) };
        setup.rules[0].ranges = Some(ranges);
        2 * Model::fit(&spool, setup).unwrap().overshoot_bytes
    }

    #[test]
    fn a_crowd_stores_one_copy() {
        let miss = |n| format!("170000000100{n},/a,200,1000,MISS,500,\n");
        assert_eq!(stored_bytes(&[1, 2, 3].map(miss).concat(), Ranges::Whole), 1000);
    }

    #[test]
    fn the_slices_after_a_line_s_first_are_stored_too() {
        let lines = "1700000001000,/a,206,600,MISS,1,bytes 0-599/2000\n\
            1700000002000,/a,206,600,HIT,1,bytes 600-1199/2000\n\
            1700000003000,/a,206,600,HIT,1,bytes 600-1199/2000\n";
        assert_eq!(stored_bytes(lines, Ranges::Sliced(1000)), 2000);
    }
}

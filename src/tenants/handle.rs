//! One cache's lock, and the status that it publishes after each change.

use std::{
    collections::BTreeSet,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use parking_lot::{Mutex, MutexGuard};

use super::{
    Alarm, CacheId, Error, Estimates, Managed, Presence, Reply, Sender, Status, StoreError,
    account::{Account, Reservation},
    managed::Stored,
    store::Store,
    writers::AT_QUOTA,
};
use crate::{cache::Event, shadows::Window};

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Open,
    Closed,
    Deleted,
}

struct State {
    managed: Managed,
    phase: Phase,
    charged: Reservation,
}

pub struct Handle {
    id: CacheId,
    account: Arc<Account>,
    state: Mutex<State>,
    status: Mutex<Status>,
    presence: Mutex<Option<Presence>>,
    estimates: Mutex<Option<Estimates>>,
    are_estimates_wanted: AtomicBool,
    /// The last revision that was saved. It is locked while the cache's files are written, before `state` is.
    files: Mutex<Option<u64>>,
}

/// A cache whose lock is held.
pub struct Locked<'a> {
    handle: &'a Handle,
    state: MutexGuard<'a, State>,
}

impl Locked<'_> {
    pub fn peek(&self) -> &Managed {
        &self.state.managed
    }

    /// Runs work that leaves the cache as it is.
    pub fn read<T>(&mut self, work: impl FnOnce(&Managed) -> Result<T, Error>) -> Result<T, Error> {
        self.guarded(|managed, _| work(managed))
    }

    /// Runs work that may change the cache, and charges its tenant for the result.
    pub fn write<T>(
        &mut self,
        work: impl FnOnce(&mut Managed, &Account) -> Result<T, Error>,
    ) -> Result<T, Error> {
        self.guarded(work).inspect(|_| self.publish())
    }

    /// Applies a batch. An adapter's heartbeat that brings no victim is no change, so the cache stays idle.
    pub fn record(
        &mut self,
        events: &mut [Event],
        sender: Sender,
        wall_ms: u64,
    ) -> Result<Arc<Reply>, Error> {
        let is_heartbeat =
            events.is_empty() && self.peek().stored().adapter_id() == Some(sender.writer_id);
        let objects = self.peek().cache().objects();
        let reply =
            self.guarded(|managed, account| managed.record(events, sender, wall_ms, account))?;
        if is_heartbeat && self.peek().cache().objects() == objects {
            self.publish_as(0);
        } else {
            self.publish();
        }
        Ok(reply)
    }

    fn refresh_estimates(&self) {
        let managed = self.peek();
        let reliable = managed.shadows().ok().filter(|shadows| shadows.is_reliable());
        let estimates = Estimates {
            gain: managed.gain(self.handle.presence().as_ref()),
            shadows: reliable.map(|shadows| {
                (shadows.curve(Window::Lifetime), shadows.compare(Window::Lifetime))
            }),
        };
        *self.handle.estimates.lock() = Some(estimates);
    }

    /// Catches a panic, which empties this cache and leaves all others as they are.
    fn guarded<T>(
        &mut self,
        work: impl FnOnce(&mut Managed, &Account) -> Result<T, Error>,
    ) -> Result<T, Error> {
        match self.state.phase {
            Phase::Open => {}
            Phase::Closed => return Err(Error::Closed),
            Phase::Deleted => return Err(Error::NotFound(self.handle.id.clone())),
        }
        let (managed, account) = (&mut self.state.managed, &self.handle.account);
        catch_unwind(AssertUnwindSafe(|| work(managed, account))).unwrap_or_else(|_| {
            self.empty();
            Err(Error::Panicked)
        })
    }

    fn empty(&mut self) {
        let managed = &mut self.state.managed;
        let fleet = managed.fleet().cloned();
        *managed = Managed::empty(managed.stored().clone());
        fleet.into_iter().for_each(|fleet| managed.join(fleet, &self.handle.id.cache));
        self.publish();
    }

    fn publish(&mut self) {
        self.publish_as(1);
    }

    fn publish_as(&mut self, revisions: u64) {
        if self.handle.are_estimates_wanted.swap(false, Relaxed) {
            self.refresh_estimates();
        }
        let State { managed, charged, .. } = &mut *self.state;
        let mut status = self.handle.status.lock();
        let new = Status::of(managed, status.stored.clone(), status.revision + revisions);
        let (old, id) = (std::mem::replace(&mut *status, new), &self.handle.id);
        charged.set(status.memory_bytes);
        managed.fleet().inspect(|fleet| fleet.recharge());
        if old.has_shadows && !status.has_shadows && status.stored.definition.shadows.enabled {
            tracing::warn!(cache = %id, "shadows were shed to keep within the memory quota");
        }
        match (old.has_stepped_back, status.has_stepped_back) {
            (false, true) => {
                tracing::warn!(cache = %id, "steering loses, so the cache evicts as its proxy would")
            }
            (true, false) => tracing::info!(cache = %id, "the cache's own policy evicts again"),
            _ => {}
        }
        match (old.is_at_quota, status.is_at_quota) {
            (false, true) => tracing::warn!(cache = %id, objects = status.objects, "{AT_QUOTA}"),
            (true, false) => {
                tracing::info!(cache = %id, "the cache is below its memory quota again")
            }
            _ => {}
        }
    }
}

impl Handle {
    pub(super) fn new(id: CacheId, managed: Managed, account: Arc<Account>) -> Self {
        let status = Status::of(&managed, Arc::new(managed.stored().clone()), 0);
        let adapter = status.stored.adapter.clone();
        let presence = adapter.map(|adapter| Presence::remembered(adapter, managed.heard_ms()));
        let state =
            State { managed, phase: Phase::Open, charged: account.charge(status.memory_bytes) };
        Self {
            id,
            account,
            state: Mutex::new(state),
            status: Mutex::new(status),
            presence: Mutex::new(presence),
            estimates: Mutex::new(None),
            are_estimates_wanted: AtomicBool::new(false),
            files: Mutex::new(None),
        }
    }

    pub fn id(&self) -> &CacheId {
        &self.id
    }

    pub fn account(&self) -> &Arc<Account> {
        &self.account
    }

    /// Never waits for work on the cache.
    pub fn status(&self) -> Status {
        self.status.lock().clone()
    }

    pub fn lock(&self) -> Locked<'_> {
        Locked { handle: self, state: self.state.lock() }
    }

    pub fn try_lock(&self) -> Option<Locked<'_>> {
        Some(Locked { handle: self, state: self.state.try_lock()? })
    }

    /// Locks the cache, or gives up after a few milliseconds.
    pub fn lock_soon(&self) -> Option<Locked<'_>> {
        Some(Locked {
            handle: self,
            state: self.state.try_lock_for(std::time::Duration::from_millis(4))?,
        })
    }

    /// As they are now, or if the cache is busy, as they last were. It then works them out for the next call.
    pub fn estimates(&self) -> Option<Estimates> {
        match self.lock_soon() {
            Some(locked) => locked.refresh_estimates(),
            None => self.are_estimates_wanted.store(true, Relaxed),
        }
        self.estimates.lock().clone()
    }

    /// The cache's adapter, if it has had one. Never waits for work on the cache.
    pub fn presence(&self) -> Option<Presence> {
        self.presence.lock().clone()
    }

    /// The alarms of the cache's adapter, and the service's own.
    pub fn alarms(&self) -> BTreeSet<String> {
        let of_adapter = self.presence().into_iter().flat_map(|presence| presence.troubles.alarms);
        // An adapter only repeats this one, and does so late.
        let mut alarms: BTreeSet<_> =
            of_adapter.filter(|alarm| alarm != Alarm::SteeringLoses.name()).collect();
        if self.status.lock().has_stepped_back {
            alarms.insert(Alarm::SteeringLoses.name().into());
        }
        alarms
    }

    /// Notes that a writer has closed its stream.
    pub fn hang_up(&self, writer_id: &str) {
        self.presence.lock().iter_mut().for_each(|presence| presence.hang_up(writer_id));
    }

    /// Whether a batch has changed what must be stored.
    pub fn needs_follow_up(&self, reply: &Reply, now_ms: u64) -> bool {
        let is_silent = || self.presence.lock().as_ref().is_some_and(|own| own.is_silent(now_ms));
        reply.is_for_direct_evictor && (!reply.confirmed.is_empty() || is_silent())
    }

    /// Offers the cache to an adapter, and returns whether that adapter now holds it.
    pub(super) fn claim(&self, caller: Presence) -> bool {
        let mut holder = self.presence.lock();
        let is_free = holder
            .as_mut()
            .is_none_or(|own| own.can_be_replaced_by(&caller.adapter, caller.heard_ms));
        if is_free {
            *holder = Some(caller);
        }
        is_free
    }

    pub(super) fn forget_silent_adapter(&self, now_ms: u64) -> bool {
        self.presence.lock().take_if(|presence| presence.is_silent(now_ms)).is_some()
    }

    pub(super) fn is_deleted(&self) -> bool {
        self.state.lock().phase == Phase::Deleted
    }

    /// Changes the cache's stored definition. The disk is written first, without holding up the
    /// cache's traffic.
    ///
    /// `change` returns the new value, and a result to pass on to the caller.
    pub(super) fn update_stored<T, E: From<Error>>(
        &self,
        store: Option<&Store>,
        change: impl FnOnce(&Managed) -> Result<(Stored, T), E>,
    ) -> Result<T, E> {
        self.change_stored(change, |stored| {
            store.map_or(Ok(()), |store| store.write_definition(&self.id, stored))
        })
    }

    /// Like [`Self::update_stored`], for a change that must take effect even if the disk refuses it.
    pub(super) fn update_stored_best_effort<E: From<Error>>(
        &self,
        store: Option<&Store>,
        change: impl FnOnce(&Managed) -> Result<Stored, E>,
    ) -> Result<(), E> {
        let write = |stored: &Stored| {
            if let Some(Err(error)) = store.map(|store| store.write_definition(&self.id, stored)) {
                tracing::error!("{error}; the change holds until the service stops");
            }
            Ok(())
        };
        self.change_stored(|managed| Ok((change(managed)?, ())), write)
    }

    fn change_stored<T, E: From<Error>>(
        &self,
        change: impl FnOnce(&Managed) -> Result<(Stored, T), E>,
        write: impl FnOnce(&Stored) -> Result<(), StoreError>,
    ) -> Result<T, E> {
        let _files = self.files.lock();
        let mut locked = self.lock();
        let (stored, output) = locked.read(|managed| Ok(change(managed)))??;
        let growth = locked.peek().memory_to_apply(&stored);
        // A change that needs no write is not checked against the memory quota either.
        let needs_saving = stored.needs_saving_over(locked.peek().stored());
        drop(locked);
        if needs_saving {
            self.account.admit(growth)?;
            write(&stored).map_err(Error::from)?;
        }
        self.lock().write(|managed, _| {
            self.status.lock().stored = Arc::new(stored.clone());
            managed.apply(stored);
            Ok(())
        })?;
        Ok(output)
    }

    /// Deletes the cache's files, and then calls `unlist`.
    pub(super) fn retire(&self, store: Option<&Store>, unlist: impl FnOnce()) -> Result<(), Error> {
        let _files = self.files.lock();
        self.lock().read(|_| Ok(()))?;
        store.map_or(Ok(()), |store| store.remove(&self.id))?;
        let mut state = self.state.lock();
        state.phase = Phase::Deleted;
        // An open stream may keep the handle alive, so the memory is freed here.
        state.managed = Managed::empty(state.managed.stored().clone());
        state.charged.set(0);
        drop(state);
        unlist();
        Ok(())
    }

    pub(super) fn close(&self) {
        let mut state = self.state.lock();
        if state.phase == Phase::Open {
            state.phase = Phase::Closed;
        }
    }

    pub(super) fn reopen(&self) {
        let mut state = self.state.lock();
        if state.phase == Phase::Closed {
            state.phase = Phase::Open;
        }
    }

    /// Closes the cache for good and frees its memory, since another replica has it. It writes no more files.
    pub(super) fn abandon(&self) {
        let (mut saved, mut state) = (self.files.lock(), self.state.lock());
        (*saved, state.phase) = (Some(self.status().revision), Phase::Closed);
        state.managed = Managed::empty(state.managed.stored().clone());
        state.charged.set(0);
    }

    /// The cache waits while its state is written, but not while the disk is synced.
    pub(super) fn snapshot(&self, store: &Store) -> Result<(), StoreError> {
        let mut saved = self.files.lock();
        let state = self.state.lock();
        let revision = Some(self.status().revision);
        if state.phase != Phase::Deleted && *saved != revision {
            let write = || store.write_snapshot(&self.id, move |write| write(&state.managed));
            let Ok(written) = catch_unwind(AssertUnwindSafe(write)) else {
                self.lock().empty();
                return Ok(());
            };
            written?;
            *saved = revision;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        cache::Config,
        tenants::{Definition, Quotas, Tenants},
    };

    #[test]
    fn a_panic_empties_one_cache_and_spares_the_rest() {
        let tenants = Tenants::in_memory(Quotas::default());
        let definition = Definition {
            config: Config::new(100, "lru".parse().unwrap()),
            shadows: Default::default(),
            fleet: None,
        };
        let [broken, other] = ["a", "b"].map(|name| {
            tenants.put(&CacheId::new("t", name).unwrap(), definition.clone()).unwrap().0
        });
        let record = |handle: &Handle| {
            let mut events = [Event::access(b"key", 1)];
            handle
                .lock()
                .write(|managed, account| {
                    managed.record(&mut events, Sender::default(), 1, account)
                })
                .unwrap()
                .epoch
        };
        let epochs = [record(&broken), record(&other)];

        let result: Result<(), _> = broken.lock().write(|_, _| panic!("a bug"));

        assert!(matches!(result, Err(Error::Panicked)));
        assert_eq!([broken.status().objects, other.status().objects], [0, 1]);
        assert_ne!(record(&broken), epochs[0]);
        assert_eq!(record(&other), epochs[1]);
    }

    #[test]
    fn a_busy_cache_gives_the_estimates_that_it_last_had() {
        let definition = Definition {
            config: Config::new(100, "lru".parse().unwrap()),
            shadows: Default::default(),
            fleet: None,
        };
        let tenants = Tenants::in_memory(Quotas::default());
        let (handle, _) = tenants.put(&CacheId::new("t", "c").unwrap(), definition).unwrap();
        let mut locked = handle.lock();
        assert!(handle.estimates().is_none());

        locked.record(&mut [Event::access(b"key", 1)], Sender::default(), 1).unwrap();

        assert!(handle.estimates().is_some());
    }
}

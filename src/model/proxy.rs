//! A proxy's parameters, together with a log.

use std::{
    io,
    sync::{Arc, OnceLock},
};

use super::{
    catalog::{Catalog, Entry},
    note::Note,
    overrides::Overrides,
};
use crate::{
    proxy::{KeyRules, Rule, Setup},
    trace::{Exchange, Spool},
};

/// What is known of which replies can be kept.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Knowledge {
    Nothing,
    /// Only what lines say outright.
    Stated,
    Inferred,
    /// Every repeat missed.
    NothingStored,
    /// Whatever is known is set aside.
    Assumed,
}

#[derive(Clone)]
pub struct Model<'a> {
    pub spool: &'a Spool,
    pub setup: Setup,
    pub catalog: Arc<Catalog>,
    pub knowledge: Knowledge,
    pub overrides: Overrides,
    /// Whether the log's writers turned out to have one store between them.
    pub shares_store: bool,
    /// Roughly what a member holds. It is known only if the log shows objects that were evicted.
    pub shown_capacity_bytes: Option<u64>,
    /// What all members hold beyond their capacity on average, since they evict on a timer.
    pub overshoot_bytes: u64,
    /// One for each line, or none.
    pub(super) notes: Arc<Vec<Note>>,
    /// For the objects that are too many to follow, and so are not in the catalog.
    pub(super) key_rules: KeyRules,
    /// For a yardstick, the place of each access's next.
    pub(super) next_uses: OnceLock<Result<Vec<u64>, io::ErrorKind>>,
}

impl<'a> Model<'a> {
    /// A model that has learned nothing from its log.
    pub fn new(spool: &'a Spool, setup: Setup) -> Self {
        Self {
            spool,
            setup,
            catalog: Arc::default(),
            knowledge: Knowledge::Nothing,
            overrides: Overrides::default(),
            shares_store: false,
            shown_capacity_bytes: None,
            overshoot_bytes: 0,
            notes: Arc::default(),
            key_rules: KeyRules::default(),
            next_uses: OnceLock::new(),
        }
    }

    /// The caches that wrote the log, each with a store of its own.
    pub fn members(&self) -> usize {
        if self.shares_store { 1 } else { self.spool.members().count() }
    }

    #[inline]
    pub fn member_of(&self, exchange: &Exchange) -> u16 {
        if self.shares_store { 0 } else { self.spool.members().of(exchange.writer) }
    }

    #[inline]
    pub fn rule(&self, entry: &Entry) -> &Rule {
        &self.setup.rules[usize::from(entry.rule)]
    }

    /// What the fit has found out about the line with this number.
    #[inline]
    pub fn note(&self, line: u64) -> Note {
        self.notes.get(line as usize).copied().unwrap_or_default()
    }

    pub fn entries_mut(&mut self) -> &mut [Entry] {
        Arc::make_mut(&mut self.catalog).entries_mut(self.spool)
    }

    /// Changes each cache key. The objects that then share one are kept as the most requested of them is.
    pub fn rekey(&mut self, rewrite: impl Fn(&[u8], &mut Vec<u8>)) -> io::Result<()> {
        let catalog = Arc::make_mut(&mut self.catalog);
        catalog.rekey(self.spool, |_, key, into| rewrite(key, into))?;
        catalog.vote_on_keeping(self.spool);
        catalog.follow_leaders();
        Ok(())
    }

    pub fn apply_key_rules(&mut self, rules: &KeyRules) -> io::Result<()> {
        if rules.is_empty() {
            return Ok(());
        }
        self.key_rules = rules.clone();
        self.rekey(|key, into| rules.rewrite(key, into))
    }
}

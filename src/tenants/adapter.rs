//! Which adapter holds a cache, and whether it is still there.

use std::{collections::BTreeMap, sync::Arc};

use serde::{Deserialize, Serialize};

use crate::base::since;

/// Adapters check in each second.
const SILENT_AFTER_MS: u64 = 10_000;

/// What is stored about a cache's adapter.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Adapter {
    /// Identifies one run of the adapter's process.
    pub writer_id: String,
    pub kind: String,
    pub name: String,
    pub is_steering: bool,
    /// The fields of the configuration that it owns.
    pub settings: Vec<String>,
    /// Why it cannot see all of its proxy's requests. Empty if it can.
    #[serde(deserialize_with = "since::<4, _, _>")]
    pub ratios_caveat: String,
}

impl Adapter {
    pub const MODES: [&str; 2] = ["observing", "steering"];

    pub fn mode(&self) -> &'static str {
        Self::MODES[usize::from(self.is_steering)]
    }
}

/// What an adapter says is wrong.
#[derive(Debug, Clone, Default)]
pub struct AdapterAlarms {
    pub alarms: Vec<String>,
    /// What has raised the alarm `setting`. May be empty.
    pub setting_problem: String,
    /// Why its proxy cannot be steered. Empty if it can.
    pub obstacle: String,
    /// What the simulated baseline leaves out of the proxy's own behaviour. May be empty.
    pub baseline_caveat: String,
    /// What each pending eviction is waiting for.
    pub waits: BTreeMap<u64, String>,
}

/// A cache's adapter, as it was last heard.
#[derive(Debug, Clone)]
pub struct Presence {
    pub adapter: Arc<Adapter>,
    pub heard_ms: u64,
    pub troubles: AdapterAlarms,
    contact: Contact,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Contact {
    /// It has not called since the service started.
    Awaited {
        challenged_ms: Option<u64>,
    },
    Made,
    HungUp,
}

impl Presence {
    pub(super) fn heard(adapter: Arc<Adapter>, troubles: AdapterAlarms, now_ms: u64) -> Self {
        Self { adapter, heard_ms: now_ms, troubles, contact: Contact::Made }
    }

    pub(super) fn remembered(adapter: Arc<Adapter>, heard_ms: u64) -> Self {
        let contact = Contact::Awaited { challenged_ms: None };
        Self { adapter, heard_ms, troubles: AdapterAlarms::default(), contact }
    }

    pub fn is_silent(&self, now_ms: u64) -> bool {
        self.contact == Contact::HungUp || now_ms.abs_diff(self.heard_ms) >= SILENT_AFTER_MS
    }

    pub(super) fn hang_up(&mut self, writer_id: &str) {
        if self.adapter.writer_id == writer_id {
            self.contact = Contact::HungUp;
        }
    }

    /// Whether `caller` may take the cache over from this adapter.
    pub(super) fn can_be_replaced_by(&mut self, caller: &Adapter, now_ms: u64) -> bool {
        match &mut self.contact {
            _ if caller.writer_id == self.adapter.writer_id => true,
            // The holder may be alive, and not have found the restarted service yet.
            Contact::Awaited { challenged_ms } => {
                let waited_ms = now_ms.abs_diff(*challenged_ms.get_or_insert(now_ms));
                caller.name == self.adapter.name || waited_ms >= SILENT_AFTER_MS
            }
            Contact::Made | Contact::HungUp => self.is_silent(now_ms),
        }
    }
}

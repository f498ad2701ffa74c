//! What is known about one key.

use super::Managed;
use crate::{cache::Explanation, misses::State};

/// Its times are on the client's clock.
pub struct Explained {
    pub key: Vec<u8>,
    pub explanation: Explanation,
    /// What last became of it and when, if it is not resident and that is remembered.
    pub fate: Option<(State, u64)>,
}

impl Managed {
    /// With `is_url`, the key is looked for in each way that a proxy may have spelled it.
    pub fn explain(&self, asked: &[u8], is_url: bool) -> Explained {
        let is_asked_for = |host: &[u8]| self.misses.timeline().lock().has_host(host);
        let keys = if is_url { self.cache.keys_for(asked, is_asked_for) } else { Vec::new() };
        let held = keys.iter().find(|key| self.cache.contains(key));
        let known = held.or_else(|| keys.iter().find(|key| self.misses.fate_of(key).is_some()));
        let key = known.map_or(asked, Vec::as_slice);

        let mut explanation = self.cache.explain(key);
        if let Some(resident) = &mut explanation.resident {
            resident.object.last_ms = self.clock.to_client_time(resident.object.last_ms);
            resident.expires_ms = resident.expires_ms.map(|at_ms| self.clock.to_client_time(at_ms));
        }
        let now_ms = self.cache.now_ms();
        let fate =
            self.misses.fate_of(key).filter(|_| explanation.resident.is_none()).map(|fate| {
                let at_s = (now_ms / 1000).saturating_sub(fate.age_s(now_ms).into());
                (fate.state, self.clock.to_client_time(1000 * at_s))
            });
        Explained { key: key.into(), explanation, fate }
    }
}

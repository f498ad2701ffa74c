//! The keys under which a simulated store holds its copies.

use super::proxy::Model;
use crate::{
    cache::{Config, MAX_KEY_BYTES},
    trace::{NO_OBJECT, Request},
};

/// Makes keys for one simulation.
#[derive(Default, Clone)]
pub struct KeyMaker {
    /// Whether objects go by their numbers, which take far less time and memory than their URLs.
    uses_numbers: bool,
    number: [u8; 8],
    text: Vec<u8>,
}

impl KeyMaker {
    /// LRU only tells keys apart. Groups, and some other policies, look into them.
    pub fn for_stores<'a>(mut configs: impl Iterator<Item = &'a Config>) -> Self {
        let uses_numbers = configs.all(|config| config.policy.is_lru() && config.groups.is_empty());
        Self { uses_numbers, ..Self::default() }
    }

    /// `variant` is 0 if the object has only one copy.
    #[inline(always)]
    pub fn key<'a>(
        &'a mut self,
        model: &'a Model,
        request: &Request<'a>,
        variant: u32,
    ) -> &'a [u8] {
        let is_followed = request.object != NO_OBJECT;
        if self.uses_numbers && is_followed {
            let object = model.catalog.leader(request.object);
            // This has a zero byte, which the URL of an object that is not followed has not.
            self.number = (u64::from(variant) << 32 | u64::from(object)).to_le_bytes();
            return &self.number;
        }
        let key = model.catalog.key(request.object, request.event.key);
        let is_rewritten_here = !is_followed && !model.key_rules.is_empty();
        if variant == 0 && !is_rewritten_here {
            return key;
        }
        self.text.clear();
        if is_rewritten_here {
            model.key_rules.rewrite(key, &mut self.text);
        } else {
            self.text.extend_from_slice(key);
        }
        if variant != 0 {
            append_suffix(&mut self.text, variant.into());
        }
        &self.text
    }
}

/// Makes the key of a variant or a slice.
#[inline]
pub fn append_suffix(key: &mut Vec<u8>, number: u64) {
    // No key may pass the engine's limit.
    key.truncate(MAX_KEY_BYTES - 21);
    key.push(b'#');
    key.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
}

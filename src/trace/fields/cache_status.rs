//! The ways in which a column says what was a hit.

use super::names::plain;
use crate::trace::CacheStatus;

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Spelling {
    #[default]
    Words,
    /// 1 or true for a hit. A miss may have no value at all.
    HitFlag,
    MissFlag,
    /// HAProxy's backend and server, which is `<CACHE>` for a hit.
    Server,
}

fn flag(value: &[u8]) -> Option<bool> {
    let is_one_of =
        |words: &[&str]| words.iter().any(|own| own.as_bytes().eq_ignore_ascii_case(value));
    let is_set = is_one_of(&["1", "1.0", "true", "t", "yes", "y"]);
    (is_set || is_one_of(&["0", "0.0", "false", "f", "no", "n"])).then_some(is_set)
}

pub fn is_flag(value: &[u8]) -> bool {
    flag(value).is_some()
}

pub fn is_unset_flag(value: &[u8]) -> bool {
    flag(value) == Some(false)
}

impl Spelling {
    /// What a column of flags means under this name, if it is about hits.
    pub fn of_flags(name: &str) -> Option<Self> {
        let name = plain(name);
        let ends_in = |endings: &[&str]| endings.iter().any(|ending| name.ends_with(ending));
        if ends_in(&["miss"]) {
            Some(Self::MissFlag)
        } else {
            ends_in(&["hit", "cachestatus", "cached", "fromcache", "cache"])
                .then_some(Self::HitFlag)
        }
    }

    /// A dash says that a request went past the cache, but only in a log that `has_cache`.
    #[inline]
    pub fn cache_status(self, cell: Option<&[u8]>, has_cache: &mut bool) -> Option<CacheStatus> {
        let hit_if = |is_hit| Some(if is_hit { CacheStatus::Hit } else { CacheStatus::Miss });
        match (self, cell) {
            (Self::HitFlag, _) => hit_if(cell.and_then(flag) == Some(true)),
            (Self::MissFlag, _) => hit_if(cell.and_then(flag) != Some(true)),
            (Self::Server, _) => hit_if(cell?.ends_with(b"<CACHE>")),
            (Self::Words, None) => None,
            (Self::Words, Some(b"-" | b"")) => has_cache.then_some(CacheStatus::Uncacheable),
            (Self::Words, Some(word)) => {
                *has_cache = true;
                Some(CacheStatus::parse(word).unwrap_or(CacheStatus::Miss))
            }
        }
    }
}

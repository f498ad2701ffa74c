//! A cache's name and configuration.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{
    base::since,
    cache::{Config, Invalid},
    policy::Family,
    shadows::ShadowConfig,
};

/// Names become file names and metric labels, so only a few characters are allowed.
pub fn check_name(field: &str, name: &str) -> Result<(), Invalid> {
    let is_plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte));
    if (1..=128).contains(&name.len()) && is_plain && !name.starts_with('.') {
        return Ok(());
    }
    let rule = "must be 1 to 128 characters from A-Za-z0-9._- and must not start with a dot";
    Err(Invalid { field: field.into(), rule })
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct FleetId {
    pub tenant: String,
    pub fleet: String,
}

impl FleetId {
    pub fn new(tenant: &str, fleet: &str) -> Result<Self, Invalid> {
        check_name("tenant", tenant)?;
        check_name("fleet", fleet)?;
        Ok(Self { tenant: tenant.into(), fleet: fleet.into() })
    }
}

impl fmt::Display for FleetId {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}/{}", self.tenant, self.fleet)
    }
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct CacheId {
    pub tenant: String,
    pub cache: String,
}

impl CacheId {
    pub fn new(tenant: &str, cache: &str) -> Result<Self, Invalid> {
        check_name("tenant", tenant)?;
        check_name("cache", cache)?;
        Ok(Self { tenant: tenant.into(), cache: cache.into() })
    }
}

impl fmt::Display for CacheId {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}/{}", self.tenant, self.cache)
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Definition {
    pub config: Config,
    pub shadows: ShadowConfig,
    #[serde(deserialize_with = "since::<3, _, _>")]
    pub fleet: Option<String>,
}

impl Definition {
    /// Checks everything but the groups' floors, since a disk may shrink below them.
    pub fn check(&self) -> Result<(), Invalid> {
        if self.config.policy.spec().family == Family::Yardstick {
            let rule =
                "names a yardstick, which runs only in `evictd simulate`; pick an online policy";
            return Err(Invalid { field: "config.policy".into(), rule });
        }
        self.fleet.iter().try_for_each(|name| check_name("config.fleet", name))?;
        self.config.check_without_floors().and_then(|()| self.shadows.check())
    }

    /// Checks a definition that a caller has sent. If it changes the floors or their room, they must fit.
    pub fn check_as_change_of(&self, old: Option<&Self>) -> Result<(), Invalid> {
        self.check()?;
        let keeps_floors = old.is_some_and(|Self { config, .. }| {
            config.groups == self.config.groups
                && config.capacity_bytes <= self.config.capacity_bytes
        });
        if keeps_floors { Ok(()) } else { self.config.check_floors() }
    }
}

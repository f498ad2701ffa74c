//! The signs that evictd is not doing its job, by name and in words.

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Alarm {
    ProxyEvicts,
    PurgesFreeNothing,
    DemandMismatch,
    Setting,
    FloorsExceedCapacity,
    UnreadableFiles,
    SteeringLoses,
    ProxyDown,
    PurgesRefused,
}

impl Alarm {
    pub const ALL: [Self; 9] = [
        Self::ProxyEvicts,
        Self::PurgesFreeNothing,
        Self::DemandMismatch,
        Self::Setting,
        Self::FloorsExceedCapacity,
        Self::UnreadableFiles,
        Self::SteeringLoses,
        Self::ProxyDown,
        Self::PurgesRefused,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::ProxyEvicts => "proxy_evicts",
            Self::PurgesFreeNothing => "purges_free_nothing",
            Self::DemandMismatch => "demand_mismatch",
            Self::Setting => "setting",
            Self::FloorsExceedCapacity => "floors_exceed_capacity",
            Self::UnreadableFiles => "unreadable_files",
            Self::SteeringLoses => "steering_loses",
            Self::ProxyDown => "proxy_down",
            Self::PurgesRefused => "purges_refused",
        }
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|alarm| alarm.name() == name)
    }

    pub fn warning(self) -> &'static str {
        match self {
            Self::ProxyEvicts => {
                "the proxy evicts by itself, so its own policy is deciding; raise its limit or lower --capacity"
            }
            Self::PurgesFreeNothing => {
                "purges free nothing, so the proxy holds more than its budget; run with --check to find out why"
            }
            Self::DemandMismatch => {
                "the requests seen do not match what is stored, so evictd is deciding blind; run with --check to find out why"
            }
            Self::Setting => "a setting of the proxy stands in evictd's way",
            Self::FloorsExceedCapacity => {
                "the groups' floors add up to more than the capacity, so each has shrunk in proportion; lower them, or free some of the disk"
            }
            Self::UnreadableFiles => {
                "some of the proxy's files cannot be read, so they are neither counted nor evicted"
            }
            Self::SteeringLoses => {
                "steering cost the origin more, so the cache evicts as the proxy would until its policy is ahead again"
            }
            Self::ProxyDown => "the proxy is not running, or does not answer",
            Self::PurgesRefused => "the proxy refuses purges; run with --check to find out why",
        }
    }
}

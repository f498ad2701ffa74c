//! Converts between the API's messages and the engine's types.

use bytes::Bytes;
use tonic::{Code, Status};

use crate::{
    cache::{Cache, Counters, Decision, Event, Invalid, Kind, Outcome, Reason, Victim},
    proto,
    shadows::{self, Estimate, Window},
    tenants::{Error, Reply, StoreError},
};

impl From<Error> for Status {
    fn from(error: Error) -> Self {
        use crate::policy::classifier::ModelError::{NotUsed, WrongClassifier, WrongWindow};
        let code = match &error {
            Error::Model(NotUsed | WrongClassifier { .. } | WrongWindow { .. })
            | Error::StaleSequence { .. }
            | Error::ReusedSequence(_)
            | Error::NoShadows(_) => Code::FailedPrecondition,
            Error::Invalid(_) | Error::Model(_) => Code::InvalidArgument,
            Error::NotFound(_) | Error::EmptyFleet(_) => Code::NotFound,
            Error::Quota { .. } | Error::CacheFull | Error::TooMuchPending => {
                Code::ResourceExhausted
            }
            Error::Store(StoreError::Io { cause, .. })
                if cause.kind() == std::io::ErrorKind::StorageFull =>
            {
                Code::ResourceExhausted
            }
            Error::EpochChanged => Code::Aborted,
            Error::Closed => Code::Unavailable,
            Error::Store(_) | Error::Panicked => Code::Internal,
        };
        if matches!(error, Error::Store(_) | Error::Panicked) {
            tracing::error!("{error}");
        }
        Self::new(code, error.to_string())
    }
}

impl From<Invalid> for Status {
    fn from(invalid: Invalid) -> Self {
        Error::from(invalid).into()
    }
}

#[inline]
pub fn known<T: TryFrom<i32>>(field: &str, value: i32) -> Result<T, Invalid> {
    T::try_from(value)
        .map_err(|_| Invalid { field: field.into(), rule: "is not a value that this server knows" })
}

#[inline]
pub fn kind(kind: i32, outcome: i32) -> Result<Kind, Invalid> {
    let kind = known("kind", kind)?;
    let outcome = match known("outcome", outcome)? {
        proto::Outcome::Unspecified => None,
        proto::Outcome::Hit => Some(Outcome::Hit),
        proto::Outcome::Miss => Some(Outcome::Miss),
        proto::Outcome::Uncacheable => Some(Outcome::Uncacheable),
    };
    match (kind, outcome) {
        (proto::Kind::Stored, _) => Ok(Kind::Stored),
        (proto::Kind::Removed, _) => Ok(Kind::Removed),
        (proto::Kind::Logged, Some(outcome)) => Ok(Kind::Logged(outcome)),
        (proto::Kind::Logged, None) => {
            Err(Invalid { field: "outcome".into(), rule: "must be given with KIND_LOGGED" })
        }
        (_, Some(outcome)) => Ok(Kind::Reported(outcome)),
        (_, None) => Ok(Kind::Access),
    }
}

pub fn object(message: &proto::Object) -> Result<Event<'_>, Invalid> {
    let (time_ms, fetch_ms, ttl_ms) = (message.time_unix_ms, message.fetch_time_ms, message.ttl_ms);
    let event =
        Event { time_ms, fetch_ms, ttl_ms, ..Event::access(&message.key, message.size_bytes) };
    event.check().map(|()| event)
}

impl From<Decision> for proto::Decision {
    fn from(decision: Decision) -> Self {
        match decision {
            Decision::Hit => Self::Hit,
            Decision::Store => Self::Store,
            Decision::Bypass => Self::Bypass,
        }
    }
}

impl From<Reason> for proto::Reason {
    fn from(reason: Reason) -> Self {
        match reason {
            Reason::Capacity => Self::Capacity,
            Reason::Expired => Self::Expired,
            Reason::Bypassed => Self::Bypassed,
            Reason::TooLarge => Self::TooLarge,
            Reason::Removed => Self::Removed,
            Reason::Synced => Self::Synced,
        }
    }
}

fn reason(reason: Reason) -> i32 {
    proto::Reason::from(reason).into()
}

pub fn victims(reply: &Reply) -> Vec<proto::Victim> {
    let convert = |victim: Victim| proto::Victim {
        key: Bytes::copy_from_slice(victim.key),
        size_bytes: victim.size_bytes,
        reason: reason(victim.reason),
    };
    reply.victims.iter().map(convert).collect()
}

pub fn saturate(total: u128) -> u64 {
    u64::try_from(total).unwrap_or(u64::MAX)
}

pub fn stats(counters: &Counters) -> proto::Stats {
    let removals = Reason::ALL.into_iter().zip(counters.removals);
    let (hit_ratio, byte_hit_ratio) = counters.known_ratios().unwrap_or_default();
    proto::Stats {
        partial: counters.is_partial,
        requests: counters.requests,
        hits: counters.hits,
        hit_ratio,
        byte_hit_ratio,
        requested_bytes: saturate(counters.requested_bytes),
        hit_bytes: saturate(counters.hit_bytes),
        reduced_latency: counters.reduced_latency(),
        fetch_time_ms: saturate(counters.fetch_ms),
        saved_time_ms: saturate(counters.saved_ms),
        written_bytes: saturate(counters.written_bytes),
        removals: removals
            .map(|(why, objects)| proto::Removals { reason: reason(why), objects })
            .collect(),
    }
}

pub fn gain(gain: shadows::Gain, baseline_caveat: &str) -> proto::Gain {
    let shadows::Saving { since_ms, fetches, bytes, money_per_month } =
        gain.saving.clone().unwrap_or_default();
    proto::Gain {
        steering: gain.is_steering,
        known: gain.saving.is_ok(),
        since_unix_ms: since_ms,
        fewer_fetches: fetches.value,
        fewer_fetches_low: fetches.low,
        fewer_fetches_high: fetches.high,
        fewer_bytes: bytes.value,
        fewer_bytes_low: bytes.low,
        fewer_bytes_high: bytes.high,
        money_per_month,
        stepped_back: gain.has_stepped_back,
        baseline_policy: gain.baseline.to_string(),
        baseline_caveat: baseline_caveat.into(),
        waiting_for: gain.saving.err().unwrap_or_default(),
    }
}

pub fn group_stats(cache: &Cache) -> Vec<proto::GroupStats> {
    let is_partial = cache.stats().lifetime.is_partial;
    let named = cache.config().group_names().zip(cache.group_tallies_of_lifetime());
    let stats = named.map(|(name, tally)| proto::GroupStats {
        name: name.into(),
        requests: tally.requests,
        hits: tally.hits,
        used_bytes: saturate(tally.used_bytes),
        hit_ratio: if is_partial { 0.0 } else { tally.hit_ratio() },
        byte_hit_ratio: if is_partial { 0.0 } else { tally.byte_hit_ratio() },
        requested_bytes: saturate(tally.requested_bytes),
        hit_bytes: saturate(tally.hit_bytes),
        objects: tally.objects,
    });
    stats.collect()
}

pub fn window(value: i32) -> Result<Window, Invalid> {
    Ok(if known::<proto::Window>("window", value)? == proto::Window::Recent {
        Window::Recent
    } else {
        Window::Lifetime
    })
}

pub fn evidence(evidence: shadows::Evidence) -> proto::Evidence {
    let shadows::Evidence { requests, sampled_requests, sampling_rate, caveat } = evidence;
    let (reliable, caveat) = (caveat.is_none(), caveat.unwrap_or_default());
    proto::Evidence { requests, sampled_requests, sampling_rate, reliable, caveat }
}

pub fn point(point: &shadows::Point) -> proto::CapacityPoint {
    let Estimate { hit_ratio, byte_hit_ratio, .. } = point.estimate;
    proto::CapacityPoint { capacity_bytes: point.capacity_bytes, hit_ratio, byte_hit_ratio }
}

pub fn score(policy: String, estimate: Estimate, is_current: bool) -> proto::PolicyScore {
    let Estimate { hit_ratio, byte_hit_ratio, reduced_latency } = estimate;
    proto::PolicyScore { policy, hit_ratio, byte_hit_ratio, reduced_latency, is_current }
}

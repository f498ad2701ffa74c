//! The questions about one cache, which change nothing.

use prost::Message;
use tonic::Status;

use super::convert;
use crate::{
    cache::{Event, Explanation, MAX_SIZE_BYTES},
    misses::State,
    proto::*,
    tenants::{Error, Explained, Managed, Presence},
};

/// A request that has been checked, and awaits its cache's lock.
pub trait Query<T>: FnOnce(&Managed) -> Result<T, Error> + Send + 'static {}

impl<T, F: FnOnce(&Managed) -> Result<T, Error> + Send + 'static> Query<T> for F {}

fn check_fraction(field: &str, value: f64) -> Result<f64, Status> {
    if (0.0..=1.0).contains(&value) {
        return Ok(value);
    }
    Err(Status::invalid_argument(format!("{field} must be a fraction from 0 to 1, such as 0.9")))
}

pub fn capacity(
    request: &GetCapacityRequest,
) -> Result<impl Query<GetCapacityResponse> + use<>, Status> {
    let incoming_bytes = request.incoming_bytes;
    if incoming_bytes > MAX_SIZE_BYTES {
        return Err(Status::invalid_argument("incoming_bytes must be at most 2^48"));
    }
    Ok(move |managed: &Managed| {
        let cache = managed.cache();
        let capacity_bytes = cache.config().capacity_bytes;
        let bytes_to_free = cache.bytes_to_free_for(incoming_bytes);
        Ok(GetCapacityResponse {
            capacity_bytes,
            used_bytes: cache.used_bytes(),
            free_bytes: capacity_bytes.saturating_sub(cache.used_bytes()),
            objects: cache.objects() as u64,
            bytes_to_free: bytes_to_free.unwrap_or(0),
            too_large: bytes_to_free.is_none(),
            epoch: managed.epoch(),
        })
    })
}

pub fn stats(presence: Option<Presence>) -> impl Query<GetStatsResponse> {
    move |managed: &Managed| {
        let caveat = presence.as_ref().map_or("", |presence| &presence.troubles.baseline_caveat);
        let stats = managed.cache().stats();
        let all = convert::stats(&stats.lifetime);
        Ok(GetStatsResponse {
            requests: all.requests,
            hits: all.hits,
            hit_ratio: all.hit_ratio,
            byte_hit_ratio: all.byte_hit_ratio,
            requested_bytes: all.requested_bytes,
            hit_bytes: all.hit_bytes,
            reduced_latency: all.reduced_latency,
            fetch_time_ms: all.fetch_time_ms,
            saved_time_ms: all.saved_time_ms,
            removals: all.removals,
            recent: Some(convert::stats(&stats.recent())),
            groups: convert::group_stats(managed.cache()),
            gain: Some(convert::gain(managed.gain(presence.as_ref()), caveat)),
            written_bytes: all.written_bytes,
            ratios_caveat: managed.ratios_caveat().into(),
        })
    }
}

pub fn curve(
    request: &GetCapacityCurveRequest,
) -> Result<impl Query<GetCapacityCurveResponse> + use<>, Status> {
    let window = convert::window(request.window)?;
    let hits = check_fraction("target_hit_ratio", request.target_hit_ratio)?;
    let bytes = check_fraction("target_byte_hit_ratio", request.target_byte_hit_ratio)?;
    Ok(move |managed: &Managed| {
        let curve = managed.shadows()?.curve(window);
        let has_target = hits > 0.0 || bytes > 0.0;
        let target = if has_target { curve.size_for(hits, bytes) } else { None };
        Ok(GetCapacityCurveResponse {
            points: curve.points.iter().map(convert::point).collect(),
            target_capacity_bytes: target.map_or(0, |target| target.capacity_bytes),
            target_unreachable: has_target && target.is_none(),
            target_extrapolated: target.is_some_and(|target| target.is_extrapolated),
            ceiling: Some(convert::point(&curve.ceiling)),
            evidence: Some(convert::evidence(curve.evidence)),
        })
    })
}

pub fn comparison(
    request: &ComparePoliciesRequest,
) -> Result<impl Query<ComparePoliciesResponse> + use<>, Status> {
    let window = convert::window(request.window)?;
    Ok(move |managed: &Managed| {
        let comparison = managed.shadows()?.compare(window);
        let own = &managed.cache().config().policy;
        let scores = comparison.scores.iter();
        let scores =
            scores.map(|(policy, score)| convert::score(policy.to_string(), *score, policy == own));
        Ok(ComparePoliciesResponse {
            scores: scores.collect(),
            recommended_policy: comparison.recommended.to_string(),
            actual: Some(convert::score(String::new(), comparison.actual, false)),
            evidence: Some(convert::evidence(comparison.evidence)),
        })
    })
}

/// This one looks at every resident, so it may take long.
pub fn explanation(
    request: &ExplainRequest,
) -> Result<impl Query<ExplainResponse> + use<>, Status> {
    let key = request.key.clone();
    let as_url = request.as_url;
    Event::access(&key, 0).check()?;
    Ok(move |managed: &Managed| {
        let Explained { key, explanation, fate } = managed.explain(&key, as_url);
        let Explanation { resident, recall } = explanation;
        let (left_because, not_kept_because) = match fate {
            Some((State::Left(cause), _)) => (cause.number(), 0),
            Some((State::NotKept(cause), _)) => (0, cause.number()),
            _ => (0, 0),
        };
        let is_resident = resident.is_some();
        let resident = resident.unwrap_or_default();
        Ok(ExplainResponse {
            resident: is_resident,
            size_bytes: resident.object.size_bytes,
            requests: recall.requests.unwrap_or(resident.object.count).into(),
            last_access_unix_ms: resident.object.last_ms,
            fetch_time_ms: resident.object.fetch_ms,
            expires_unix_ms: resident.expires_ms.unwrap_or(0),
            objects_ahead: resident.objects_ahead,
            bytes_ahead: resident.bytes_ahead,
            return_probability: recall.return_chance.map(f64::from),
            key: key.into(),
            left_because,
            not_kept_because,
            since_unix_ms: fate.map_or(0, |(_, at_ms)| at_ms),
        })
    })
}

pub fn residents(request: &ListResidentsRequest) -> impl Query<ListResidentsResponse> + use<> {
    const PAGE_BYTES: usize = 2 << 20;
    let first = request.page_token;
    move |managed: &Managed| {
        let mut page = ListResidentsResponse::default();
        let mut page_bytes = 0;
        for slot in first..managed.cache().slot_limit() {
            let Some((key, resident)) = managed.cache().resident_in(slot) else { continue };
            if page_bytes >= PAGE_BYTES {
                page.next_page_token = slot;
                break;
            }
            let object = Object {
                key: key.into_owned().into(),
                size_bytes: resident.size_bytes,
                time_unix_ms: resident.last_ms,
                ..Object::default()
            };
            page_bytes += object.encoded_len();
            page.objects.push(object);
        }
        Ok(page)
    }
}

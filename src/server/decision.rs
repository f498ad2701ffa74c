//! `DecisionService`.

use std::sync::Arc;

use futures_util::stream::BoxStream;
use tonic::{Request, Response, Status, Streaming};

use super::{
    App, auth::Caller, calls, convert, fleets, now_ms, streams,
    stubs::decision_service_server::DecisionService, wire,
};
use crate::{
    base::lock,
    cache::{self, Event, MAX_SIZE_BYTES},
    proto::{
        codec::{Encoded, LARGE_BYTES},
        *,
    },
    tenants::{Error, Locked, Managed, Sender},
};

pub struct Decisions(pub(super) Arc<App>);

type Answer<T> = Result<Response<T>, Status>;

impl App {
    /// Serves a batch: right here if it is brief and its cache is free, and otherwise on a thread.
    pub(super) async fn record(
        self: &Arc<Self>,
        caller: &Caller,
        header: wire::Header,
        batch: Encoded,
    ) -> Result<Encoded, Status> {
        let now_ms = now_ms();
        let handle = self.find(caller, &header.tenant, &header.cache)?;
        // Held for as long as the work goes on, even if the call is cancelled.
        let grant = lock(&caller.inbox).grant.take();
        let apply = move |mut locked: Locked, events: &mut [Event], sender: Sender| {
            locked.record(events, sender, now_ms)
        };
        let mut brief = None;
        if batch.0.len() <= LARGE_BYTES {
            let mut events = wire::events(&batch.0, now_ms)?;
            let locked = handle.try_lock().filter(|locked| !locked.peek().may_take_long(&events));
            brief = locked.map(|locked| apply(locked, &mut events, header.sender(&batch.0)));
        }
        let reply = match brief {
            Some(reply) => reply,
            None => {
                let own = handle.clone();
                let work = move || {
                    let (mut events, _grant) = (wire::events(&batch.0, now_ms)?, grant);
                    Ok(apply(own.lock(), &mut events, header.sender(&batch.0)))
                };
                self.block(&handle.id().tenant, work).await?
            }
        };
        let cache = handle.id();
        match &reply {
            Ok(reply) => reply.time_warning.into_iter().for_each(|problem| {
                self.client_warnings.times.pass(|times| tracing::warn!(%cache, times, "{problem}"));
            }),
            Err(error @ Error::Quota { .. }) => {
                self.client_warnings
                    .quotas
                    .pass(|times| tracing::warn!(%cache, times, "a batch was refused: {error}"));
            }
            _ => {}
        }
        let reply = reply?;
        if handle.needs_follow_up(&reply, now_ms) {
            let (app, own, reply) = (self.clone(), handle.clone(), reply.clone());
            self.block(&cache.tenant, move || app.tenants.follow_up(&own, &reply, now_ms)).await?;
        }
        Ok(Encoded(wire::response(&reply)))
    }
}

fn check_fraction(field: &str, value: f64) -> Result<(), Status> {
    match (0.0..=1.0).contains(&value) {
        true => Ok(()),
        false => Err(Status::invalid_argument(format!(
            "{field} must be a fraction from 0 to 1, such as 0.9"
        ))),
    }
}

#[tonic::async_trait]
impl DecisionService for Decisions {
    async fn record(&self, request: Request<Encoded>) -> Answer<Encoded> {
        let header = wire::Header::of(&request.get_ref().0)?;
        self.0.record(&Caller::of(&request), header, request.into_inner()).await.map(Response::new)
    }

    type RecordStreamStream = BoxStream<'static, Result<Encoded, Status>>;

    async fn record_stream(
        &self,
        request: Request<Streaming<Encoded>>,
    ) -> Answer<Self::RecordStreamStream> {
        Ok(Response::new(streams::record(
            self.0.clone(),
            Caller::of(&request),
            request.into_inner(),
        )))
    }

    async fn evict(&self, request: Request<EvictRequest>) -> Answer<EvictResponse> {
        let (caller, request) = (Caller::of(&request), request.into_inner());
        let (handle, tenant) =
            (self.0.find(&caller, &request.tenant, &request.cache)?, request.tenant.clone());
        let app = self.0.clone();
        let evict = move || Ok(calls::evict(&app.tenants, &handle, &request, now_ms()));
        self.0.block(&tenant, evict).await?.map(Response::new)
    }

    async fn sync(&self, request: Request<Streaming<SyncRequest>>) -> Answer<SyncResponse> {
        streams::sync(&self.0, Caller::of(&request), request.into_inner()).await.map(Response::new)
    }

    async fn get_capacity(
        &self,
        request: Request<GetCapacityRequest>,
    ) -> Answer<GetCapacityResponse> {
        let &GetCapacityRequest { ref tenant, ref cache, incoming_bytes } = request.get_ref();
        let handle = self.0.find(&Caller::of(&request), tenant, cache)?;
        if incoming_bytes > MAX_SIZE_BYTES {
            return Err(Status::invalid_argument("incoming_bytes must be at most 2^48"));
        }
        let answer = move |managed: &Managed| {
            let cache = managed.cache();
            let (capacity_bytes, used_bytes) = (cache.config().capacity_bytes, cache.used_bytes());
            let bytes_to_free = cache.bytes_to_free_for(incoming_bytes);
            Ok(GetCapacityResponse {
                capacity_bytes,
                used_bytes,
                free_bytes: capacity_bytes.saturating_sub(used_bytes),
                objects: cache.objects() as u64,
                bytes_to_free: bytes_to_free.unwrap_or(0),
                too_large: bytes_to_free.is_none(),
                epoch: managed.epoch(),
            })
        };
        self.0.ask(handle, answer).await
    }

    async fn get_stats(&self, request: Request<GetStatsRequest>) -> Answer<GetStatsResponse> {
        let GetStatsRequest { tenant, cache } = request.get_ref();
        let handle = self.0.find(&Caller::of(&request), tenant, cache)?;
        let presence = handle.presence();
        let answer = move |managed: &Managed| {
            let caveat =
                presence.as_ref().map_or("", |presence| &presence.troubles.baseline_caveat);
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
        };
        self.0.ask(handle, answer).await
    }

    async fn get_capacity_curve(
        &self,
        request: Request<GetCapacityCurveRequest>,
    ) -> Answer<GetCapacityCurveResponse> {
        let asked = request.get_ref();
        let handle = self.0.find(&Caller::of(&request), &asked.tenant, &asked.cache)?;
        let (hits, bytes, window) =
            (asked.target_hit_ratio, asked.target_byte_hit_ratio, convert::window(asked.window)?);
        check_fraction("target_hit_ratio", hits)?;
        check_fraction("target_byte_hit_ratio", bytes)?;
        let answer = move |managed: &Managed| {
            let curve = managed.shadows()?.curve(window);
            let target = (hits > 0.0 || bytes > 0.0).then(|| curve.size_for(hits, bytes));
            Ok(GetCapacityCurveResponse {
                points: curve.points.iter().map(convert::point).collect(),
                target_capacity_bytes: target.flatten().map_or(0, |target| target.capacity_bytes),
                target_unreachable: target == Some(None),
                target_extrapolated: target.flatten().is_some_and(|target| target.is_extrapolated),
                ceiling: Some(convert::point(&curve.ceiling)),
                evidence: Some(convert::evidence(curve.evidence)),
            })
        };
        self.0.ask(handle, answer).await
    }

    async fn compare_policies(
        &self,
        request: Request<ComparePoliciesRequest>,
    ) -> Answer<ComparePoliciesResponse> {
        let ComparePoliciesRequest { tenant, cache, window } = request.get_ref();
        let handle = self.0.find(&Caller::of(&request), tenant, cache)?;
        let window = convert::window(*window)?;
        let answer = move |managed: &Managed| {
            let (comparison, own) =
                (managed.shadows()?.compare(window), &managed.cache().config().policy);
            let scores = comparison.scores.iter();
            Ok(ComparePoliciesResponse {
                scores: scores
                    .map(|(policy, score)| {
                        convert::score(policy.to_string(), *score, policy == own)
                    })
                    .collect(),
                recommended_policy: comparison.recommended.to_string(),
                actual: Some(convert::score(String::new(), comparison.actual, false)),
                evidence: Some(convert::evidence(comparison.evidence)),
            })
        };
        self.0.ask(handle, answer).await
    }

    async fn explain(&self, request: Request<ExplainRequest>) -> Answer<ExplainResponse> {
        let ExplainRequest { tenant, cache, key } = request.get_ref();
        let (handle, key) = (self.0.find(&Caller::of(&request), tenant, cache)?, key.clone());
        cache::Event::access(&key, 0).check()?;
        let explain = move || handle.lock().read(|managed| Ok(managed.explain(&key)));
        let cache::Explanation { resident, recall } = self.0.block(tenant, explain).await?;
        let (is_resident, resident) = (resident.is_some(), resident.unwrap_or_default());
        Ok(Response::new(ExplainResponse {
            resident: is_resident,
            size_bytes: resident.object.size_bytes,
            requests: recall.requests.unwrap_or(resident.object.count).into(),
            last_access_unix_ms: resident.object.last_ms,
            fetch_time_ms: resident.object.fetch_ms,
            expires_unix_ms: resident.expires_ms.unwrap_or(0),
            objects_ahead: resident.objects_ahead,
            bytes_ahead: resident.bytes_ahead,
            return_probability: recall.return_chance.map(f64::from),
        }))
    }

    async fn list_hottest(
        &self,
        request: Request<ListHottestRequest>,
    ) -> Answer<ListHottestResponse> {
        let (app, tenant) = (self.0.clone(), request.get_ref().tenant.clone());
        Caller::of(&request).authorize(&app, &tenant)?;
        let list = move || Ok(fleets::list_hottest(&app.tenants, request.get_ref(), now_ms()));
        self.0.block(&tenant, list).await?.map(Response::new)
    }

    async fn get_fleet_stats(
        &self,
        request: Request<GetFleetStatsRequest>,
    ) -> Answer<GetFleetStatsResponse> {
        Caller::of(&request).authorize(&self.0, &request.get_ref().tenant)?;
        fleets::stats(&self.0.tenants, request.get_ref(), now_ms()).map(Response::new)
    }
}

//! `DecisionService`.

use std::sync::Arc;

use futures_util::stream::BoxStream;
use tonic::{Request, Response, Status, Streaming};

use super::{app::App, auth::Caller, streams, stubs::decision_service_server::DecisionService};
use crate::{
    api::{batch::Batch, calls, fleets, misses, queries},
    base::now_ms,
    proto::{codec::Encoded, *},
};

pub struct Decisions(pub(super) Arc<App>);

type Answer<T> = Result<Response<T>, Status>;

#[tonic::async_trait]
impl DecisionService for Decisions {
    async fn record(&self, request: Request<Encoded>) -> Answer<Encoded> {
        let caller = Caller::of(&request);
        let batch = Batch::new(request.into_inner().0, now_ms())?;
        self.0.record(&caller, batch).await.map(Response::new)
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
        let handle = self.0.find(&caller, &request.tenant, &request.cache)?;
        let tenant = request.tenant.clone();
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
        let asked = request.get_ref();
        let handle = self.0.find(&Caller::of(&request), &asked.tenant, &asked.cache)?;
        self.0.ask(handle, queries::capacity(asked)?).await
    }

    async fn get_stats(&self, request: Request<GetStatsRequest>) -> Answer<GetStatsResponse> {
        let asked = request.get_ref();
        let handle = self.0.find(&Caller::of(&request), &asked.tenant, &asked.cache)?;
        let query = queries::stats(handle.presence());
        self.0.ask(handle, query).await
    }

    async fn get_capacity_curve(
        &self,
        request: Request<GetCapacityCurveRequest>,
    ) -> Answer<GetCapacityCurveResponse> {
        let asked = request.get_ref();
        let handle = self.0.find(&Caller::of(&request), &asked.tenant, &asked.cache)?;
        self.0.ask(handle, queries::curve(asked)?).await
    }

    async fn compare_policies(
        &self,
        request: Request<ComparePoliciesRequest>,
    ) -> Answer<ComparePoliciesResponse> {
        let asked = request.get_ref();
        let handle = self.0.find(&Caller::of(&request), &asked.tenant, &asked.cache)?;
        self.0.ask(handle, queries::comparison(asked)?).await
    }

    async fn explain(&self, request: Request<ExplainRequest>) -> Answer<ExplainResponse> {
        let asked = request.get_ref();
        let handle = self.0.find(&Caller::of(&request), &asked.tenant, &asked.cache)?;
        let query = queries::explanation(asked)?;
        self.0.block(&asked.tenant, move || handle.lock().read(query)).await.map(Response::new)
    }

    async fn get_misses(&self, request: Request<GetMissesRequest>) -> Answer<GetMissesResponse> {
        let asked = request.get_ref();
        let handle = self.0.find(&Caller::of(&request), &asked.tenant, &asked.cache)?;
        let tenant = asked.tenant.clone();
        let get = move || Ok(misses::get(&handle, request.get_ref(), now_ms()));
        self.0.block(&tenant, get).await?.map(Response::new)
    }

    async fn list_hottest(
        &self,
        request: Request<ListHottestRequest>,
    ) -> Answer<ListHottestResponse> {
        let (app, tenant) = (self.0.clone(), request.get_ref().tenant.clone());
        Caller::of(&request).authorize(&app, &tenant)?;
        let list = move || Ok(app.listings.list(&app.tenants, request.get_ref(), now_ms()));
        self.0.block(&tenant, list).await?.map(Response::new)
    }

    async fn list_residents(
        &self,
        request: Request<ListResidentsRequest>,
    ) -> Answer<ListResidentsResponse> {
        let asked = request.get_ref();
        let handle = self.0.find(&Caller::of(&request), &asked.tenant, &asked.cache)?;
        let query = queries::residents(asked);
        self.0.block(&asked.tenant, move || handle.lock().read(query)).await.map(Response::new)
    }

    async fn get_fleet_stats(
        &self,
        request: Request<GetFleetStatsRequest>,
    ) -> Answer<GetFleetStatsResponse> {
        Caller::of(&request).authorize(&self.0, &request.get_ref().tenant)?;
        fleets::stats(&self.0.tenants, request.get_ref(), now_ms()).map(Response::new)
    }
}

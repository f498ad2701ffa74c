//! The tower layers for RPC metrics, limits and timeouts.

use std::{sync::Arc, time::Instant};

use axum::{
    extract::{Request, State},
    middleware::Next,
    response::Response,
};
use tonic::{Code, Status};

use super::{
    app::App,
    auth::{Caller, is_health_check},
    intake::{CUT_OFF, Intake},
    shares::Peer,
};

pub const RECORD_STREAM: &str = "RecordStream";
const SYNC: &str = "Sync";
const OTHER: &str = "other";

/// Every method of the API. Any other path counts as `other`, so that labels stay bounded.
const METHODS: [&str; 22] = [
    "Record",
    RECORD_STREAM,
    "Evict",
    SYNC,
    "GetCapacity",
    "GetStats",
    "GetCapacityCurve",
    "ComparePolicies",
    "Explain",
    "GetMisses",
    "ListHottest",
    "ListResidents",
    "GetFleetStats",
    "PutCache",
    "UpdateCache",
    "GetCache",
    "ListCaches",
    "DeleteCache",
    "ListPolicies",
    "PutModel",
    "CheckIn",
    "GetEviction",
];

fn method(request: &Request) -> &'static str {
    let name =
        request.uri().path().strip_prefix("/evictd.v1.").and_then(|rest| rest.split_once('/'));
    METHODS.into_iter().find(|method| Some(*method) == name.map(|(_, name)| name)).unwrap_or(OTHER)
}

pub fn is_api_call(request: &Request) -> bool {
    method(request) != OTHER
}

pub fn needs_tenant(request: &Request) -> bool {
    !["ListCaches", "ListPolicies"].contains(&method(request))
}

/// Gives a failure to read a message gRPC's usual code for it.
pub fn restate(status: Status) -> Status {
    match status.code() {
        Code::OutOfRange => {
            Status::resource_exhausted("the request is over 16 MiB; send smaller batches")
        }
        Code::Aborted if status.message() == CUT_OFF => Status::cancelled(CUT_OFF),
        _ => status,
    }
}

/// A call or a batch, which is counted when this is dropped: as cancelled, unless it has ended.
pub struct Observed<'a> {
    app: &'a App,
    method: &'static str,
    start: Instant,
    pub code: Option<Code>,
}

impl<'a> Observed<'a> {
    pub fn start(app: &'a App, method: &'static str) -> Self {
        Self { app, method, start: Instant::now(), code: Some(Code::Cancelled) }
    }
}

impl Drop for Observed<'_> {
    fn drop(&mut self) {
        self.code
            .inspect(|&code| self.app.metrics.observe(self.method, code, self.start.elapsed()));
    }
}

/// Counts and times each call. An open `RecordStream` does so itself, for each batch.
pub async fn observe(State(app): State<Arc<App>>, request: Request, next: Next) -> Response {
    let (method, peer) = (method(&request), request.extensions().get::<Peer>().copied());
    let mut observed = Observed::start(&app, method);
    let response = next.run(request).await;
    // A call that fails before its first message has its status in the headers.
    let failure = Status::from_header_map(response.headers()).map(restate);
    observed.code =
        failure.as_ref().map(Status::code).or((method != RECORD_STREAM).then_some(Code::Ok));
    if let (Some(status), Some(Peer(peer))) = (&failure, peer)
        && matches!(status.code(), Code::Unauthenticated | Code::PermissionDenied)
    {
        app.client_warnings.tokens.pass(|times| {
            tracing::warn!(%peer, method, times, "authentication failed: {}", status.message());
        });
    }
    failure.map_or(response, Status::into_http)
}

/// Sheds load and enforces the timeout. A `Sync` has limits of its own: its tenant's quota, and a
/// timeout for each message. So has a handover between replicas.
pub async fn limit(State(app): State<Arc<App>>, request: Request, next: Next) -> Response {
    let (method, is_health_check) = (method(&request), is_health_check(&request));
    let has_own_limits = method == SYNC || request.uri().path().starts_with("/evictd.replica.");
    let (mut parts, body) = request.into_parts();
    let mut caller = parts.extensions.remove::<Caller>().unwrap_or_default();
    let party = caller.party(&app, parts.extensions.get());
    let ticket =
        match (!has_own_limits && !is_health_check).then(|| app.in_flight.admit(party)).transpose()
        {
            Ok(ticket) => ticket.map(Arc::new),
            Err(status) => return status.into_http(),
        };
    caller.ticket = ticket.as_ref().map(Arc::downgrade).unwrap_or_default();
    let (memory, inbox) = (app.large_messages.clone(), caller.inbox.clone());
    let body = Intake {
        memory,
        party,
        inbox,
        diverts: method == RECORD_STREAM,
        is_open_to_all: is_health_check,
    }
    .wrap(body);
    parts.extensions.insert(caller);
    let response = next.run(Request::from_parts(parts, body));
    if has_own_limits {
        return response.await;
    }
    tokio::time::timeout(app.request_timeout, response).await.unwrap_or_else(|_| {
        let message =
            "the request outlasted --request-timeout and may still apply; retry with its sequence";
        Status::deadline_exceeded(message).into_http()
    })
}

//! The tower layers for RPC metrics, limits and timeouts.

use std::{sync::Arc, time::Instant};

use axum::{
    extract::{Request, State},
    middleware::Next,
    response::Response,
};
use tonic::{Code, Status};

use super::App;

pub const RECORD_STREAM: &str = "RecordStream";
const SYNC: &str = "Sync";

/// Every method of the API. Any other path counts as `other`, so that labels stay bounded.
const METHODS: [&str; 15] = [
    "Record",
    RECORD_STREAM,
    "Evict",
    SYNC,
    "GetCapacity",
    "GetStats",
    "GetCapacityCurve",
    "ComparePolicies",
    "Explain",
    "PutCache",
    "GetCache",
    "ListCaches",
    "DeleteCache",
    "ListPolicies",
    "PutModel",
];

fn method(request: &Request) -> &'static str {
    let name =
        request.uri().path().strip_prefix("/evictd.v1.").and_then(|rest| rest.split_once('/'));
    METHODS
        .into_iter()
        .find(|method| Some(*method) == name.map(|(_, name)| name))
        .unwrap_or("other")
}

/// Restates tonic's refusal of a large message with gRPC's usual code for it, and the remedy.
pub fn name_size_limit(status: Status) -> Status {
    match status.code() {
        Code::OutOfRange => {
            Status::resource_exhausted("the request is over 16 MiB; send smaller batches")
        }
        _ => status,
    }
}

/// Counts and times each call. An open `RecordStream` does so itself, for each batch.
pub async fn observe(State(app): State<Arc<App>>, request: Request, next: Next) -> Response {
    let (method, start) = (method(&request), Instant::now());
    let response = next.run(request).await;
    // A call that fails before its first message has its status in the headers.
    let failure = Status::from_header_map(response.headers()).map(name_size_limit);
    if method != RECORD_STREAM || failure.is_some() {
        app.metrics.observe(
            method,
            failure.as_ref().map_or(Code::Ok, Status::code),
            start.elapsed(),
        );
    }
    failure.map_or(response, Status::into_http)
}

/// Sheds load and enforces the timeout. A `Sync` has limits of its own: its tenant's quota, and a
/// timeout for each message.
pub async fn limit(State(app): State<Arc<App>>, request: Request, next: Next) -> Response {
    if method(&request) == SYNC {
        return next.run(request).await;
    }
    let Ok(_permit) = app.in_flight.try_acquire() else {
        let message =
            "too many requests are in flight; retry later, or raise --max-requests-in-flight";
        return Status::resource_exhausted(message).into_http();
    };
    tokio::time::timeout(app.request_timeout, next.run(request)).await.unwrap_or_else(|_| {
        let message =
            "the request outlasted --request-timeout and may still apply; retry with its sequence";
        Status::deadline_exceeded(message).into_http()
    })
}

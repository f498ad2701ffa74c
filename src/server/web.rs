//! The metrics port: `/`, `/metrics`, `/healthz`, `/readyz`, and the replicas for the router.

use std::sync::{Arc, OnceLock};

use axum::{
    Router,
    extract::State,
    response::{Html, IntoResponse, Response},
    routing::{get, post},
};
use http::{
    StatusCode,
    header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, WWW_AUTHENTICATE},
    request::Parts,
};
use tokio::net::TcpListener;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::{app::App, readers};
use crate::{
    base::now_ms,
    net,
    web::{self, Address, Paths, scrape::EXPOSITION},
};

/// Empty until the stored state has loaded.
type Loaded = Arc<OnceLock<Arc<App>>>;

/// Serves on a thread of its own, so that no load delays a probe, until the guard is dropped.
pub fn start(
    listener: std::net::TcpListener,
    connections: usize,
    loaded: Loaded,
) -> std::io::Result<DropGuard> {
    let router = Router::new()
        .route("/", get(page))
        .route("/metrics", get(metrics))
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(ready))
        .route("/v3/{discovery}", post(replicas))
        .with_state(loaded);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let listener = {
        let _within = runtime.enter();
        TcpListener::from_std(listener)?
    };
    let done = CancellationToken::new();
    let serving =
        done.clone().run_until_cancelled_owned(net::serve_http(listener, connections, router));
    std::thread::Builder::new().name("web".into()).spawn(move || runtime.block_on(serving))?;
    Ok(done.drop_guard())
}

async fn ready(State(loaded): State<Loaded>) -> (StatusCode, &'static str) {
    match loaded.get() {
        None => (StatusCode::SERVICE_UNAVAILABLE, "loading\n"),
        Some(app) if app.stopping.is_cancelled() => {
            (StatusCode::SERVICE_UNAVAILABLE, "shutting down\n")
        }
        Some(_) => (StatusCode::OK, "ready\n"),
    }
}

/// Envoy polls `/v3/discovery:endpoints`.
async fn replicas(State(loaded): State<Loaded>) -> Result<String, StatusCode> {
    let app = loaded.get().ok_or(StatusCode::SERVICE_UNAVAILABLE)?;
    let replica = app.replica.as_ref().ok_or(StatusCode::NOT_FOUND)?;
    replica.discovery_response().await.ok_or(StatusCode::SERVICE_UNAVAILABLE)
}

async fn render<T: Send + 'static>(
    loaded: &Loaded,
    work: impl FnOnce(&App) -> T + Send + 'static,
) -> Result<T, StatusCode> {
    let app = loaded.get().ok_or(StatusCode::SERVICE_UNAVAILABLE)?;
    let own = app.clone();
    // No tenant has an empty name, so under it the web port has its own share of the threads.
    app.block("", move || Ok(work(&own))).await.map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)
}

async fn metrics(State(loaded): State<Loaded>) -> Result<impl IntoResponse, StatusCode> {
    Ok((EXPOSITION, render(&loaded, |app| app.metrics.render(&app.tenants)).await?))
}

async fn page(State(loaded): State<Loaded>, request: Parts) -> Result<Response, StatusCode> {
    const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; img-src data:";
    let answer = move |app: &App| {
        let address = Address::parse(request.uri.query().unwrap_or(""));
        let paths = readers::paths(app, &request, address.tenant);
        let (status, page) = match web::render(&app.tenants, address, paths, now_ms()) {
            Ok(page) if address.signs_in && paths == Paths::NeedToken => {
                (StatusCode::UNAUTHORIZED, page)
            }
            Ok(page) => (StatusCode::OK, page),
            Err(page) => (StatusCode::NOT_FOUND, page),
        };
        let headers = [(CONTENT_SECURITY_POLICY, POLICY), (CACHE_CONTROL, "no-store")];
        let challenge = (status == StatusCode::UNAUTHORIZED)
            .then_some([(WWW_AUTHENTICATE, "Basic realm=\"evictd\"")]);
        (status, headers, challenge, Html(page)).into_response()
    };
    render(&loaded, answer).await
}

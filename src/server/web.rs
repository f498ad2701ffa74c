//! `/metrics`, `/healthz` and `/readyz`.

use std::sync::{Arc, OnceLock};

use axum::{Router, extract::State, response::IntoResponse, routing::get};
use http::StatusCode;
use tokio::net::TcpListener;

use super::App;
use crate::scrape::EXPOSITION;

/// Empty until the stored state has loaded.
type Loaded = Arc<OnceLock<Arc<App>>>;

pub async fn serve(listener: TcpListener, loaded: Loaded) {
    let router = Router::new()
        .route("/metrics", get(metrics))
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(ready));
    if let Err(error) = axum::serve(listener, router.with_state(loaded)).await {
        tracing::error!("the metrics server failed: {error}");
    }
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

async fn metrics(State(loaded): State<Loaded>) -> Result<impl IntoResponse, StatusCode> {
    let app = loaded.get().ok_or(StatusCode::SERVICE_UNAVAILABLE)?;
    let scraped = app.clone();
    // No tenant has an empty name, so scrapes get a share of the threads to themselves.
    let text = app.block("", move || Ok(scraped.metrics.render(&scraped.tenants))).await;
    Ok((EXPOSITION, text.map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)?))
}

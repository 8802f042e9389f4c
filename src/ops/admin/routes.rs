//! What each path answers.

use std::sync::Arc;

use axum::extract::{Query, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{Html, IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Extension, Json, Router};
use serde::Deserialize;
use tokio::sync::{mpsc, oneshot};

use super::guard::Caller;
use super::{ReloadRequest, prometheus};
use crate::ops::history::History;
use crate::ops::status::Components;

const PAGE: &str = concat!(
    include_str!("page/page.html"),
    "<style>",
    include_str!("page/page.css"),
    "</style><script type=\"module\">",
    include_str!("page/page.js"),
    "</script>",
);

const PAGE_POLICY: &str = "default-src 'none'; script-src 'unsafe-inline'; \
    style-src 'unsafe-inline'; connect-src 'self'; img-src data:; frame-ancestors 'none'";

#[derive(Clone)]
pub struct Shared {
    pub components: Arc<Components>,
    pub history: Arc<History>,
    pub reloads: mpsc::Sender<ReloadRequest>,
}

#[derive(Clone, Copy)]
pub struct OnLoopback(pub bool);

pub fn router(shared: Shared) -> Router {
    Router::new()
        .route(
            "/",
            get(([(header::CONTENT_SECURITY_POLICY, PAGE_POLICY)], Html(PAGE))),
        )
        .route("/healthz", get("ok\n"))
        .route("/readyz", get(ready))
        .route("/metrics", get(metrics))
        .route("/api/status", get(status))
        .route("/api/history", get(history))
        .route("/api/reload", post(reload))
        .with_state(shared)
}

async fn ready(State(Shared { components, .. }): State<Shared>) -> (StatusCode, String) {
    match components.unready(&components.topology.status()) {
        None => (StatusCode::OK, "ready\n".into()),
        Some(reason) => (StatusCode::SERVICE_UNAVAILABLE, format!("{reason}\n")),
    }
}

async fn metrics(State(Shared { components, .. }): State<Shared>) -> impl IntoResponse {
    let text = prometheus::render(&components.status(), &components.metrics);
    (
        [(
            header::CONTENT_TYPE,
            "text/plain; version=0.0.4; charset=utf-8",
        )],
        text,
    )
}

async fn status(
    State(Shared { components, .. }): State<Shared>,
    Extension(OnLoopback(on_loopback)): Extension<OnLoopback>,
    headers: HeaderMap,
) -> Response {
    let settings = components.live.borrow().clone();
    let caller = Caller {
        headers: &headers,
        on_loopback,
        token: settings.admin.token.as_ref(),
    };
    let mut status = components.status();
    if !caller.may_see_data() {
        status.hide_data();
    }
    Json(status).into_response()
}

#[derive(Deserialize)]
struct Since {
    #[serde(default)]
    after: f64,
}

async fn history(State(shared): State<Shared>, Query(since): Query<Since>) -> Response {
    Json(shared.history.after(since.after)).into_response()
}

async fn reload(
    State(shared): State<Shared>,
    Extension(OnLoopback(on_loopback)): Extension<OnLoopback>,
    headers: HeaderMap,
) -> Result<Response, (StatusCode, &'static str)> {
    let settings = shared.components.live.borrow().clone();
    Caller {
        headers: &headers,
        on_loopback,
        token: settings.admin.token.as_ref(),
    }
    .may_change()?;
    let stopping = (StatusCode::SERVICE_UNAVAILABLE, "shutting down\n");
    let (request, outcome) = oneshot::channel();
    shared.reloads.send(request).await.map_err(|_| stopping)?;
    let outcome = outcome.await.map_err(|_| stopping)?;
    let code = match outcome.error {
        Some(_) => StatusCode::UNPROCESSABLE_ENTITY,
        None => StatusCode::OK,
    };
    Ok((code, Json(outcome)).into_response())
}

//! The admin HTTP listener.

mod exposition;
mod guard;
mod prometheus;
mod routes;

use std::sync::Arc;
use std::time::Duration;

use axum::{Extension, Router};
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::sync::{Semaphore, mpsc, oneshot};

use super::ConfigStatus;
use super::history::History;
use super::status::Components;
use routes::{OnLoopback, Shared};

const MOST_CONNECTIONS: usize = 64;
/// For a request's headers, and between requests.
const IDLE: Duration = Duration::from_secs(10);
/// Ends a connection whose peer does not read.
const LONGEST_CONNECTION: Duration = Duration::from_secs(600);

/// Asks for a reload, and is answered with its outcome.
pub type ReloadRequest = oneshot::Sender<ConfigStatus>;

pub struct AdminServer {
    router: Router,
    connections: Arc<Semaphore>,
}

impl AdminServer {
    pub fn start(components: Arc<Components>, reloads: mpsc::Sender<ReloadRequest>) -> AdminServer {
        let history = Arc::new(History::default());
        tokio::spawn(history.clone().record(components.clone()));
        AdminServer {
            router: routes::router(Shared {
                components,
                history,
                reloads,
            }),
            connections: Arc::new(Semaphore::new(MOST_CONNECTIONS)),
        }
    }

    pub fn adopt(&self, stream: std::net::TcpStream, on_loopback: bool) {
        let permit = self.connections.clone().try_acquire_owned();
        let (Ok(permit), Ok(stream)) = (permit, tokio::net::TcpStream::from_std(stream)) else {
            return;
        };
        let router = self
            .router
            .clone()
            .layer(Extension(OnLoopback(on_loopback)));
        tokio::spawn(async move {
            let mut connection = std::pin::pin!(
                http1::Builder::new()
                    .timer(TokioTimer::new())
                    .header_read_timeout(IDLE)
                    .half_close(true)
                    .serve_connection(TokioIo::new(stream), TowerToHyperService::new(router))
            );
            if tokio::time::timeout(LONGEST_CONNECTION, &mut connection)
                .await
                .is_err()
            {
                connection.as_mut().graceful_shutdown();
                let _ = tokio::time::timeout(IDLE, connection).await;
            }
            drop(permit);
        });
    }
}

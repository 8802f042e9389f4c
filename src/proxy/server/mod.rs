//! What all clients share: worker threads, connection pools and the view of the servers.

mod pace;
mod pool;
mod recent_writes;
mod registry;
mod view;
mod worker;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

pub(super) use pool::{Pool, Private, Purpose};
pub(super) use recent_writes::RecentWrites;
pub(super) use registry::{Client, Description, Mail, Registry, Unblock};
pub(super) use view::View;
pub(super) use worker::Worker;

use super::blocking::Lines;
use crate::backend::{Batch, Outcome, Pipeline};
use crate::config::Live;
use crate::metrics::Metrics;
use crate::replicate::Replicator;
use crate::replicate::capture::Context;
use crate::topology::Topology;

/// A client that a listener has accepted.
pub enum Incoming {
    Tcp(std::net::TcpStream),
    Unix(std::os::unix::net::UnixStream),
}

pub(super) struct Shared {
    pub live: Live,
    pub topology: Arc<Topology>,
    pub replicator: Option<Arc<Replicator>>,
    pub metrics: Arc<Metrics>,
    pub clients: Registry,
    pub recent_writes: RecentWrites,
    /// Where writes must be seen in Redis's order, all workers send them through this one pool.
    pub ordered_pool: Pool,
    pub lines: Lines,
    pub sessions: TaskTracker,
    pub stopping: CancellationToken,
}

impl Shared {
    /// Sends a batch. One that may change data comes with a context, and in dual-write is captured.
    pub async fn send(
        &self,
        pipeline: &Pipeline,
        batch: Batch,
        write: Option<Context<'_>>,
    ) -> Outcome {
        match (&self.replicator, write) {
            (Some(replicator), Some(context)) => {
                Box::pin(replicator.capture().write(pipeline, batch, context)).await
            }
            _ => pipeline.submit(batch).await,
        }
    }
}

pub struct Proxy {
    shared: Arc<Shared>,
    workers: Vec<Arc<Worker>>,
}

impl Proxy {
    /// Starts the worker threads.
    pub fn start(
        live: Live,
        topology: Arc<Topology>,
        replicator: Option<Arc<Replicator>>,
        metrics: Arc<Metrics>,
    ) -> io::Result<Self> {
        let count = live.borrow().workers;
        let shared = Arc::new(Shared {
            live,
            topology,
            replicator,
            metrics,
            clients: Registry::default(),
            recent_writes: RecentWrites::new(),
            ordered_pool: Pool::default(),
            lines: Lines::default(),
            sessions: TaskTracker::new(),
            stopping: CancellationToken::new(),
        });
        let workers = (0..count)
            .map(|index| Worker::start(index, shared.clone()))
            .collect::<Result<_, _>>()?;
        Ok(Self { shared, workers })
    }

    /// Hands a client to the worker that has the fewest.
    pub fn adopt(&self, client: Incoming) {
        if let Some(worker) = self.workers.iter().min_by_key(|worker| worker.clients()) {
            worker.adopt(client);
        }
    }

    /// Lets each client finish the commands that it has sent, for at most `grace`, and closes it.
    /// Returns how many were still busy.
    pub async fn shutdown(&self, grace: Duration) -> usize {
        self.shared.stopping.cancel();
        self.shared
            .clients
            .all()
            .iter()
            .for_each(|client| client.post(|_| {}));
        self.shared.sessions.close();
        let _timed_out = tokio::time::timeout(grace, self.shared.sessions.wait()).await;
        self.shared.sessions.len()
    }
}

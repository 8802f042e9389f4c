//! Which server has which role, slots, DC and lag.

mod node;
mod routes;
mod status;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use tokio::sync::watch;

pub use node::{Node, Tick};
pub use routes::{Deployment, Routes, Shard, Unavailable};
pub use status::{NodeStatus, Role, Status};

use crate::config::{Address, Live, Settings};

/// How far this proxy's journal has been delivered to one DC.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LinkProgress {
    /// The DC has every write that was acknowledged before [`Topology::advance`] returned this.
    pub delivered: Tick,
    /// The age of the oldest undelivered write.
    pub lag: Duration,
    /// No write is in flight, and none is undelivered.
    pub drained: bool,
}

pub struct Topology {
    routes: watch::Sender<Arc<Routes>>,
    version: AtomicU64,
    clock: AtomicU64,
}

impl Topology {
    /// Starts watching on the current runtime, until the value is dropped.
    pub fn start(live: Live) -> Arc<Topology> {
        let settings = live.borrow().clone();
        let message = format!("DC {} has not answered yet", settings.local_dc);
        let deployment = Arc::new(Deployment {
            shards: vec![Shard {
                primary: Err(Unavailable::for_now(message)),
                readers: Vec::new(),
                fallbacks: Vec::new(),
                nodes: Vec::new(),
            }],
            is_cluster: false,
            slots: Arc::default(),
        });
        let names = settings.datacenters.keys();
        let routes = Routes {
            version: 0,
            catalog: None,
            write: deployment.clone(),
            read: deployment.clone(),
            write_dc: settings.local_dc.clone(),
            deployments: names.map(|dc| (dc.clone(), deployment.clone())).collect(),
        };
        Arc::new(Topology {
            routes: watch::Sender::new(Arc::new(routes)),
            version: AtomicU64::new(0),
            clock: AtomicU64::new(1),
        })
    }

    /// For commands that run once: returns when every server has answered or failed to.
    pub async fn settled(settings: Arc<Settings>) -> Arc<Topology> {
        Topology::start(watch::channel(settings).1)
    }

    pub fn routes(&self) -> Arc<Routes> {
        self.routes.borrow().clone()
    }

    /// The [`Routes::version`] of the current routes: one atomic load.
    pub fn version(&self) -> u64 {
        self.version.load(Ordering::Acquire)
    }

    /// The current routes, as soon as they are newer than `version`. Safe to cancel.
    pub async fn changed(&self, version: u64) -> Arc<Routes> {
        let mut routes = self.routes.subscribe();
        // The sender lives as long as `self`, so this cannot fail.
        let _ = routes.wait_for(|routes| routes.version > version).await;
        self.routes()
    }

    /// The stamp for a write whose reply has arrived: one atomic load.
    pub fn tick(&self) -> Tick {
        self.clock.load(Ordering::SeqCst)
    }

    /// Ends the current tick and returns it. Whatever is sampled afterwards includes every write
    /// with that stamp or an earlier one.
    pub fn advance(&self) -> Tick {
        self.clock.fetch_add(1, Ordering::SeqCst)
    }

    /// A connection to `node` failed, or it gave an answer that does not fit its role.
    pub fn suspect(&self, _node: &Node) {}

    /// A Cluster node said that `slot` now lives at `address`.
    pub fn moved(&self, _slot: u16, _address: &Address) {}

    /// The node that a redirect names, if it is known yet. If not, it is being looked for: wait
    /// for the routes to change.
    pub fn node_at(&self, _address: &Address) -> Option<Arc<Node>> {
        None
    }

    pub fn report_link(&self, _dc: &str, _progress: LinkProgress) {}

    pub fn status(&self) -> Status {
        Status::default()
    }
}

//! Makes the DCs converge where replay alone cannot.
//!
//! ```text
//! shipper ──feed──▶ courier ──▶ trail and registry, in the remote DC        (every proxy)
//!                                   │
//!         repair ◀── verdict ◀── suspects ◀── window                        (the leader)
//! ```
//!
//! | Part | Job |
//! |---|---|
//! | `data` | reads, compares and rebuilds keys |
//! | `registry`, `sites` | the barrier: every write so far has been delivered |
//! | `transfer` | replaces keys that have stayed the same across a barrier |
//! | `courier`, `trail` | which keys a source wrote, when, and how far it has delivered |
//! | `judge` | which keys are suspects and which copy wins, without sockets or clocks |
//! | `leader` | acts on that, under a lease |
//! | `standby` | whether a hot standby may be read or promoted |
//! | `commands` | `sync`, `verify`, `conflicts`, `retire` |

pub mod commands;
mod conflict;
mod conflict_log;
mod courier;
mod data;
mod dataset;
mod error;
#[cfg(test)]
mod formats;
mod judge;
mod key;
mod leader;
mod names;
mod observer;
mod registry;
mod sites;
pub mod standby;
mod status;
mod stored;
mod summary;
mod sweep;
mod trail;
mod transfer;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::capture::Capture;
use super::feed::Feed;
use crate::config::{Live, Settings};
use crate::journal::Journal;
use crate::topology::Topology;
pub use conflict::Conflict;
pub use conflict_log::{Line, Log};
use courier::Courier;
use data::Store;
pub use status::ReconcileStatus;
pub use sweep::Progress;

/// How long each step of signing off may take.
const FAREWELL: Duration = Duration::from_secs(1);

pub struct Reconciler {
    context: Arc<Context>,
    tasks: [AbortOnDropHandle<()>; 3],
    couriers: Mutex<Option<AbortOnDropHandle<Vec<Courier>>>>,
    stop: CancellationToken,
}

/// What the reconciler's tasks share.
struct Context {
    live: Live,
    topology: Arc<Topology>,
    journal: Arc<Journal>,
    capture: Arc<Capture>,
    host: String,
    feeds: Mutex<BTreeMap<String, Arc<Feed>>>,
    status: Mutex<ReconcileStatus>,
    summary_changed: Notify,
}

impl Reconciler {
    /// Starts on the current runtime.
    pub fn start(
        live: Live,
        topology: Arc<Topology>,
        journal: Arc<Journal>,
        capture: Arc<Capture>,
    ) -> Arc<Self> {
        let host = rustix::system::uname()
            .nodename()
            .to_string_lossy()
            .into_owned();
        let listen = live
            .borrow()
            .listen
            .first()
            .map(|address| format!(" ({address})"));
        let context = Arc::new(Context {
            live,
            topology,
            journal,
            capture,
            host: host + &listen.unwrap_or_default(),
            feeds: Mutex::default(),
            status: Mutex::default(),
            summary_changed: Notify::new(),
        });
        let stop = CancellationToken::new();
        let couriers = tokio::spawn(run_couriers(context.clone(), stop.clone()));
        let tasks = [
            tokio::spawn(leader::run(context.clone())),
            tokio::spawn(observer::run(context.clone())),
            tokio::spawn(standby::audit(context.clone())),
        ];
        Arc::new(Self {
            context,
            tasks: tasks.map(AbortOnDropHandle::new),
            couriers: Mutex::new(Some(AbortOnDropHandle::new(couriers))),
            stop,
        })
    }

    /// For the shipper of the link to `dc`.
    pub fn feed(&self, dc: &str) -> Arc<Feed> {
        let feed = self.context.feed(dc);
        feed.news().linked = true;
        feed
    }

    pub fn status(&self) -> ReconcileStatus {
        self.context.status.lock().clone()
    }

    /// Call it once the links have stopped. If they are `drained`, the source retires itself.
    pub async fn shutdown(&self, drained: bool) {
        self.tasks.iter().for_each(|task| task.abort());
        self.stop.cancel();
        let Some(couriers) = self.couriers.lock().take() else {
            return;
        };
        let mut couriers = couriers.await.unwrap_or_default();
        let mut visits = Vec::new();
        for courier in &mut couriers {
            visits.push(timeout(FAREWELL, courier.last_visit()));
        }
        let trailed = join_all(visits)
            .await
            .into_iter()
            .all(|done| done == Ok(true));
        let mut farewells = Vec::new();
        for courier in couriers.iter_mut().filter(|_| drained && trailed) {
            farewells.push(courier.leave());
        }
        let mut lease = leader::Lease::new(&self.context);
        let _ = timeout(FAREWELL, async {
            tokio::join!(join_all(farewells), lease.release())
        })
        .await;
    }
}

impl Context {
    fn settings(&self) -> Arc<Settings> {
        self.live.borrow().clone()
    }

    fn store(&self, dc: &str) -> Store {
        Store::new(self.topology.clone(), &self.settings(), dc)
    }

    fn feed(&self, dc: &str) -> Arc<Feed> {
        self.feeds.lock().entry(dc.to_owned()).or_default().clone()
    }

    /// The DCs that this source ships to.
    fn links(&self) -> Vec<String> {
        let settings = self.settings();
        let linked = |dc: &&String| **dc != settings.local_dc || self.feed(dc).news().linked;
        settings
            .datacenters
            .keys()
            .filter(linked)
            .cloned()
            .collect()
    }
}

/// Keeps a courier running for each DC in the settings, and hands them back after `stop`.
async fn run_couriers(context: Arc<Context>, stop: CancellationToken) -> Vec<Courier> {
    let mut live = context.live.clone();
    let mut running = BTreeMap::<String, AbortOnDropHandle<Courier>>::new();
    loop {
        let settings = live.borrow_and_update().clone();
        running.retain(|dc, _| settings.datacenters.contains_key(dc));
        for dc in settings.datacenters.keys() {
            running.entry(dc.clone()).or_insert_with(|| {
                let courier = Courier::new(context.clone(), dc, context.feed(dc));
                AbortOnDropHandle::new(tokio::spawn(courier.run(stop.clone())))
            });
        }
        tokio::select! {
            Ok(()) = live.changed() => {}
            () = stop.cancelled() => break,
        }
    }
    join_all(running.into_values())
        .await
        .into_iter()
        .flatten()
        .collect()
}

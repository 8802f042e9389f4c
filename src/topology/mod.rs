//! Which server has which role, slots, DC and lag.
//!
//! ```text
//! probe ── observation ──▶ state ── decide ──▶ routes, status
//!   ▲                                  │
//!   └───────────── orders ─────────────┘
//! ```
//!
//! Each node has a `probe` task, and only that and its `inquiry` touch sockets. Every answer leads
//! to a new decision: `election` finds each shard's primary, `authority` and `steering` the DC that
//! takes the writes, and `readers` the copies that serve reads.
//!
//! Read-your-writes runs on a logical clock. The proxy stamps a key with [`Topology::tick`] once
//! its write has run. A probe ends the tick *before* it asks a master for its offset, so a replica
//! that has reached that offset has every write with that stamp: see [`Node::caught_up`].

mod authority;
mod cluster;
mod data_loss;
mod decision;
mod describe;
mod drain;
mod election;
mod group;
mod history;
mod inquiry;
pub mod markers;
mod member;
mod node;
mod orders;
mod placement;
mod probe;
mod readers;
mod redirect;
pub mod report;
mod routes;
pub mod sentinel;
mod state;
mod status;
mod steering;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::watch;

use decision::{Decision, decide};
use member::{Member, Observation};
pub use node::{Node, Tick};
use orders::Orders;
pub use placement::Verdict;
pub use redirect::Redirect;
pub use routes::{Deployment, Routes, Shard, Unavailable};
use state::{Audit, KnownCatalog, State};
pub use status::{NodeStatus, Role, Status};

use crate::backend::Patience;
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
    /// Names this proxy to `twinspan switchover`. A command that runs once has none, and neither
    /// writes markers nor logs.
    proxy_id: Option<u64>,
    /// Never held across an await.
    inner: Mutex<Inner>,
}

struct Inner {
    state: State,
    decision: Decision,
}

impl Topology {
    /// Starts watching on the current runtime, until the value is dropped.
    pub fn start(mut live: Live) -> Arc<Topology> {
        let settings = live.borrow_and_update().clone();
        let topology = Topology::launch(settings, Some(fastrand::u64(..)));
        let weak = Arc::downgrade(&topology);
        tokio::spawn(async move {
            while live.changed().await.is_ok()
                && let Some(topology) = weak.upgrade()
            {
                let settings = live.borrow_and_update().clone();
                let mut inner = topology.inner.lock();
                inner.state.configure(settings, Instant::now());
                topology.redecide(&mut inner);
                state::wake(inner.state.members());
            }
        });
        topology
    }

    /// For commands that run once: returns when every server has answered or failed to, and goes
    /// on watching.
    pub async fn settled(settings: Arc<Settings>) -> Arc<Topology> {
        let topology = Topology::launch(settings, None);
        while !topology.is_settled() {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
        topology
    }

    fn is_settled(&self) -> bool {
        let Inner { state, decision } = &*self.inner.lock();
        !state.members().any(Member::is_unasked) && decision.has_read_markers
    }

    fn launch(settings: Arc<Settings>, proxy_id: Option<u64>) -> Arc<Topology> {
        let now = Instant::now();
        let mut state = State::new(settings, now);
        let decision = decide(&mut state, 1, now);
        let topology = Arc::new(Topology {
            routes: watch::Sender::new(Arc::new(decision.routes.clone())),
            version: AtomicU64::new(0),
            clock: AtomicU64::new(1),
            proxy_id,
            inner: Mutex::new(Inner { state, decision }),
        });
        topology.redecide(&mut topology.inner.lock());
        topology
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
    pub fn suspect(&self, node: &Node) {
        self.inner.lock().state.suspect(node, Instant::now());
    }

    /// A Cluster node said that `slot` now lives at `address`.
    pub fn moved(&self, slot: u16, address: &Address) {
        let Inner { state, decision } = &mut *self.inner.lock();
        let target = state.server_at(address).map(|member| &member.node);
        let mut deployments = decision.routes.deployments.values();
        let known = deployments.any(|deployment| {
            target.is_some() && deployment.shard_of(slot).primary.as_ref().ok() == target
        });
        if !known {
            state.doubt_slots(address, Instant::now());
        }
    }

    /// Takes in a redirect from `from`, and returns the node that it means, if that is known yet.
    /// If not, it is being looked for: try again shortly.
    pub fn redirected(&self, redirect: &Redirect, from: &Node) -> Option<Arc<Node>> {
        let target = self.inner.lock().state.target_of(redirect, from);
        match (target.is_some(), redirect.is_lasting, redirect.address()) {
            (true, false, _) => {}
            (true, true, Some(address)) => self.moved(redirect.slot, &address),
            // Without a host, even a known target is only a guess.
            _ => (self.inner.lock().state).doubt_slots(from.address(), Instant::now()),
        }
        target
    }

    pub fn report_link(&self, dc: &str, progress: LinkProgress) {
        self.inner.lock().state.links.insert(dc.into(), progress);
    }

    /// Whether a master in the local DC has restarted or taken over since the last audit.
    pub fn awaits_audit(&self) -> bool {
        let state = &self.inner.lock().state;
        let servers = state.groups[&state.settings.local_dc].servers.values();
        let mut masters = servers.filter(|server| server.is_master());
        masters.any(|master| !state.audit.is_some_and(|audit| audit.covers(master)))
    }

    /// Whether the local DC had the write DC's data, in a check that started at `began_at`. A
    /// standby is read only while this holds.
    pub fn report_audit(&self, complete: bool, began_at: Instant) {
        self.inner.lock().state.audit = Some(Audit { complete, began_at });
    }

    pub fn status(&self) -> Status {
        self.inner.lock().decision.status.clone()
    }

    /// For each DC of a `split` deployment that spans several: would it outlive that DC?
    pub fn placement(&self) -> Vec<Verdict> {
        placement::judge(&self.inner.lock().state, Instant::now())
    }

    /// The sentinels that answer, and the name under which they know the master.
    pub fn sentinels(&self) -> Vec<(Arc<Node>, String)> {
        let state = &self.inner.lock().state;
        let groups = state.groups.values();
        let named = groups.filter_map(|group| Some((group, group.master_name()?)));
        named
            .flat_map(|(group, name)| {
                let up = group.sentinels.values().filter(|sentinel| sentinel.is_up());
                up.map(move |sentinel| (sentinel.node.clone(), name.to_string()))
            })
            .collect()
    }

    /// Records that `dc` has its data again, so that proxies which fell back may return to it.
    pub async fn mark_intact(&self, dc: &str) -> anyhow::Result<()> {
        let settings = self.inner.lock().state.settings.clone();
        if !authority::has_fallback(&settings) {
            return Ok(());
        }
        let keeper = self.routes().keeper(dc)?;
        let mut connection = keeper.connect(patience(&settings)).await?;
        let key = markers::intact_key(dc);
        connection.call(&["SET", &key, markers::VERSION]).await?;
        Ok(())
    }

    /// A probe's next orders, and the tick that its answer will vouch for.
    fn orders(&self, node: &Node) -> Option<(Orders, Tick)> {
        let Inner { state, decision } = &*self.inner.lock();
        let orders = orders::orders(state, decision, node, self.proxy_id, Instant::now())?;
        let tick = orders.delivered.unwrap_or_else(|| self.advance());
        Some((orders, tick))
    }

    /// Takes in a probe's answer, and returns how long until the next.
    fn observe(
        self: &Arc<Self>,
        node: &Node,
        observation: Observation,
        catalog: Option<KnownCatalog>,
    ) -> Duration {
        let mut inner = self.inner.lock();
        inner.state.observe(node, observation);
        if let Some(catalog) = catalog {
            inner.state.learn_catalog(catalog);
        }
        self.redecide(&mut inner);
        orders::interval(&inner.state, &inner.decision, node)
    }

    fn redecide(self: &Arc<Self>, inner: &mut Inner) {
        let Inner { state, decision } = inner;
        let fresh = decide(state, self.tick(), Instant::now());
        let previous = std::mem::replace(decision, fresh);

        // Before the routes: a demoted primary must stop vouching before its successor is written.
        for member in state.members() {
            let standing = decision.standings.get(&member.node.id);
            (member.node).set_caught_up(standing.map_or(0, |standing| standing.caught_up));
        }
        if !state.unwatched.is_empty() || !decision.routes.same_as(&previous.routes) {
            let version = self.version() + 1;
            self.routes.send_replace(Arc::new(Routes {
                version,
                ..decision.routes.clone()
            }));
            self.version.store(version, Ordering::Release);
        }
        if decision.course != previous.course || decision.keepers != previous.keepers {
            state::wake(state.members().filter(|member| member.is_up()));
        }
        for node in std::mem::take(&mut state.unwatched) {
            let is_sentinel = |(_, group, _): (_, &group::Group, _)| group.is_sentinel(&node);
            if state.find(&node).is_some_and(is_sentinel) {
                let listener = probe::listen_to_sentinel(node.clone(), patience(&state.settings));
                tokio::spawn(listener);
            }
            tokio::spawn(probe::watch(Arc::downgrade(self), node));
        }
        if self.proxy_id.is_some() {
            describe::log_changes(&previous.status, &decision.status);
        }
    }
}

impl Drop for Topology {
    fn drop(&mut self) {
        let groups = self.inner.get_mut().state.groups.values();
        groups.for_each(group::Group::retire);
    }
}

/// How long a server may take over a probe, or a command that is as quick.
pub fn patience(settings: &Settings) -> Patience {
    Patience {
        connect: settings.timeouts.connect,
        silence: settings.timeouts.probe,
    }
}

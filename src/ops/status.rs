//! One snapshot of the whole process, for `/api/status`, `/metrics` and `twinspan status`.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use super::ConfigStatus;
use crate::config::{Live, Mode};
use crate::metrics::{ClientCounts, Metrics};
use crate::replicate::{ReplicationStatus, Replicator};
use crate::topology::{self, Topology};

const HIDDEN: &str = "(needs admin.token)";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    pub version: String,
    pub pid: u32,
    pub uptime_seconds: u64,
    pub mode: Mode,
    pub local_dc: String,
    pub primary_dc: Option<String>,
    pub datacenters: Vec<String>,
    /// Why `/readyz` fails, if it does.
    pub unready: Option<String>,
    pub ready: bool,
    /// Those of every component, in one list.
    pub problems: Vec<String>,
    pub config: ConfigStatus,
    pub clients: ClientCounts,
    pub topology: topology::Status,
    /// Only in dual-write.
    pub replication: Option<ReplicationStatus>,
}

impl Status {
    /// Blanks users' keys and values.
    pub fn hide_data(&mut self) {
        let replication = self.replication.iter_mut();
        for conflict in replication.flat_map(|status| &mut status.reconcile.recent_conflicts) {
            conflict.key = HIDDEN.into();
            conflict.losing_value = HIDDEN.into();
        }
    }
}

/// The parts of the running process.
pub struct Components {
    pub live: Live,
    pub config: watch::Receiver<ConfigStatus>,
    pub metrics: Arc<Metrics>,
    pub topology: Arc<Topology>,
    pub replicator: Option<Arc<Replicator>>,
    pub started: Instant,
    pub stopping: AtomicBool,
    pub capture_has_begun: AtomicBool,
}

impl Components {
    pub fn status(&self) -> Status {
        let settings = self.live.borrow().clone();
        let config = self.config.borrow().clone();
        let mut topology = self.topology.status();
        topology.nodes.sort_by(|one, other| one.dc.cmp(&other.dc));
        let unready = self.unready(&topology);
        let mut problems: Vec<String> = config.problems().collect();
        problems.extend_from_slice(&topology.problems);
        let replication = self
            .replicator
            .as_ref()
            .map(|replicator| replicator.status());
        problems.extend(
            replication
                .iter()
                .flat_map(|status| status.problems.clone()),
        );
        Status {
            version: env!("CARGO_PKG_VERSION").into(),
            pid: std::process::id(),
            uptime_seconds: self.started.elapsed().as_secs(),
            mode: settings.mode,
            local_dc: settings.local_dc.clone(),
            primary_dc: settings.primary_dc.clone(),
            datacenters: settings.datacenters.keys().cloned().collect(),
            ready: unready.is_none(),
            unready: unready.map(String::from),
            problems,
            config,
            clients: self.metrics.clients.counts(),
            topology,
            replication,
        }
    }

    /// Being able to read is enough. A load balancer that dropped every proxy because the primary
    /// DC is down would take the local reads down with it.
    pub fn unready(&self, topology: &topology::Status) -> Option<&'static str> {
        if self.stopping.load(Ordering::Relaxed) {
            Some("shutting down")
        } else if !topology.readable {
            Some("no server to read from")
        } else if topology.writable && !self.capture_has_begun() {
            Some("capture has not begun")
        } else {
            None
        }
    }

    /// Once true it stays so: a change of the capturing proxy must not make all proxies unready.
    fn capture_has_begun(&self) -> bool {
        let now = self
            .replicator
            .as_ref()
            .is_none_or(|replicator| replicator.capture().is_ready());
        self.capture_has_begun.fetch_or(now, Ordering::Relaxed) || now
    }
}

//! Paces the attempts at commands that have not run.

use std::time::{Duration, Instant};

use crate::proxy::server::View;
use crate::topology::Topology;

/// Redirects and a change of server need no pause, and happen whatever `failover_wait` is.
const FREE_RETRIES: u32 = 2;
const LONGEST_PAUSE: Duration = Duration::from_millis(50);

#[derive(Default)]
pub struct Retry {
    count: u32,
    since: Option<Instant>,
}

impl Retry {
    pub fn has_retried(&self) -> bool {
        self.count > 0
    }

    /// Waits until another attempt is worth making. False if it is time to give up.
    pub async fn pause(&mut self, topology: &Topology, view: &View) -> bool {
        let waited = self.since.get_or_insert_with(Instant::now).elapsed();
        let timeouts = &view.settings.timeouts;
        self.count += 1;
        if self.count == 1 || (self.count <= FREE_RETRIES && waited < timeouts.request) {
            return true;
        }
        if waited >= timeouts.failover_wait {
            return false;
        }
        let pause =
            Duration::from_millis(1 << (self.count - FREE_RETRIES).min(8)).min(LONGEST_PAUSE);
        let _no_news = tokio::time::timeout(pause, topology.changed(view.routes.version)).await;
        true
    }
}

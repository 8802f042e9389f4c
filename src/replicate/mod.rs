//! Dual-write: captures writes in a journal, ships them, and reconciles the DCs.
//!
//! ```text
//! capture ──▶ record ──▶ journal ──▶ ship (one link for each DC) ──▶ remote Redis
//!                           └──────▶ reconcile ◀── doubts ──┘
//! ```

pub mod capture;
pub mod clock;
mod feed;
mod incidents;
mod links;
pub mod own_keys;
pub mod reconcile;
pub mod record;
pub mod ship;
mod status;
mod varint;

use std::sync::Arc;
use std::time::Duration;

use tokio_util::task::AbortOnDropHandle;

use crate::config::{self, Live, Settings};
use crate::journal::{self, Journal, OpenError, Recovery};
use crate::topology::Topology;
use capture::Capture;
use incidents::Incidents;
use links::Links;
use reconcile::Reconciler;
use record::{Header, Record, RecordBuilder};
pub use ship::LinkStatus;
pub use status::{JournalStatus, ReplicationStatus};

pub struct Replicator {
    journal: Arc<Journal>,
    capture: Arc<Capture>,
    links: Arc<Links>,
    reconciler: Arc<Reconciler>,
    follower: AbortOnDropHandle<()>,
    /// What recovery found.
    incidents: Incidents,
}

impl Replicator {
    /// Opens the journal and starts everything on the current runtime.
    pub fn start(live: Live, topology: Arc<Topology>) -> Result<Arc<Self>, OpenError> {
        let settings = live.borrow().clone();
        let dir = &settings.dual_write.journal.dir;
        let (journal, recovery) = Journal::open(dir, journal_options(&settings))?;
        let journal = Arc::new(journal);
        tracing::info!(source = %journal.source(), dir = %dir.display(), "opened the journal");
        let incidents = recover(&journal, recovery, &settings);

        let capture = Capture::start(live.clone(), topology.clone(), journal.clone());
        let reconciler = Reconciler::start(
            live.clone(),
            topology.clone(),
            journal.clone(),
            capture.clone(),
        );
        let feeds = Box::new({
            let reconciler = reconciler.clone();
            move |dc: &str| reconciler.feed(dc)
        });
        let links = Arc::new(Links::new(
            journal.clone(),
            capture.clone(),
            topology,
            live,
            feeds,
        ));
        Ok(Arc::new(Self {
            journal,
            capture,
            follower: AbortOnDropHandle::new(tokio::spawn(links.clone().run())),
            links,
            reconciler,
            incidents,
        }))
    }

    pub fn capture(&self) -> &Capture {
        &self.capture
    }

    pub fn status(&self) -> ReplicationStatus {
        let capture = self.capture.status();
        let reconcile = self.reconciler.status();
        let refusal = self.journal.refusal();
        let mut problems = self.incidents.recent();
        problems.extend(
            refusal
                .iter()
                .map(|why| format!("writes are refused: {why}")),
        );
        problems.extend(self.links.problems());
        problems.extend(capture.problems.iter().chain(&reconcile.problems).cloned());
        ReplicationStatus {
            source: self.journal.source().to_string(),
            journal: JournalStatus {
                dir: self.journal.dir().to_owned(),
                size_bytes: self.journal.size(),
                max_size_bytes: self.journal.options().max_size,
                refusing: refusal.is_some(),
            },
            links: self.links.status(),
            capture,
            reconcile,
            problems,
        }
    }

    /// Ships the backlog for up to `grace`, syncs the journal, and says what each DC still lacks.
    pub async fn shutdown(&self, grace: Duration) -> Vec<LinkStatus> {
        let draining = async {
            self.capture.shutdown().await;
            while !self.links.are_drained() {
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
        };
        let drained = tokio::time::timeout(grace, draining).await.is_ok();
        self.follower.abort();
        self.links.stop();
        let owes_nothing = drained && !self.links.owes_a_removed_dc();
        self.reconciler.shutdown(owes_nothing).await;
        self.journal.close();
        self.links.status()
    }
}

/// Turns what the last process left in doubt into records, which take it to the reconciler.
fn recover(journal: &Journal, recovery: Recovery, settings: &Settings) -> Incidents {
    let mut incidents = Incidents::default();
    if let Some(loss) = recovery.loss {
        let origin = settings.primary_dc.as_ref().unwrap_or(&settings.local_dc);
        let mut record = RecordBuilder::new(Header::now(origin));
        record.resync(&loss);
        journal.append(record.bytes(), record.items());
        incidents.add(loss);
    }
    let mut in_doubt = 0;
    for (note, payload) in recovery.open_notes {
        let items = Record::parse(&payload).map_or(0, |record| record.items().count());
        journal.resolve(note, &payload, items as u32);
        in_doubt += items;
    }
    if in_doubt > 0 {
        tracing::warn!(
            "{in_doubt} keys were being written when the last process ended, and will be compared"
        );
    }
    // The journal reports its own failures, and tries again.
    let _ = journal.flush();
    links::add_cursors(journal, settings);
    // From here on, a power cut must be recognised as one.
    journal.save_cursors();
    incidents
}

fn journal_options(settings: &Settings) -> journal::Options {
    let wanted = &settings.dual_write.journal;
    journal::Options {
        max_size: wanted.max_size,
        retain: wanted.retain,
        fsync: match wanted.fsync {
            config::Fsync::Always => journal::Fsync::Always,
            config::Fsync::Every(period) => journal::Fsync::Every(period),
        },
        on_full: match wanted.on_full {
            config::OnFull::Reject => journal::OnFull::Refuse,
            config::OnFull::Resync => journal::OnFull::Drop,
        },
    }
}

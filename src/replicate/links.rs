//! Keeps one link running for each DC that is owed writes, as the settings change.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio_util::task::AbortOnDropHandle;

use super::capture::Capture;
use super::feed::Feed;
use super::ship::{Link, LinkStatus};
use crate::config::{CaptureMode, Live, Settings};
use crate::journal::{Journal, Position};
use crate::topology::Topology;

/// How often the topology hears of progress. A switchover's pause includes two of these.
const REPORT_EVERY: Duration = Duration::from_millis(50);

/// Gives the reconciler's feed for a DC.
pub type Feeds = Box<dyn Fn(&str) -> Arc<Feed> + Send + Sync>;

pub struct Links {
    journal: Arc<Journal>,
    capture: Arc<Capture>,
    topology: Arc<Topology>,
    live: Live,
    feeds: Feeds,
    running: Mutex<BTreeMap<String, Running>>,
}

struct Running {
    link: Arc<Link>,
    task: AbortOnDropHandle<()>,
    /// Where the journal ended when the DC left the settings. The link stays until it gets there.
    removed_at: Option<Position>,
}

/// Gives each DC that needs one a cursor, and saves those that are new.
pub fn add_cursors(journal: &Journal, settings: &Settings) {
    let known = journal.cursors();
    // Writes run elsewhere, and so must be brought here, only in these two cases.
    let local_needs_link = settings.primary_dc.is_some() || settings.dual_write.fallback;
    for dc in settings.datacenters.keys() {
        if *dc == settings.local_dc && local_needs_link {
            journal.add_cursor(dc, journal.start());
        } else if *dc != settings.local_dc {
            // With no cursor at all they were lost, and each DC's checkpoint has to tell.
            let from = if known.is_empty() {
                journal.start()
            } else {
                journal.end()
            };
            journal.add_cursor(dc, from);
        }
    }
    if journal.cursors().len() > known.len() {
        journal.save_cursors();
    }
}

impl Links {
    pub fn new(
        journal: Arc<Journal>,
        capture: Arc<Capture>,
        topology: Arc<Topology>,
        live: Live,
        feeds: Feeds,
    ) -> Self {
        let links = Self {
            journal,
            capture,
            topology,
            live,
            feeds,
            running: Mutex::default(),
        };
        let settings = links.live.borrow().clone();
        links.follow(&settings);
        links
    }

    pub async fn run(self: Arc<Self>) {
        let mut live = self.live.clone();
        loop {
            tokio::select! {
                Ok(()) = live.changed() => {
                    let settings = live.borrow_and_update().clone();
                    self.journal.set_options(super::journal_options(&settings));
                    self.follow(&settings);
                }
                () = tokio::time::sleep(REPORT_EVERY) => {}
            }
            let settings = live.borrow().clone();
            self.look_after(&settings);
        }
    }

    fn follow(&self, settings: &Settings) {
        add_cursors(&self.journal, settings);
        let mut running = self.running.lock();
        // A name with a slash belongs to another of the journal's readers.
        for dc in self
            .journal
            .cursors()
            .into_keys()
            .filter(|name| !name.contains('/'))
        {
            let is_removed = !settings.datacenters.contains_key(&dc);
            let entry = running.entry(dc).or_insert_with_key(|dc| self.start(dc));
            entry.removed_at = is_removed.then(|| entry.removed_at.unwrap_or(self.journal.end()));
        }
    }

    fn start(&self, dc: &str) -> Running {
        let (journal, topology) = (self.journal.clone(), self.topology.clone());
        let link = Link::new(
            dc.to_owned(),
            journal,
            self.capture.clone(),
            topology,
            self.live.clone(),
            (self.feeds)(dc),
        );
        let link = Arc::new(link);
        Running {
            task: AbortOnDropHandle::new(tokio::spawn(link.clone().run())),
            link,
            removed_at: None,
        }
    }

    fn look_after(&self, settings: &Settings) {
        // A replication capture may run in another proxy, whose journal then has the writes.
        let sample = (settings.dual_write.capture == CaptureMode::Proxy)
            .then(|| (self.topology.advance(), self.journal.end()));
        self.running.lock().retain(|dc, running| {
            running.link.notice_dropped_backlog();
            if let Some((tick, end)) = sample {
                running.link.report_progress(tick, end);
            }
            match running.owed_since_removal() {
                None => return true,
                Some(0) => tracing::info!(dc, "the DC was removed, and has all its writes"),
                Some(_) if !settings.dual_write.discard_backlog.contains(dc) => return true,
                Some(writes) => tracing::warn!(dc, writes, "discarded the backlog of a removed DC"),
            }
            self.journal.remove_cursor(dc);
            false
        });
    }

    pub fn status(&self) -> Vec<LinkStatus> {
        self.running
            .lock()
            .values()
            .map(|running| running.link.status())
            .collect()
    }

    pub fn problems(&self) -> Vec<String> {
        let mut problems = Vec::new();
        for (dc, running) in self.running.lock().iter() {
            let status = running.link.status();
            if let Some(writes) = running.owed_since_removal() {
                problems.push(format!(
                    "DC {dc} was removed with a backlog of {writes} writes, which keeps the journal growing; \
                     add the DC again to deliver it, or list it in dual_write.discard_backlog"
                ));
            } else if let Some(error) = status.error {
                problems.push(format!("the link to DC {dc} is down: {error}"));
            }
            problems.extend(running.link.incidents());
        }
        problems
    }

    /// Whether every DC that is still in the settings has every write.
    pub fn are_drained(&self) -> bool {
        let end = self.journal.end();
        let has_all = |running: &Running| running.link.cursor().confirmed.items >= end.items;
        self.running
            .lock()
            .values()
            .all(|running| running.removed_at.is_some() || has_all(running))
    }

    pub fn owes_a_removed_dc(&self) -> bool {
        let owes = |running: &Running| running.owed_since_removal() > Some(0);
        self.running.lock().values().any(owes)
    }

    /// Ends all shipping. The links still answer for their status.
    pub fn stop(&self) {
        self.running
            .lock()
            .values()
            .for_each(|running| running.task.abort());
    }
}

impl Running {
    fn owed_since_removal(&self) -> Option<u64> {
        Some(
            self.removed_at?
                .items
                .saturating_sub(self.link.cursor().confirmed.items),
        )
    }
}

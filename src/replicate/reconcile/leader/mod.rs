//! The one proxy that reads every DC's trail and repairs the suspects.

mod datasets;
mod intake;
mod lease;
mod problems;
mod record;
mod round;
mod scan;
mod streams;

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, sleep, sleep_until};

use super::data::Plan;
use super::dataset::Dataset;
use super::error::Result;
use super::judge::{Suspects, Window};
use super::sites::Sites;
use super::summary::Summary;
use super::{Context, names, stored};
use crate::config::Settings;
use crate::replicate::clock::unix_ms;
use intake::Reading;
pub use lease::Lease;
use scan::Scan;
use streams::Janitor;

const IDLE_PAUSE: Duration = Duration::from_millis(250);
const DATASET_CHECK: Duration = Duration::from_secs(1);
const DATASET_REVIEW: Duration = Duration::from_secs(5);

/// How long the status tells of values that were replaced with no known cause, in milliseconds.
const MYSTERY_SHOWN: u64 = 3_600_000;

struct Leader {
    context: Arc<Context>,
    settings: Arc<Settings>,
    sites: Sites,
    window: Window,
    suspects: Suspects,
    /// For each DC.
    readings: Vec<Reading>,
    datasets: Vec<Option<Dataset>>,
    scan: Option<Scan>,
    /// The writes that are known to be lost ran before this, in microseconds since the Unix epoch.
    gaps_until: u64,
    summary: Summary,
    /// The summary as every DC has it.
    published: Vec<u8>,
    datasets_checked: Option<Instant>,
    datasets_reviewed: Instant,
    last_failure: Option<String>,
    stalled: Option<(Instant, String)>,
}

/// Competes for the lease, and leads while it has it.
pub async fn run(context: Arc<Context>) {
    let mut live = context.live.clone();
    loop {
        let settings = live.borrow_and_update().clone();
        let mut lease = Lease::new(&context);
        let term = async {
            lease.acquire().await;
            tracing::info!("this proxy now does the repairs");
            let sites = Sites::all(&context.topology, &settings);
            tokio::select! {
                () = lease.hold() => tracing::info!("this proxy no longer does the repairs"),
                () = Leader::new(context.clone(), settings.clone()).lead() => {}
                never = Janitor::new(sites, context.live.clone()).run() => match never {},
            }
        };
        let needs_restart = |new: &Arc<Settings>| {
            !new.datacenters.keys().eq(settings.datacenters.keys())
                || new.dual_write.reconcile != settings.dual_write.reconcile
                || new.dual_write.conflicts != settings.dual_write.conflicts
                || new.dual_write.fallback != settings.dual_write.fallback
                || new.timeouts != settings.timeouts
        };
        let reconfigured = async { live.wait_for(needs_restart).await.is_ok() };
        tokio::select! {
            () = term => {}
            true = reconfigured => {}
        }
    }
}

impl Leader {
    fn new(context: Arc<Context>, settings: Arc<Settings>) -> Self {
        let reconcile = &settings.dual_write.reconcile;
        let dcs = settings.datacenters.len();
        Self {
            sites: Sites::all(&context.topology, &settings),
            window: Window::new(
                reconcile.clock_skew.as_micros() as u64,
                reconcile.memory / 2,
            ),
            suspects: Suspects::new(reconcile.memory / 2),
            readings: (0..dcs).map(|_| Reading::default()).collect(),
            datasets: vec![None; dcs],
            scan: None,
            gaps_until: 0,
            summary: Summary::default(),
            published: Vec::new(),
            datasets_checked: None,
            datasets_reviewed: Instant::now(),
            last_failure: None,
            stalled: None,
            context,
            settings,
        }
    }

    async fn lead(mut self) {
        while let Err(error) = self.take_over().await {
            tracing::debug!("cannot take over the repairs: {error}");
            sleep(IDLE_PAUSE).await;
        }
        loop {
            let start = Instant::now();
            let looked_at = match self.step().await {
                Ok(keys) => {
                    self.stalled = None;
                    keys
                }
                Err(error) => {
                    tracing::debug!("repairs are held up: {error}");
                    let since = self.stalled.take().map_or(start, |(since, _)| since);
                    self.stalled = Some((since, error.to_string()));
                    0
                }
            };
            // If this fails, so does the next step, which then says why.
            let _ = self.publish().await;
            match looked_at {
                0 => sleep(IDLE_PAUSE).await,
                keys => {
                    let due = keys as f64 / self.keys_per_second() as f64;
                    sleep_until(start + Duration::from_secs_f64(due)).await;
                }
            }
        }
    }

    async fn take_over(&mut self) -> Result<()> {
        self.summary.last_scan = unix_ms();
        for store in &mut self.sites.stores {
            let summary = Summary::read(store).await?;
            if let Some(newer) = summary.filter(|summary| summary.edition > self.summary.edition) {
                self.summary = newer;
            }
        }
        if let Some(unrecorded) = &self.summary.scan_owed {
            self.suspects
                .want_scan(unrecorded.iter().map(String::as_str));
        }
        self.load_suspects().await
    }

    /// Returns the number of keys that it looked at.
    async fn step(&mut self) -> Result<usize> {
        self.take_in().await?;
        let unmarked = self.datasets.contains(&None);
        if unmarked
            || self
                .datasets_checked
                .is_none_or(|at| at.elapsed() > DATASET_CHECK)
        {
            if !self.read_datasets().await? {
                // A DC that lost its marker has lost the summary too.
                self.published.clear();
                self.mark_datasets().await?;
            }
            self.datasets_checked = Some(Instant::now());
        }
        if self.datasets_reviewed.elapsed() > DATASET_REVIEW {
            self.datasets_reviewed = Instant::now();
            self.review_datasets().await?;
        }
        let keys = self.round().await? + self.scan_step().await?;
        self.save().await?;
        Ok(keys)
    }

    fn keys_per_second(&self) -> usize {
        self.settings.dual_write.reconcile.rate as usize
    }

    fn max_unresolved(&self) -> u64 {
        (self.settings.dual_write.reconcile.memory as u64 / 8192).max(1)
    }

    /// Brings the summary up to date in every DC that can be reached.
    async fn publish(&mut self) -> Result<()> {
        self.summarise();
        if stored::encode(&self.summary) == self.published {
            return Ok(());
        }
        self.summary.edition += 1;
        let (mut plan, bytes) = (Plan::default(), stored::encode(&self.summary));
        plan.push(&[b"SET".as_slice(), names::SUMMARY.as_bytes(), &bytes]);
        let mut writes = Vec::new();
        for store in &mut self.sites.stores {
            writes.push(store.run_checked(0, &plan));
        }
        let results = join_all(writes).await;
        self.context.summary_changed.notify_one();
        results.into_iter().collect::<Result<Vec<_>>>()?;
        self.published = bytes;
        Ok(())
    }

    fn summarise(&mut self) {
        let (mut unresolved, mut handed_over) = (0, 0);
        for (_, suspect) in self.suspects.iter() {
            unresolved += u64::from(suspect.unresolved);
            handed_over += u64::from(suspect.evidence.pin.as_ref().is_some_and(|pin| pin.firm));
        }
        if self.summary.last_mystery + MYSTERY_SHOWN < unix_ms() {
            self.summary.mysteries = 0;
        }
        if unresolved == 0 {
            self.last_failure = None;
        }
        (self.summary.scan_owed, self.summary.handed_over) = (self.scan_owed(), handed_over);
        let status = &mut self.summary.status;
        status.leader = Some(self.context.journal.source().to_string());
        (status.suspects, status.unresolved) =
            (self.suspects.len() as u64 - unresolved, unresolved);
        status.scanning = self.summary.scan_owed.is_some();
        self.summary.status.problems = self.problems();
    }
}

//! Copies one DC's data into another while both take writes.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};

use super::backfill::Backfill;
use super::safeguard::Safeguard;
use super::{PATIENCE, Pace, Retry};
use crate::config::Settings;
use crate::replicate::reconcile::data::functions;

use crate::replicate::clock::unix_ms;
use crate::replicate::reconcile::error::{Error, Result};
use crate::replicate::reconcile::registry::Presence;
use crate::replicate::reconcile::sites::Sites;
use crate::replicate::reconcile::summary::Summary;
use crate::replicate::reconcile::sweep::{Progress, Sweep};
use crate::replicate::reconcile::{names, stored};

/// The places of the two DCs in [`Sites`].
pub(super) const FROM: usize = 0;
pub(super) const TO: usize = 1;
/// How long to wait for the proxies to settle another of the busy keys.
const BUSY_PATIENCE: Duration = Duration::from_secs(10);
/// After a week, in milliseconds, an interrupted run is not taken up again.
const RESUMABLE: &[u8] = b"604800000";

pub struct SyncOptions {
    pub from: String,
    pub to: String,
    pub delete_extra: bool,
    /// Keys a second.
    pub rate: Option<u64>,
    /// Ignore where an earlier run stopped.
    pub restart: bool,
    /// Copy even from a DC that seems to have lost its data.
    pub force: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct SyncReport {
    /// Whether this run went on where another stopped. The counts cover both.
    pub resumed: bool,
    pub keys: u64,
    pub copied: u64,
    pub deleted: u64,
    pub functions: u64,
    /// Keys that never stopped changing, and so were left to the proxies.
    pub handed_over: u64,
    /// Those of them that are not settled yet.
    pub busy: u64,
    /// Whether a proxy is there to settle them.
    pub proxy_running: bool,
    pub failed: u64,
    /// The first few keys that failed, and why.
    pub failures: Vec<String>,
}

/// Where a run has got to. It is kept in the target.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
struct Bookmark {
    /// See [`Safeguard::datasets`].
    datasets: [u32; 2],
    delete_extra: bool,
    sweep: Sweep,
    report: SyncReport,
}

pub async fn sync(
    settings: &Arc<Settings>,
    options: SyncOptions,
    mut progress: impl FnMut(Progress),
) -> Result<SyncReport> {
    if options.from == options.to {
        return Err(Error::Usage("--from and --to name the same DC".to_owned()));
    }
    let mut sites = Sites::connect(settings, &[&options.from, &options.to]).await?;
    sites.patience = PATIENCE;
    let mut guard = Safeguard::begin(&mut sites, &options).await?;
    let mut bookmark = resume(&mut sites, &options, &guard).await?;
    if let [source, target] = &mut sites.stores[..] {
        bookmark.report.functions += functions::copy(source, target, options.delete_extra).await?;
    }

    let mut pace = Pace::new(options.rate);
    let (mut retry, mut page_retry) = (Retry::default(), Retry::default());
    loop {
        match retry.judge(guard.target_is_new(&mut sites).await).await? {
            Some(true) => bookmark = Bookmark::start(&options, &guard),
            Some(false) => {}
            None => continue,
        }
        let step = copy_page(&mut sites, &options, &guard, bookmark.clone(), pace.page()).await;
        let next = match page_retry.judge(step).await? {
            Some(Some(next)) => next,
            Some(None) => break,
            None => continue,
        };
        progress(next.sweep.progress());
        pace.done(
            next.sweep
                .progress()
                .done
                .saturating_sub(bookmark.sweep.progress().done),
        )
        .await;
        bookmark = next;
    }
    finish(&mut sites, &options, &guard, &bookmark.report).await?;
    let mut report = bookmark.report;
    if report.handed_over > 0 {
        await_busy_keys(&mut sites, settings, &mut report).await?;
    }
    Ok(report)
}

impl Bookmark {
    fn start(options: &SyncOptions, guard: &Safeguard) -> Self {
        Self {
            datasets: guard.datasets,
            delete_extra: options.delete_extra,
            // The target is scanned too only to find what to delete.
            sweep: Sweep::of_first(if options.delete_extra { 2 } else { 1 }),
            report: SyncReport::default(),
        }
    }
}

async fn resume(sites: &mut Sites, options: &SyncOptions, guard: &Safeguard) -> Result<Bookmark> {
    let key = names::sync_progress(&options.from);
    let earlier = sites.stores[TO].call(&[b"GET", key.as_bytes()]).await?;
    let earlier = earlier.view().bytes().and_then(stored::parse::<Bookmark>);
    let fits = |earlier: &Bookmark| {
        earlier.datasets == guard.datasets && earlier.delete_extra == options.delete_extra
    };
    Ok(
        match earlier.filter(|earlier| !options.restart && fits(earlier)) {
            Some(mut earlier) => {
                earlier.report.resumed = true;
                earlier
            }
            None => Bookmark::start(options, guard),
        },
    )
}

/// Returns the bookmark after the page, or `None` if there was no page left.
async fn copy_page(
    sites: &mut Sites,
    options: &SyncOptions,
    guard: &Safeguard,
    mut bookmark: Bookmark,
    count: usize,
) -> Result<Option<Bookmark>> {
    let Some(page) = bookmark.sweep.next(sites, count).await? else {
        return Ok(None);
    };
    let report = &mut bookmark.report;
    Backfill {
        sites,
        guard,
        db: page.db,
        delete_extra: options.delete_extra,
        report,
    }
    .settle(&page.keys)
    .await?;
    let (key, value) = (
        names::sync_progress(&options.from),
        stored::encode(&bookmark),
    );
    sites.stores[TO]
        .call(&[b"SET", key.as_bytes(), &value, b"PX", RESUMABLE])
        .await?;
    Ok(Some(bookmark))
}

async fn finish(
    sites: &mut Sites,
    options: &SyncOptions,
    guard: &Safeguard,
    report: &SyncReport,
) -> Result<()> {
    let SyncOptions { from, to, .. } = options;
    sites.stores[TO]
        .call(&[b"DEL", names::sync_progress(from).as_bytes()])
        .await?;
    if report.failed > 0 {
        return Ok(());
    }
    guard.record_success(sites).await?;
    sites.stores[TO]
        .call(&[b"SADD", names::UNRECORDED.as_bytes(), b""])
        .await?;
    let marked = sites.stores[TO].topology().mark_intact(to).await;
    marked.map_err(|error| Error::Usage(format!("cannot record that DC {to} is intact: {error:#}")))
}

/// Waits for as long as the proxies keep settling the keys that were handed over.
async fn await_busy_keys(
    sites: &mut Sites,
    settings: &Settings,
    report: &mut SyncReport,
) -> Result<()> {
    let silent_after = settings.dual_write.reconcile.silent_after;
    let registry = sites.registry().await?;
    let alive = |source: &&Presence| !source.is_silent(unix_ms(), silent_after) && !source.left;
    report.proxy_running = registry.newest().values().any(alive);
    let (store, mut progressed) = (&mut sites.stores[TO], Instant::now());
    report.busy = u64::MAX;
    loop {
        // In this order, because the leader counts a key before it takes it from the list.
        let listed = store.call(&[b"HLEN", names::HANDOVER.as_bytes()]).await?;
        let taken = Summary::read(store).await?.unwrap_or_default().handed_over;
        let busy = listed.view().int().unwrap_or(0).unsigned_abs() + taken;
        if busy < report.busy {
            (report.busy, progressed) = (busy, Instant::now());
        }
        if busy == 0 || !report.proxy_running || progressed.elapsed() > BUSY_PATIENCE {
            return Ok(());
        }
        sleep(Duration::from_millis(100)).await;
    }
}

#[cfg(test)]
mod tests {
    use crate::replicate::reconcile::formats::fixture;

    #[test]
    fn a_bookmark_of_the_first_format_can_be_read() {
        let bookmark: super::Bookmark = fixture("sync");
        assert_eq!(
            (bookmark.sweep.progress().done, bookmark.report.copied),
            (40, 38)
        );
    }
}

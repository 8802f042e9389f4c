//! Copies one DC's data into another while both take writes.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};

use super::backfill::Backfill;
use super::{PATIENCE, Pace, Retry};
use crate::config::Settings;
use crate::replicate::reconcile::data::{Scanner, functions};
use crate::replicate::reconcile::dataset::Dataset;
use crate::replicate::reconcile::error::{Error, Result};
use crate::replicate::reconcile::registry::Presence;
use crate::replicate::reconcile::sites::Sites;
use crate::replicate::reconcile::summary::Summary;
use crate::replicate::reconcile::sweep::{Progress, Sweep};
use crate::replicate::reconcile::{names, stored, unix_ms};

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
    /// The target's [`Dataset::id`], which is another once it has been emptied.
    dataset: u32,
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
    let mut bookmark = begin(&mut sites, &options).await?;
    if let [source, target] = &mut sites.stores[..] {
        bookmark.report.functions += functions::copy(source, target, options.delete_extra).await?;
    }

    let (mut pace, mut retry) = (Pace::new(options.rate), Retry::default());
    loop {
        let step = copy_page(&mut sites, &options, bookmark.clone(), pace.page()).await;
        let next = match retry.judge(step).await? {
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
    finish(&mut sites, &options, &bookmark).await?;
    let mut report = bookmark.report;
    if report.handed_over > 0 {
        await_busy_keys(&mut sites, settings, &mut report).await?;
    }
    Ok(report)
}

async fn begin(sites: &mut Sites, options: &SyncOptions) -> Result<Bookmark> {
    let SyncOptions {
        from,
        to,
        delete_extra,
        ..
    } = options;
    let source = Dataset::read(&mut sites.stores[FROM]).await?;
    let target = Dataset::read(&mut sites.stores[TO]).await?;
    let (source_empty, target_empty) = (is_empty(sites, FROM).await?, is_empty(sites, TO).await?);
    let emptied = match &source {
        Some(source) => source.emptied && source.lacks.contains(to),
        None => target.is_some(),
    };
    if !options.force && !target_empty && (emptied || (source_empty && *delete_extra)) {
        return Err(Error::Usage(format!(
            "DC {from} is empty or has lost its data, and would overwrite DC {to}. Did you mean \
             `--from {to} --to {from}`? If not, add --force"
        )));
    }
    if source.is_none() {
        Dataset::new(BTreeSet::new(), false)
            .write(&mut sites.stores[FROM])
            .await?;
    }
    let store = &mut sites.stores[TO];
    let dataset = match target {
        Some(target) => target.id,
        None => {
            let lacking = Dataset::new(BTreeSet::from([from.clone()]), source.is_some());
            lacking.write(store).await?;
            lacking.id
        }
    };

    let earlier = store
        .call(&[b"GET", names::sync_progress(from).as_bytes()])
        .await?;
    let earlier = earlier.view().bytes().and_then(stored::parse::<Bookmark>);
    let fits =
        |earlier: &Bookmark| (earlier.dataset, earlier.delete_extra) == (dataset, *delete_extra);
    if let Some(mut earlier) = earlier.filter(|earlier| !options.restart && fits(earlier)) {
        earlier.report.resumed = true;
        return Ok(earlier);
    }
    Ok(Bookmark {
        dataset,
        delete_extra: *delete_extra,
        // The target is scanned too only to find what to delete.
        sweep: Sweep::of_first(if *delete_extra { 2 } else { 1 }),
        report: SyncReport::default(),
    })
}

async fn is_empty(sites: &mut Sites, dc: usize) -> Result<bool> {
    Ok(Scanner::default()
        .next(&mut sites.stores[dc], 100)
        .await?
        .is_none())
}

/// Returns the bookmark after the page, or `None` if there was no page left.
async fn copy_page(
    sites: &mut Sites,
    options: &SyncOptions,
    mut bookmark: Bookmark,
    count: usize,
) -> Result<Option<Bookmark>> {
    let Some(page) = bookmark.sweep.next(sites, count).await? else {
        return Ok(None);
    };
    let report = &mut bookmark.report;
    Backfill {
        sites,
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

async fn finish(sites: &mut Sites, options: &SyncOptions, bookmark: &Bookmark) -> Result<()> {
    let SyncOptions { from, to, .. } = options;
    sites.stores[TO]
        .call(&[b"DEL", names::sync_progress(from).as_bytes()])
        .await?;
    let source = Dataset::read(&mut sites.stores[FROM]).await?;
    let target = Dataset::read(&mut sites.stores[TO]).await?;
    let (Some(mut source), Some(mut target)) = (
        source,
        target.filter(|target| target.id == bookmark.dataset),
    ) else {
        return Err(Error::Usage(
            "a DC lost its data meanwhile; see `twinspan status`".to_owned(),
        ));
    };
    if bookmark.report.failed > 0 {
        return Ok(());
    }
    target.gain(|dc| !source.lacks.contains(dc));
    target.write(&mut sites.stores[TO]).await?;
    if options.delete_extra {
        source.gain(|dc| dc == to);
        source.write(&mut sites.stores[FROM]).await?;
    }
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

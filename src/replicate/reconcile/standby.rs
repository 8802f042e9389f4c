//! Whether a hot standby has the primary DC's data, before it is read from or promoted.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::time::{sleep, timeout};

use super::Context;
use super::data::Store;
use super::dataset::Dataset;
use super::error::Result;
use super::sites::Sites;
use crate::config::Settings;
use crate::topology::Topology;

const REFRESH: Duration = Duration::from_secs(1);
const UNMARKED_PAUSE: Duration = Duration::from_millis(100);

/// Keeps telling the topology whether the local DC is fit to be read.
pub(super) async fn audit(context: Arc<Context>) {
    let topology = &context.topology;
    let local = context.settings().local_dc.clone();
    let mut store = context.store(&local);
    loop {
        let (settings, routes) = (context.settings(), topology.routes());
        if settings.primary_dc.is_some() {
            let began = Instant::now();
            if topology.awaits_audit() {
                // A new master may have an older checkpoint, so let the links make up for that.
                // One that cannot shows as lag.
                let mut sites = Sites::new(topology, &settings, &[&local]);
                (sites.patience, sites.ignore_silent) = (REFRESH, true);
                let _ = sites.barrier().await;
            }
            if let Ok(dataset) = Dataset::read(&mut store).await {
                let complete = dataset.is_some_and(|d| !d.lacks.contains(&routes.write_dc));
                topology.report_audit(complete, began);
            }
        }
        let _ = timeout(REFRESH, topology.changed(routes.version)).await;
    }
}

/// Returns once every source, running or not, has delivered to `to` what it has by now.
pub async fn await_deliveries(
    topology: &Arc<Topology>,
    settings: &Settings,
    [from, to]: [&str; 2],
    patience: Duration,
) -> Result<()> {
    let mut sites = Sites::new(topology, settings, &[from, to]);
    sites.patience = patience;
    sites.barrier().await
}

/// Why `to` cannot be taken to have the data of `from`. A DC that has only just started or been
/// flushed gets `patience` for the leader to look at it.
pub async fn missing_data(
    topology: &Arc<Topology>,
    settings: &Settings,
    [from, to]: [&str; 2],
    patience: Duration,
) -> Result<Option<String>> {
    let mut store = Store::new(topology.clone(), settings, to);
    let start = Instant::now();
    loop {
        match Dataset::read(&mut store).await? {
            Some(dataset) => {
                return Ok(dataset.problem(to).filter(|_| dataset.lacks.contains(from)));
            }
            None if start.elapsed() < patience => sleep(UNMARKED_PAUSE).await,
            None => return Ok(Dataset::new([from.to_owned()].into(), true).problem(to)),
        }
    }
}

//! Keeps this proxy's view of the reconciler's status fresh, from the local DC.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;

use super::data::Store;
use super::error::Result;
use super::status::{ReconcileStatus, SourceStatus};
use super::summary::Summary;
use super::{Context, registry};
use crate::replicate::clock::unix_ms;

const REFRESH: Duration = Duration::from_secs(1);

pub async fn run(context: Arc<Context>) {
    let mut store = context.store(&context.settings().local_dc);
    loop {
        // Topology reports a local DC that cannot be read. Until it can, the last view stands.
        if let Ok(status) = read(&context, &mut store).await {
            *context.status.lock() = status;
        }
        let _ = timeout(REFRESH, context.summary_changed.notified()).await;
    }
}

async fn read(context: &Context, store: &mut Store) -> Result<ReconcileStatus> {
    let mut status = Summary::read(store).await?.unwrap_or_default().status;
    let patience = context.settings().dual_write.reconcile.silent_after;
    let sources = registry::read(store).await?;
    let now = unix_ms();
    for (id, presence) in sources.into_iter().filter(|(_, presence)| !presence.left) {
        let silent = presence.is_silent(now, patience) && id != context.journal.source();
        let unheard = now.saturating_sub(presence.seen);
        if silent {
            let since = humantime::format_duration(Duration::from_secs(unheard / 1000));
            status.problems.push(format!(
                "the proxy on {} in DC {} has been silent for {since}, and repairs wait for it. \
                 If it or its journal is gone for good, run `twinspan retire {id}`",
                presence.host, presence.dc
            ));
        }
        status.sources.push(SourceStatus {
            id: id.to_string(),
            dc: presence.dc,
            host: presence.host,
            last_seen_ms_ago: unheard,
            silent,
        });
    }
    let is_alive = |id: &String| {
        status
            .sources
            .iter()
            .any(|source| source.id == *id && !source.silent)
    };
    status.leader = status.leader.clone().filter(is_alive);
    Ok(status)
}

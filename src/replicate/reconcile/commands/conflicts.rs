//! The recent conflicts that the leader shares through Redis.

use std::sync::Arc;

use crate::config::Settings;
use crate::replicate::reconcile::conflict::Conflict;
use crate::replicate::reconcile::error::Result;
use crate::replicate::reconcile::sites::Sites;
use crate::replicate::reconcile::{names, stored};

/// As the local DC has them.
pub async fn shared_conflicts(settings: &Arc<Settings>) -> Result<Vec<Conflict>> {
    let mut sites = Sites::connect(settings, &[&settings.local_dc]).await?;
    let store = &mut sites.stores[0];
    let list = store
        .call(&[b"LRANGE", names::CONFLICTS.as_bytes(), b"0", b"-1"])
        .await?;
    let lines = list.view().items().filter_map(|line| line.bytes());
    lines
        .map(|line| stored::decode(line, &store.dc, "the list of conflicts"))
        .collect()
}

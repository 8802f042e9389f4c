//! Gives up on a source, so that repairs no longer wait for its journal.

use std::sync::Arc;

use crate::config::Settings;
use crate::journal::SourceId;
use crate::replicate::clock::unix_ms;
use crate::replicate::reconcile::data::Plan;
use crate::replicate::reconcile::error::{Error, Result};
use crate::replicate::reconcile::names;
use crate::replicate::reconcile::registry::Presence;
use crate::replicate::reconcile::sites::Sites;
use crate::replicate::ship::checkpoint_keys;

/// Returns what was known of it. Unless `force` is given, it must have been silent in every DC.
pub async fn retire(settings: &Arc<Settings>, id: &str, force: bool) -> Result<Presence> {
    let mut sites = Sites::connect(settings, &[]).await?;
    let registry = sites.registry().await?;
    let mut sources = registry.newest();
    sources.retain(|_, presence| !presence.left);
    let found = id
        .parse::<SourceId>()
        .ok()
        .and_then(|id| sources.get_key_value(&id));
    let Some((id, &presence)) = found else {
        let known: Vec<String> = sources
            .iter()
            .map(|(id, source)| format!("{id} ({})", source.host))
            .collect();
        let known = if known.is_empty() {
            "none".to_owned()
        } else {
            known.join(", ")
        };
        return Err(Error::Usage(format!(
            "there is no source `{id}`; the DCs know {known}"
        )));
    };
    let silent_after = settings.dual_write.reconcile.silent_after;
    if !force && !presence.is_silent(unix_ms(), silent_after) {
        return Err(Error::Usage(format!(
            "the proxy on {} was heard of within the last {}; stop it first, or use --force",
            presence.host,
            humantime::format_duration(silent_after)
        )));
    }

    // Every DC must turn its backlog away before any stops waiting for it.
    let (source, id, mut plan) = (*id, id.to_string(), Plan::default());
    plan.push(&["HSET", names::RETIRED, &id, &unix_ms().to_string()]);
    plan.push(&["SADD", names::UNRECORDED, &presence.writes_to]);
    for store in &mut sites.stores {
        store.run_checked(0, &plan).await?;
    }
    for store in &mut sites.stores {
        store
            .call(&[b"HDEL", names::SOURCES.as_bytes(), id.as_bytes()])
            .await?;
    }
    for store in &mut sites.stores {
        let plan = Plan::for_each("DEL", checkpoint_keys(source, &*store.deployment()?));
        store.run_checked(0, &plan).await?;
    }
    Ok(presence.clone())
}

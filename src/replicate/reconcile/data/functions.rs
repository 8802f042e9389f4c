//! Function libraries, which every primary of a DC holds.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Plan, Store};
use crate::replicate::reconcile::error::Result;
use crate::replicate::reconcile::names;
use crate::resp::{Requests, SLOTS};
use crate::topology::Node;

/// The code of each library, by name.
pub type Libraries = BTreeMap<Vec<u8>, Vec<u8>>;

/// What each primary holds.
pub async fn list(store: &mut Store) -> Result<Vec<Libraries>> {
    let mut all = Vec::new();
    for primary in store.deployment()?.primaries()? {
        all.push(list_on(store, &primary).await?);
    }
    Ok(all)
}

async fn list_on(store: &mut Store, node: &Arc<Node>) -> Result<Libraries> {
    let reply = store
        .call_node(node, 0, &[b"FUNCTION", b"LIST", b"WITHCODE"])
        .await?;
    let libraries = reply.view().items().filter_map(|library| {
        let field = |name| Some(library.field(name)?.bytes()?.to_vec());
        Some((field("library_name")?, field("library_code")?))
    });
    Ok(libraries.collect())
}

/// Gives every primary of `target` the libraries of `source`. Returns how many were loaded on the
/// primary that lacked most.
pub async fn copy(source: &mut Store, target: &mut Store, delete_extra: bool) -> Result<u64> {
    let wanted: Libraries = list(source).await?.into_iter().flatten().collect();
    let deployment = target.deployment()?;
    let mut most = 0;
    for (shard, primary) in deployment.primaries()?.iter().enumerate() {
        let Some(slot) = (0..SLOTS as u16).find(|&slot| deployment.shard_index(slot) == shard)
        else {
            continue;
        };
        let held = list_on(target, primary).await?;
        let mut changes = Requests::new();
        for name in held
            .keys()
            .filter(|name| delete_extra && !wanted.contains_key(*name))
        {
            changes.push_args(&[b"FUNCTION".as_slice(), b"DELETE", name]);
        }
        let deleted = changes.len();
        for (_, code) in wanted
            .iter()
            .filter(|(name, code)| held.get(*name) != Some(code))
        {
            changes.push_args(&[b"FUNCTION".as_slice(), b"LOAD", b"REPLACE", code]);
        }
        if changes.is_empty() {
            continue;
        }
        most = most.max(changes.len() - deleted);
        let mut plan = Plan::default();
        plan.push_together(slot, &names::marked_transaction(slot, [&changes]));
        let replies = target.run_checked(0, &plan).await?;
        for reply in replies.last().iter().flat_map(|exec| exec.items()) {
            target.check(reply)?;
        }
    }
    Ok(most as u64)
}

//! What the leader leaves in every DC for the other proxies, for commands, and for its successor.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::data::Store;
use super::error::Result;
use super::status::ReconcileStatus;
use super::{names, stored};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Summary {
    /// Rises with every change.
    pub edition: u64,
    pub status: ReconcileStatus,
    /// Suspects that `sync` has handed over.
    pub handed_over: u64,
    /// A scan that has yet to finish, by the DCs whose lost writes it makes up for.
    pub scan_owed: Option<BTreeSet<String>>,
    /// When the last scan ended, in milliseconds since the Unix epoch.
    pub last_scan: u64,
    /// When a value was last replaced with no known cause, and how many were lately.
    pub last_mystery: u64,
    pub mysteries: u64,
    /// More keys are known to differ than are listed.
    pub more_unresolved: bool,
}

impl Summary {
    pub async fn read(store: &mut Store) -> Result<Option<Self>> {
        let reply = store.call(&[b"GET", names::SUMMARY.as_bytes()]).await?;
        let decode = |bytes| stored::decode(bytes, &store.dc, "the reconciler's summary");
        reply.view().bytes().map(decode).transpose()
    }
}

//! Goes through every key of a DC: each database of each primary.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::Xxh3;

use super::Store;
use crate::command::is_reserved;
use crate::replicate::reconcile::error::{Error, Result};
use crate::resp::{Reply, SLOTS};
use crate::topology::Node;
use crate::topology::report::database_line;

/// Keys asked for in one `SCAN`, which holds up the server for as long as it takes.
const STEP: usize = 2000;
/// The bytes of key names in a page.
const PAGE_BYTES: usize = 4 << 20;

/// A place in a scan, which can be stored.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Scanner {
    /// Stands for the server processes and their slots. A cursor means nothing to any others.
    layout: u64,
    shard: usize,
    db: u32,
    cursor: u64,
    /// Keys that have been returned.
    pub seen: u64,
    /// About how many keys the DC holds.
    pub total: u64,
}

/// Keys of one database.
pub struct Page {
    pub db: u32,
    pub keys: Vec<Vec<u8>>,
}

/// A primary, and the databases that have keys there.
struct Shard {
    primary: Arc<Node>,
    databases: Vec<u32>,
}

impl Scanner {
    /// About `count` more keys. After a failover or a resharding it starts again, so that no key is
    /// missed. After an error it can be called again.
    pub async fn next(&mut self, store: &mut Store, count: usize) -> Result<Option<Page>> {
        let shards = self.survey(store).await?;
        let mut at = self.clone();
        let mut keys = Vec::new();
        let mut bytes = 0;
        while let Some(shard) = shards.get(at.shard) {
            let Some(&db) = shard.databases.iter().find(|&&db| db >= at.db) else {
                (at.shard, at.db, at.cursor) = (at.shard + 1, 0, 0);
                continue;
            };
            if db != at.db {
                (at.db, at.cursor) = (db, 0);
            }
            let (cursor, step) = (at.cursor.to_string(), STEP.min(count).to_string());
            let scan: [&[u8]; 4] = [b"SCAN", cursor.as_bytes(), b"COUNT", step.as_bytes()];
            let reply = store.call_node(&shard.primary, db, &scan).await?;
            let page = reply.view().page();
            let page = page.and_then(|(next, found)| Some((next.parse().ok()?, found)));
            let (next, found) = page.ok_or_else(|| Error::Format {
                dc: store.dc.clone(),
                what: "the reply to SCAN",
            })?;
            for key in found.items().filter_map(Reply::bytes) {
                if !is_reserved(key) {
                    bytes += key.len();
                    keys.push(key.to_vec());
                }
            }
            at.cursor = next;
            if at.cursor == 0 {
                at.db += 1;
            }
            if !keys.is_empty() && (at.cursor == 0 || keys.len() >= count || bytes >= PAGE_BYTES) {
                keys.sort_unstable();
                keys.dedup();
                at.seen += keys.len() as u64;
                *self = at;
                return Ok(Some(Page { db, keys }));
            }
        }
        *self = at;
        Ok(None)
    }

    pub fn shard(&self) -> usize {
        self.shard
    }

    /// Leaves out the rest of the present shard.
    pub fn skip_shard(&mut self) {
        (self.shard, self.db, self.cursor) = (self.shard + 1, 0, 0);
    }

    async fn survey(&mut self, store: &mut Store) -> Result<Vec<Shard>> {
        let deployment = store.deployment()?;
        let mut layout = Xxh3::new();
        if deployment.is_cluster {
            for slot in 0..SLOTS as u16 {
                layout.update(&deployment.shard_index(slot).to_le_bytes());
            }
        }
        let (mut shards, mut total) = (Vec::new(), 0);
        for primary in deployment.primaries()? {
            let info = store
                .call_node(&primary, 0, &[b"INFO", b"server", b"keyspace"])
                .await?;
            let mut databases = Vec::new();
            for line in String::from_utf8_lossy(info.view().bytes().unwrap_or_default()).lines() {
                if line.starts_with("run_id:") {
                    layout.update(line.as_bytes());
                } else if let Some((db, keys, _)) = database_line(line) {
                    databases.push(db);
                    total += keys;
                }
            }
            databases.sort_unstable();
            shards.push(Shard { primary, databases });
        }
        if self.layout != layout.digest() {
            *self = Self::default();
        }
        (self.layout, self.total) = (layout.digest(), total);
        Ok(shards)
    }
}

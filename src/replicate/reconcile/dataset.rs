//! Whether a DC holds the other DCs' data.
//!
//! Each DC keeps a marker that says whose data it lacks. A DC that has lost its marker was flushed
//! or restarted empty, or is new. A Cluster has markers all over its slots, so that the loss of one
//! shard shows too. A marker that names other server processes than those running may be part of an
//! old snapshot.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::data::{Plan, Store};
use super::error::Result;
use super::{names, stored};
use crate::resp::SLOTS;
use crate::topology::report::Info;

const CLUSTER_MARKERS: usize = 64;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Dataset {
    /// Random, and kept until the marker is lost.
    pub id: u32,
    pub lacks: BTreeSet<String>,
    /// It came to lack them after they had their markers.
    pub emptied: bool,
    /// The [`servers`] that held the data when this was judged.
    pub servers: u64,
    /// It is one of the very first markers, and some DC may have yet to get its own.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub provisional: bool,
}

impl Dataset {
    pub fn new(lacks: BTreeSet<String>, emptied: bool) -> Self {
        let emptied = emptied && !lacks.is_empty();
        Self {
            id: fastrand::u32(..),
            lacks,
            emptied,
            ..Self::default()
        }
    }

    pub async fn read(store: &mut Store) -> Result<Option<Self>> {
        let mut plan = Plan::default();
        for marker in markers(store)? {
            plan.push(&["GET", &marker]);
        }
        let mut dataset: Option<Self> = None;
        for reply in store.run_checked(0, &plan).await?.iter() {
            let Some(bytes) = reply.bytes() else {
                return Ok(None);
            };
            let marker: Self = stored::decode(bytes, &store.dc, "the data set's marker")?;
            match &mut dataset {
                Some(dataset) if dataset.id != marker.id => return Ok(None),
                Some(dataset) => dataset.lacks.extend(marker.lacks),
                None => dataset = Some(marker),
            }
        }
        Ok(dataset)
    }

    pub async fn write(&self, store: &mut Store) -> Result<()> {
        self.set(store, &[]).await
    }

    /// Makes it final, unless the DC has lost it meanwhile.
    pub async fn confirm(&mut self, store: &mut Store) -> Result<()> {
        self.provisional = false;
        self.set(store, &[b"XX"]).await
    }

    /// Writes it, unless another process has just written one. Returns the one that holds.
    pub async fn establish(self, store: &mut Store) -> Result<Self> {
        self.set(store, &[b"NX"]).await?;
        match Self::read(store).await? {
            Some(holds) => Ok(holds),
            None => self.write(store).await.map(|()| self),
        }
    }

    async fn set(&self, store: &mut Store, options: &[&[u8]]) -> Result<()> {
        let (mut plan, value) = (Plan::default(), stored::encode(self));
        for marker in markers(store)? {
            plan.push(&[&[b"SET".as_slice(), marker.as_bytes(), &value], options].concat());
        }
        store.run_checked(0, &plan).await.map(drop)
    }

    /// No longer lacks the data of the DCs for which `has` holds.
    pub fn gain(&mut self, has: impl Fn(&str) -> bool) {
        self.lacks.retain(|dc| !has(dc));
        self.emptied &= !self.lacks.is_empty();
    }

    /// What to tell the operator about the DC `dc` that has this marker.
    pub fn problem(&self, dc: &str) -> Option<String> {
        let from = self.lacks.first()?;
        let state = match self.emptied {
            true => "was emptied, set back or added, and has not been synced",
            false => "was never synced",
        };
        Some(format!(
            "DC {dc} {state}: it lacks data that DC {from} has. Run `twinspan sync --from {from} --to {dc}`"
        ))
    }
}

/// Stands for the DC's primaries, so it changes with a restart or a failover.
pub async fn servers(store: &mut Store) -> Result<u64> {
    // After a failover and a failback the process is the same, but it has had another's stream.
    const TELLING: [(&str, &[&str]); 2] = [
        ("server", &["run_id"]),
        ("replication", &["role", "master_replid2"]),
    ];
    let mut all = 0_u64;
    for primary in store.deployment()?.primaries()? {
        let mut identity = String::new();
        for (section, fields) in TELLING {
            let question = ["INFO", section].map(str::as_bytes);
            let reply = store.call_node(&primary, 0, &question).await?;
            let info = Info(reply.view().text().unwrap_or_default());
            identity.extend(fields.iter().filter_map(|field| info.get(field)));
        }
        all = all.wrapping_add(xxh3_64(identity.as_bytes()));
    }
    Ok(all)
}

fn markers(store: &Store) -> Result<Vec<String>> {
    let count = if store.deployment()?.is_cluster {
        CLUSTER_MARKERS
    } else {
        1
    };
    Ok((0..count)
        .map(|at| names::dataset((at * SLOTS / count) as u16))
        .collect())
}

//! Whether a DC holds the other DCs' data.
//!
//! Each DC keeps a marker that says whose data it lacks. A DC that has lost its marker was flushed
//! or restarted empty, or is new. A Cluster has markers all over its slots, so that the loss of one
//! shard shows too.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::data::{Plan, Store};
use super::error::Result;
use super::{names, stored};
use crate::resp::SLOTS;

const CLUSTER_MARKERS: usize = 64;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Dataset {
    /// Random, and kept until the marker is lost.
    pub id: u32,
    pub lacks: BTreeSet<String>,
    /// It lacks them because it had no marker when they had theirs.
    pub emptied: bool,
}

impl Dataset {
    pub fn new(lacks: BTreeSet<String>, emptied: bool) -> Self {
        let emptied = emptied && !lacks.is_empty();
        Self {
            id: fastrand::u32(..),
            lacks,
            emptied,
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
                Some(dataset) => dataset.lacks.extend(marker.lacks),
                None => dataset = Some(marker),
            }
        }
        Ok(dataset)
    }

    pub async fn write(&self, store: &mut Store) -> Result<()> {
        let (mut plan, value) = (Plan::default(), stored::encode(self));
        for marker in markers(store)? {
            plan.push(&[b"SET".as_slice(), marker.as_bytes(), &value]);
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
            true => "was emptied or is new, and has not been synced",
            false => "was never synced",
        };
        Some(format!(
            "DC {dc} {state}: it lacks data that DC {from} has. Run `twinspan sync --from {from} --to {dc}`"
        ))
    }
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

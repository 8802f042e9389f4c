//! What `twinspan status` and the metrics show of the topology.

use serde::{Deserialize, Serialize};

use crate::config::Address;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Status {
    /// The DC that takes this proxy's writes. `None` while there is none, or a Cluster's masters
    /// are in several.
    pub write_dc: Option<String>,
    /// Whether every shard takes writes now.
    pub writable: bool,
    /// Whether every shard has a copy to read from.
    pub readable: bool,
    /// Whether `dual_write.fallback` has moved the writes away from their usual DC.
    pub fallback: bool,
    /// The number of the latest switchover, which is about its Unix time in milliseconds, or 0.
    pub epoch: u64,
    pub nodes: Vec<NodeStatus>,
    pub problems: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct NodeStatus {
    pub address: Address,
    pub dc: String,
    pub role: Role,
    pub up: bool,
    /// The index of its shard within its deployment.
    pub shard: Option<usize>,
    /// Whether this proxy sends it writes.
    pub takes_writes: bool,
    /// Whether the read policy picks it now.
    pub serves_reads: bool,
    /// How far a replica is behind its primary, if that is known.
    pub lag_seconds: Option<f64>,
    pub round_trip_seconds: Option<f64>,
    /// Such as `redis 7.0.15`.
    pub version: Option<String>,
    /// Why it is down or passed over.
    pub note: Option<String>,
}

/// The role that a node reported last.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Role {
    Master,
    Replica,
    Sentinel,
    Unknown,
}

impl std::fmt::Display for Role {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Role::Master => "master",
            Role::Replica => "replica",
            Role::Sentinel => "sentinel",
            Role::Unknown => "unknown",
        })
    }
}

//! What a link says about itself.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct LinkStatus {
    pub dc: String,
    /// Whether the DC is taking writes from this proxy.
    pub up: bool,
    /// Why it is not.
    pub error: Option<String>,
    pub backlog_bytes: u64,
    /// The writes that the DC has yet to confirm.
    pub backlog_records: u64,
    /// The age of the oldest of them, or 0.
    pub oldest_age_seconds: f64,
    /// For the last delivery, the time from a write's local reply to its remote one. It is never
    /// less than the age of the oldest undelivered write.
    pub lag_seconds: f64,
    #[serde(flatten)]
    pub totals: LinkTotals,
}

/// Counted since the process started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LinkTotals {
    pub delivered_records: u64,
    /// Writes to which the DC gave another reply than the local one.
    pub contradicted_records: u64,
    /// Writes that the DC cannot take.
    pub refused_records: u64,
    /// Published messages that were too old to deliver.
    pub stale_messages: u64,
    /// How often the DC went back to an earlier checkpoint.
    pub rollbacks: u64,
    /// How often the DC lost its checkpoint.
    pub lost_checkpoints: u64,
    /// How often a stretch of the journal could not be delivered.
    pub gaps: u64,
}

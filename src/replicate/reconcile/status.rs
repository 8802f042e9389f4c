//! What the reconciler shows of itself.

use serde::{Deserialize, Serialize};

/// The state of convergence, the same on every proxy that can reach the DCs.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ReconcileStatus {
    /// The source whose proxy does the repairs at present.
    pub leader: Option<String>,
    /// Keys that wait to be compared.
    pub suspects: u64,
    /// Keys known to differ, which are left for the operator to decide.
    pub unresolved: u64,
    /// Whether a scan of all keys is under way.
    pub scanning: bool,
    pub totals: Totals,
    pub sources: Vec<SourceStatus>,
    /// Newest first.
    pub recent_conflicts: Vec<ConflictSummary>,
    pub problems: Vec<String>,
}

/// Counts for the whole installation. They pass from one leader to the next.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Totals {
    /// Keys read in order to compare them.
    pub checked: u64,
    pub repaired: u64,
    pub conflicts: u64,
    pub scans: u64,
}

/// One journal, and so one proxy.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SourceStatus {
    pub id: String,
    pub dc: String,
    pub host: String,
    pub last_seen_ms_ago: u64,
    /// Unheard of for so long that it may be gone.
    pub silent: bool,
}

/// A conflict in one line. Keys and values are escaped and cut short.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ConflictSummary {
    /// RFC 3339.
    pub time: String,
    pub db: u32,
    pub key: String,
    /// The DCs that wrote the key.
    pub dcs: Vec<String>,
    /// The DC whose copy was kept; `None` if the copies were left as they are.
    pub kept: Option<String>,
    pub losing_value: String,
}

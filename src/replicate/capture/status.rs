//! What capture reports.

use std::sync::atomic::{AtomicU64, Ordering};

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct CaptureStatus {
    /// Writes that were refused before they ran.
    pub refused_writes: u64,
    /// Writes whose outcome the proxy did not see. Their keys became suspects.
    pub unknown_outcomes: u64,
    /// Scripts whose declared keys were copied, because their user is restricted.
    pub restricted_scripts: u64,
    /// Writes that Twinspan has no rule for, such as a module's. They are repeated and compared.
    pub unlisted_writes: u64,
    /// Times that writes were missed, and the DCs had to be compared in full.
    pub gaps: u64,
    /// Times that keys changed shards, and their writes could not be kept in order.
    #[serde(default)]
    pub unordered_moves: u64,
    /// With `capture: replication`, one for each master that takes writes.
    pub streams: Vec<StreamStatus>,
    pub problems: Vec<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct StreamStatus {
    pub dc: String,
    pub master: String,
    /// Whether this proxy is the one that captures the stream.
    pub capturing: bool,
    /// How much of the stream is not in a journal yet.
    pub behind_bytes: u64,
}

/// The numbers behind [`CaptureStatus`].
#[derive(Default)]
pub(super) struct Counters {
    pub refused_writes: Counter,
    pub unknown_outcomes: Counter,
    pub restricted_scripts: Counter,
    pub unlisted_writes: Counter,
    pub gaps: Counter,
    pub unordered_moves: Counter,
}

#[derive(Default)]
pub(super) struct Counter(AtomicU64);

impl Counter {
    pub fn add(&self, count: u64) {
        if count > 0 {
            self.0.fetch_add(count, Ordering::Relaxed);
        }
    }

    pub fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

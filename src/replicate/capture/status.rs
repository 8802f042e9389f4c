//! What capture reports.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct CaptureStatus {
    /// Writes that were refused before they ran.
    pub refused_writes: u64,
    /// Writes whose outcome the proxy did not see. Their keys became suspects.
    pub unknown_outcomes: u64,
    /// Times that writes were missed, and the DCs had to be compared in full.
    pub gaps: u64,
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

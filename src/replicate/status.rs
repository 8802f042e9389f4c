//! What dual-write reports.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::capture::CaptureStatus;
use super::reconcile::ReconcileStatus;
use super::ship::LinkStatus;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ReplicationStatus {
    /// The id of this proxy's journal.
    pub source: String,
    pub journal: JournalStatus,
    pub links: Vec<LinkStatus>,
    pub capture: CaptureStatus,
    pub reconcile: ReconcileStatus,
    /// Those of the journal, the links, capture and the reconciler.
    pub problems: Vec<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct JournalStatus {
    pub dir: PathBuf,
    /// On disk, including delivered writes that are kept for a while.
    pub size_bytes: u64,
    pub max_size_bytes: u64,
    /// Whether clients' writes are being refused.
    pub refusing: bool,
}

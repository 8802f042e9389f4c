//! Makes the DCs converge where replay alone cannot.

mod feed;
mod status;

pub use feed::{Admission, Doubt, Feed};
pub use status::{ConflictSummary, ReconcileStatus, SourceStatus, Totals};

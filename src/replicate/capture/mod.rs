//! Capture: from a write that Redis ran to a record in the journal.

mod status;

use std::sync::Arc;

use crate::backend::{Batch, Outcome, Pipeline, Profile};
use crate::resp::{Replies, Requests};
use crate::topology::{Node, Routes};

pub use status::{CaptureStatus, StreamStatus};

/// Where a batch is going, and as whom.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub node: &'a Arc<Node>,
    /// The pipeline's user and database.
    pub profile: &'a Profile,
    /// The snapshot by which `node` was chosen.
    pub routes: &'a Arc<Routes>,
}

/// Turns the replies to an in-line copy's reads into the commands that make the copy.
pub type BuildCopy = Box<dyn FnOnce(&Replies) -> Option<Requests> + Send>;

#[derive(Default)]
pub struct Capture {}

impl Capture {
    /// Runs a batch that may write, in place of [`Pipeline::submit`].
    pub async fn write(&self, pipeline: &Pipeline, batch: Batch, _context: Context<'_>) -> Outcome {
        pipeline.submit(batch).await
    }

    pub fn status(&self) -> CaptureStatus {
        CaptureStatus::default()
    }
}

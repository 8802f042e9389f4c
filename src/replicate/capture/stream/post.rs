//! What this proxy knows about the capture of one master's stream.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::claim::Claim;
use super::master::Point;
use super::psync::Trouble;
use crate::journal::Position;
use crate::topology::{Node, Tick};

pub struct Post {
    pub node: Arc<Node>,
    pub state: watch::Sender<State>,
    pub stop: CancellationToken,
    /// Pipelines up to this id were connected to a server whose stream was being captured.
    pub vouched_pipeline: AtomicU64,
    heard: AtomicBool,
}

#[derive(Default)]
pub struct State {
    /// This proxy's own while it captures, and otherwise the last one read.
    pub claim: Option<Claim>,
    /// When the claim was last found to be this master's, by its clock in Unix milliseconds.
    pub claim_found_at: i64,
    pub is_capturing: bool,
    /// The position after the last record made from the stream.
    pub journal_end: Position,
    pub trouble: Option<Trouble>,
    /// How far the claim should have come by now.
    pub due_offset: u64,
    /// At least how far the master's clock is ahead of ours, in milliseconds.
    pub clock_lead: i64,
    /// The other DCs have every write that was acknowledged by this tick.
    pub delivered: Tick,
    pub lag: Duration,
    pub last_eviction: Option<Instant>,
    pub last_gap: Option<(Instant, String)>,
}

impl Post {
    pub fn new(node: Arc<Node>, stop: CancellationToken) -> Arc<Self> {
        Arc::new(Self {
            node,
            state: watch::Sender::default(),
            stop,
            vouched_pipeline: AtomicU64::new(0),
            heard: AtomicBool::new(false),
        })
    }

    /// Bytes have come from the master.
    pub fn heard(&self) {
        self.heard.store(true, Ordering::Relaxed);
    }

    /// Whether any have since the last call.
    pub fn take_heard(&self) -> bool {
        self.heard.swap(false, Ordering::Relaxed)
    }

    /// The journal has the stream up to `point`. `end` is where it ends, if a record was added.
    pub fn advance(&self, point: Point, end: Option<Position>, evictions: u64) {
        self.state.send_modify(|state| {
            state.journal_end = end.unwrap_or(state.journal_end);
            if evictions > 0 {
                state.last_eviction = Some(Instant::now());
            }
            if let Some(claim) = &mut state.claim {
                if end.is_some() {
                    claim.last_write = claim.last_write.max(point.offset);
                }
                (claim.journalled, claim.stalled) = (point, None);
            }
        });
    }

    pub fn stall(&self, why: String) {
        self.heard();
        self.state.send_modify(|state| {
            if let Some(claim) = &mut state.claim {
                claim.stalled = Some(why);
            }
        });
    }
}

//! Waiting, with writes held back, until those already taken have reached another DC.

use std::time::{Duration, Instant};

use super::{LinkProgress, Tick};

/// Lets a write that was routed just before the hold get under way, where the link can see it.
const SETTLE: Duration = Duration::from_millis(30);

pub struct Drain {
    pub to: String,
    /// The token of the hold that asked for it, if one did.
    pub token: Option<u64>,
    since: Instant,
    barrier: Option<Tick>,
    done: bool,
}

impl Drain {
    pub fn new(to: &str, token: Option<u64>, now: Instant) -> Drain {
        Drain {
            to: to.into(),
            token,
            since: now,
            barrier: None,
            done: false,
        }
    }

    pub fn age(&self, now: Instant) -> Duration {
        now.saturating_duration_since(self.since)
    }

    /// `tick` is the current one, so only a report that is made after this call can reach it.
    pub fn is_done(&mut self, link: Option<LinkProgress>, tick: Tick, now: Instant) -> bool {
        if self.age(now) >= SETTLE {
            let barrier = *self.barrier.get_or_insert(tick);
            self.done |= link.is_some_and(|link| link.drained && link.delivered >= barrier);
        }
        self.done
    }
}

//! Lets a worker that is kept busy by pipelines give way to the processes that feed it.
//!
//! Linux runs a thread as soon as it is woken, even if that interrupts the client or the server on
//! the same core that woke it. That is best for a lone request. Under a flood of pipelines it only
//! cuts the work into smaller batches, so the worker then asks to wait for its turn.

use std::time::{Duration, Instant};

/// The pace is judged anew this often.
const PERIOD: Duration = Duration::from_millis(10);
/// A flood is at least this many waves in a period, of this many commands on average.
const FLOOD_WAVES: usize = 40;
const FLOOD_DEPTH: usize = 4;

pub struct Pace {
    since: Instant,
    waves: usize,
    commands: usize,
    is_flooded: bool,
}

impl Pace {
    pub fn new(now: Instant) -> Self {
        Self {
            since: now,
            waves: 0,
            commands: 0,
            is_flooded: false,
        }
    }

    /// Counts a wave. Returns whether there is a flood, if that has just changed.
    #[inline]
    pub fn note(&mut self, commands: usize, now: Instant) -> Option<bool> {
        (self.waves, self.commands) = (self.waves + 1, self.commands + commands);
        let elapsed = now.saturating_duration_since(self.since);
        if elapsed < PERIOD {
            return None;
        }
        let is_flooded = elapsed < 2 * PERIOD
            && self.waves >= FLOOD_WAVES
            && self.commands >= FLOOD_DEPTH * self.waves;
        let next = Self {
            is_flooded,
            ..Self::new(now)
        };
        (std::mem::replace(self, next).is_flooded != is_flooded).then_some(is_flooded)
    }
}

/// Switches the calling thread between the usual scheduling policy and `SCHED_BATCH`. False if the
/// system does not allow that, or the thread has another policy.
#[cfg(target_os = "linux")]
#[allow(
    unsafe_code,
    reason = "no crate sets the policy and leaves the nice value; docs/performance.md has the gain"
)]
pub fn wait_for_turns(waits: bool) -> bool {
    let (from, to) = match waits {
        true => (libc::SCHED_OTHER, libc::SCHED_BATCH),
        false => (libc::SCHED_BATCH, libc::SCHED_OTHER),
    };
    // SAFETY: all zeroes is a valid `sched_param`, and the call only reads it.
    unsafe {
        libc::sched_getscheduler(0) == from
            && libc::sched_setscheduler(0, to, &std::mem::zeroed()) == 0
    }
}

#[cfg(not(target_os = "linux"))]
pub fn wait_for_turns(_: bool) -> bool {
    false
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The changes of pace over stretches of (waves, commands in each, microseconds between them).
    fn changes(stretches: &[(usize, usize, u64)]) -> Vec<bool> {
        let mut now = Instant::now();
        let (mut pace, mut changes) = (Pace::new(now), Vec::new());
        for &(waves, commands, pause) in stretches {
            for _ in 0..waves {
                now += Duration::from_micros(pause);
                changes.extend(pace.note(commands, now));
            }
        }
        changes
    }

    #[test]
    fn only_many_deep_pipelines_are_a_flood() {
        assert_eq!(changes(&[(5000, 16, 50)]), [true]);
        assert_eq!(changes(&[(5000, 1, 10), (50, 1000, 1000)]), [false; 0]);
    }

    #[test]
    fn the_first_request_after_a_pause_ends_a_flood() {
        assert_eq!(changes(&[(399, 16, 50), (1, 1, 50_000)]), [true, false]);
    }
}

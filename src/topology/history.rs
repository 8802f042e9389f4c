//! A master's recent offsets, which turn a replica's offset into a tick and a lag.

use std::time::{Duration, Instant};

use super::Tick;
use super::report::Position;

const MAX_SAMPLES: usize = 256;

#[derive(Clone, Default)]
pub struct History {
    id: String,
    /// In the order of their offsets.
    samples: Vec<Sample>,
}

#[derive(Clone, Copy)]
struct Sample {
    offset: u64,
    /// Every write stamped up to this tick lies before `offset`.
    tick: Tick,
    first_seen: Instant,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Progress {
    pub caught_up: Tick,
    pub lag: Duration,
}

impl History {
    /// `tick` must have been taken before the master was asked for `position`.
    pub fn record(&mut self, position: &Position, tick: Tick, now: Instant) {
        let went_back = |last: &Sample| last.offset > position.offset;
        if self.id != position.id || self.samples.last().is_some_and(went_back) {
            self.id.clone_from(&position.id);
            self.samples.clear();
        }
        match self.samples.last_mut() {
            Some(last) if last.offset == position.offset => last.tick = last.tick.max(tick),
            _ => self.samples.push(Sample {
                offset: position.offset,
                tick,
                first_seen: now,
            }),
        }
        if self.samples.len() > MAX_SAMPLES {
            self.thin_out();
        }
    }

    /// Drops every other sample of the older half, so that a long lag is still measured, coarsely.
    fn thin_out(&mut self) {
        let mut index = 0;
        self.samples.retain(|_| {
            index += 1;
            index > MAX_SAMPLES / 2 || index % 2 == 1
        });
    }

    /// How far a replica that was at `position` at the time `seen` has come. `None` if it holds
    /// another stream, or is behind even the oldest sample.
    pub fn progress(&self, position: &Position, seen: Instant) -> Option<Progress> {
        if position.id != self.id {
            return None;
        }
        let passed = self
            .samples
            .partition_point(|sample| sample.offset <= position.offset);
        let missing_since = self.samples.get(passed).map(|next| next.first_seen);
        Some(Progress {
            caught_up: self.samples[passed.checked_sub(1)?].tick,
            lag: missing_since.map_or(Duration::ZERO, |since| {
                seen.saturating_duration_since(since)
            }),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(id: &str, offset: u64) -> Position {
        Position {
            id: id.into(),
            offset,
        }
    }

    /// One sample a second, with the ticks 1, 2, ...
    fn history(offsets: impl IntoIterator<Item = u64>, start: Instant) -> History {
        let mut history = History::default();
        for (second, offset) in (0..).zip(offsets) {
            history.record(
                &at("x", offset),
                second + 1,
                start + Duration::from_secs(second),
            );
        }
        history
    }

    #[test]
    fn a_replica_has_the_ticks_of_the_offsets_it_has_passed() {
        let start = Instant::now();
        let history = history([10, 20, 20, 30], start);
        let now = start + Duration::from_secs(5);
        let progress = |offset| {
            let progress = history.progress(&at("x", offset), now)?;
            Some((progress.caught_up, progress.lag.as_secs()))
        };
        assert_eq!(progress(9), None);
        assert_eq!(progress(19), Some((1, 4)));
        assert_eq!(progress(20), Some((3, 2)));
        assert_eq!(progress(99), Some((4, 0)));
    }

    #[test]
    fn offsets_of_another_stream_prove_nothing() {
        let now = Instant::now();
        let mut history = history([10], now);
        assert_eq!(history.progress(&at("y", 500), now), None);
        history.record(&at("y", 0), 7, now);
        assert_eq!(history.progress(&at("x", 500), now), None);
        assert_eq!(history.progress(&at("y", 0), now).unwrap().caught_up, 7);
    }

    #[test]
    fn thinning_bounds_memory_and_never_overstates_a_tick() {
        let start = Instant::now();
        let history = history(1..=10_000, start);
        assert!(history.samples.len() <= MAX_SAMPLES);
        for offset in 1..=10_000 {
            let progress = history.progress(&at("x", offset), start).unwrap();
            assert!(progress.caught_up <= offset);
        }
    }
}

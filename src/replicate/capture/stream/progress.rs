//! Remembers moments until something has caught up with them.

use std::collections::VecDeque;

/// Past this many, the newest moment stands in for the one before it, which only delays it.
const CAPACITY: usize = 1024;

/// Values that each become true once a growing mark reaches theirs.
pub struct Milestones<M, V>(VecDeque<(M, V)>);

impl<M: Ord, V> Milestones<M, V> {
    pub fn new() -> Self {
        Self(VecDeque::new())
    }

    pub fn push(&mut self, mark: M, value: V) {
        if self.0.len() == CAPACITY || self.0.back().is_some_and(|(last, _)| *last == mark) {
            self.0.pop_back();
        }
        self.0.push_back((mark, value));
    }

    /// The newest value that `mark` has newly reached.
    pub fn reach(&mut self, mark: &M) -> Option<V> {
        let reached = self.0.partition_point(|(needed, _)| needed <= mark);
        self.0.drain(..reached).next_back().map(|(_, value)| value)
    }

    pub fn oldest(&self) -> Option<&V> {
        self.0.front().map(|(_, value)| value)
    }
}

//! How a journal is run. All of it can change while the journal is open.

use std::time::Duration;

pub(super) const MIN_SEGMENT: u64 = 16 << 10;
const MAX_SEGMENT: u64 = 16 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Options {
    /// The limit on what has yet to be confirmed.
    pub max_size: u64,
    pub fsync: Fsync,
    pub on_full: OnFull,
    /// How long confirmed segments are kept, where there is room.
    pub retain: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fsync {
    /// As soon as anything is written.
    Always,
    Every(Duration),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OnFull {
    Refuse,
    /// Give up the slowest reader's backlog, and mark its cursor.
    Drop,
}

impl Options {
    /// Small enough to free space in steps, and for recovery to read the last segment at once.
    pub(super) fn segment_size(&self) -> u64 {
        (self.max_size / 8).clamp(MIN_SEGMENT, MAX_SEGMENT)
    }
}

impl Default for Options {
    fn default() -> Self {
        Self {
            max_size: 10 << 30,
            fsync: Fsync::Every(Duration::from_millis(200)),
            on_full: OnFull::Refuse,
            retain: Duration::from_secs(60),
        }
    }
}

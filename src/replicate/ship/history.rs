//! What was known of a remote when a session began, for judging records that are read again.

use super::checkpoint::Checkpoints;
use super::layout::{Lane, Layout};
use super::resume::Seen;
use crate::journal::{Cursor, Position};

pub struct History {
    /// Everything before this was confirmed, and had not been taken back.
    pub confirmed: Position,
    /// Everything before this has been confirmed at some time.
    furthest: Position,
    /// Up to here, other journals may have delivered parts of the same streams.
    shared_until: Position,
    seen: Seen,
    shards: Vec<Shard>,
}

struct Shard {
    newest: Option<Position>,
    /// The furthest checkpoint that this process saw the shard hold and then take back.
    went_back_from: Option<Position>,
}

impl History {
    pub fn new(
        layout: &Layout,
        found: &Checkpoints<Position>,
        mut seen: Seen,
        cursor: Cursor,
        shared_until: Position,
    ) -> Self {
        seen.resize(layout.lanes(), None);
        let taken_back = |lane: Lane| {
            let now = found[lane].value()?;
            seen[usize::from(lane)].filter(|&before| before > now)
        };
        let shard = |shard| Shard {
            newest: found.newest(layout, shard),
            went_back_from: layout.lanes_of(shard).filter_map(taken_back).max(),
        };
        Self {
            confirmed: cursor.confirmed,
            furthest: cursor.furthest.max(cursor.confirmed),
            shards: (0..layout.shards()).map(shard).collect(),
            shared_until,
            seen,
        }
    }

    /// Whether the remote has at some time had the record that ends at `end`.
    pub fn was_delivered(&self, end: Position) -> bool {
        end <= self.furthest
    }

    /// Whether the lane's replies to that record were seen.
    pub fn was_observed(&self, lane: Lane, end: Position) -> bool {
        end <= self.confirmed || self.seen[usize::from(lane)] >= Some(end)
    }

    /// Whether the shard had come as far as `position`.
    pub fn had_reached(&self, shard: usize, position: Position) -> bool {
        self.shards[shard].newest >= Some(position)
    }

    /// Whether the shard still has all that other journals have delivered of the same streams.
    /// A replica holds a prefix of what its master ran, so one later checkpoint proves it.
    pub fn has_kept_the_others(&self, shard: usize) -> bool {
        self.shards[shard].newest > Some(self.shared_until)
    }

    /// Whether the shard is known to have been at `position` before it went back.
    pub fn went_back_from(&self, shard: usize, position: Position) -> bool {
        self.shards[shard].went_back_from >= Some(position)
    }
}

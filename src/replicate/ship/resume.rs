//! Decides where shipping goes on, from what the remote holds and what it held before.

use super::checkpoint::{Checkpoints, Stored};
use super::layout::{Lane, Layout};
use crate::journal::{Cursor, Position};

/// For each lane, the last checkpoint that this process saw the remote hold.
pub type Seen = Vec<Option<Position>>;

#[derive(Debug, PartialEq, Eq)]
pub struct Resumption {
    /// Reading starts here. Each lane's checkpoint then says which records it still needs.
    pub start: Position,
    /// Nothing before this is sent, whatever the checkpoints say.
    pub floor: Position,
    /// The remote has gone back, as in a failover.
    pub rolled_back: bool,
    /// It has gone back further than the journal reaches.
    pub beyond_journal: bool,
    /// A shard that had checkpoints has none: it was emptied, or they were evicted.
    pub lost: bool,
    /// Some slots have lost their checkpoints, and nothing has gone back.
    pub evicted: bool,
    /// For each shard without a checkpoint, the lane that is to get one.
    pub to_establish: Vec<Lane>,
}

/// `seen` is empty in a new process. `kept_from` is the start of the journal.
pub fn resume(
    layout: &Layout,
    found: &Checkpoints<Position>,
    seen: &[Option<Position>],
    cursor: Cursor,
    kept_from: Position,
) -> Resumption {
    // With one lane, the cursor remembers across a restart all that there is to know.
    let stored = [cursor.stored];
    let seen = if layout.is_cluster() { seen } else { &stored };
    let forgot = seen.len() != layout.lanes() && cursor.stored.is_some();
    let seen_at = |lane: Lane| seen.get(usize::from(lane)).copied().flatten();
    let oldest = kept_from.max(cursor.floor);

    let mut resumption = Resumption {
        // Any slot may have gone back unnoticed, so all that is kept is held against it.
        start: if forgot {
            oldest.min(cursor.confirmed)
        } else {
            cursor.confirmed
        },
        floor: cursor.floor,
        rolled_back: false,
        beyond_journal: false,
        lost: false,
        evicted: false,
        to_establish: Vec::new(),
    };
    for shard in 0..layout.shards() {
        let mut lanes = layout
            .lanes_of(shard)
            .filter(|&lane| found[lane] != Stored::Unknown);
        let Some(newest) = found.newest(layout, shard) else {
            if let Some(anchor) = found.anchor(layout, shard) {
                resumption.lost |= forgot || lanes.any(|lane| seen_at(lane).is_some());
                resumption.to_establish.push(anchor);
            }
            continue;
        };
        for lane in lanes.filter(|&lane| found[lane].value() < seen_at(lane)) {
            if found[lane] == Stored::Missing {
                resumption.evicted = true;
            } else {
                resumption.rolled_back = true;
                // A replica holds a prefix of what its master ran, so it has all before its newest.
                resumption.beyond_journal |= newest.items < oldest.items;
            }
            let needed_from = found[lane].value().unwrap_or_default().max(oldest);
            resumption.start = resumption.start.min(needed_from);
        }
    }
    resumption.evicted &= !resumption.rolled_back;
    if resumption.lost {
        // Starting over would apply everything twice where only the checkpoint is gone.
        resumption.floor = cursor.confirmed;
    }
    resumption.start = resumption.start.max(resumption.floor);
    if let (false, Stored::At(applied)) = (layout.is_cluster(), found[0]) {
        resumption.start = resumption.start.max(applied);
    }
    resumption
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::journal::SourceId;

    fn at(items: u32) -> Position {
        Position {
            segment: 1,
            offset: items * 100,
            items: items.into(),
        }
    }

    /// The journal reaches back to 10, and everything up to 50 is confirmed.
    fn decide(
        layout: &Layout,
        found: &[Option<u32>],
        seen: &[Option<u32>],
        stored: Option<u32>,
    ) -> Resumption {
        let mut checkpoints = Checkpoints::of_source(SourceId(1), layout);
        for (lane, found) in (0..).zip(found) {
            checkpoints[lane] = found.map_or(Stored::Missing, |items| Stored::At(at(items)));
        }
        let seen: Seen = seen.iter().map(|seen| seen.map(at)).collect();
        let cursor = Cursor {
            confirmed: at(50),
            stored: stored.map(at),
            ..Cursor::default()
        };
        resume(layout, &checkpoints, &seen, cursor, at(10))
    }

    fn standalone(found: Option<u32>, stored: Option<u32>) -> Resumption {
        decide(&Layout::new(vec![0], 1), &[found], &[], stored)
    }

    fn cluster(found: [Option<u32>; 4], seen: &[Option<u32>]) -> Resumption {
        decide(&Layout::new(vec![0, 0, 1, 1], 2), &found, seen, Some(50))
    }

    #[test]
    fn records_for_other_dcs_are_not_read_again() {
        let resumption = standalone(Some(5), Some(5));
        assert_eq!((resumption.start, resumption.rolled_back), (at(50), false));
    }

    #[test]
    fn a_batch_whose_reply_was_lost_is_passed() {
        assert_eq!(standalone(Some(60), Some(50)).start, at(60));
    }

    #[test]
    fn a_failover_rewinds_as_far_as_the_journal_reaches() {
        let within = standalone(Some(30), Some(50));
        assert_eq!((within.start, within.beyond_journal), (at(30), false));
        let beyond = standalone(Some(5), Some(50));
        assert_eq!((beyond.start, beyond.beyond_journal), (at(10), true));
    }

    #[test]
    fn a_missing_checkpoint_does_not_start_over() {
        let lost = standalone(None, Some(50));
        assert_eq!(
            (lost.start, lost.lost, lost.to_establish),
            (at(50), true, vec![0])
        );
        assert!(!standalone(None, None).lost);
    }

    #[test]
    fn a_cluster_rewinds_for_the_slot_that_went_back() {
        let seen = [Some(12), Some(50), Some(45), None];
        assert_eq!(cluster(seen, &seen).start, at(50));
        assert_eq!(
            cluster([Some(12), Some(50), Some(40), None], &seen).start,
            at(40)
        );
        let first_write_lost = cluster([Some(12), None, Some(45), None], &seen);
        assert_eq!(
            (first_write_lost.start, first_write_lost.lost),
            (at(10), false)
        );
    }

    #[test]
    fn a_new_process_holds_the_whole_journal_against_a_cluster() {
        assert_eq!(
            cluster([Some(12), Some(50), Some(45), None], &[]).start,
            at(10)
        );
    }

    #[test]
    fn an_emptied_shard_is_not_replayed_and_a_new_one_is_not_lost() {
        let found = [Some(12), Some(50), None, None];
        let emptied = cluster(found, &[Some(12), Some(50), Some(45), None]);
        assert_eq!(
            (emptied.start, emptied.floor, emptied.lost),
            (at(50), at(50), true)
        );
        let new = cluster(found, &found);
        assert_eq!((new.lost, new.to_establish), (false, vec![2]));
    }
}

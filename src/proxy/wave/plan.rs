//! Cuts a wave into pieces that run one after another, so that program order holds across servers.
//!
//! Reads before the first write run first, wherever is best. Everything from the first write to the
//! last shares the primary's connection, which keeps it in order. Reads after the last write wait for
//! its reply, and are then free again: only those whose keys were written go to the primary.

use std::ops::Range;

use super::{Unit, Wave};
use crate::command::Access;

/// With no other server to go to, this few reads are not worth a round trip of their own.
const READS_WORTH_A_TRIP: usize = 32;

/// Replies to a piece with writes cannot be fetched again, so all must be held at once.
const READS_AMONG_WRITES: usize = 64;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Piece {
    pub units: Range<usize>,
    /// Whether it holds anything that must not run twice.
    pub writes: bool,
}

impl Wave {
    pub fn whole(&self) -> Piece {
        Piece {
            units: 0..self.units.len(),
            writes: self.units.iter().any(|unit| !unit.access.is_repeatable()),
        }
    }

    /// The piece that starts at unit `from`. A piece of reads has at most `read_window` of them.
    pub fn piece(&self, from: usize, has_readers: bool, read_window: usize) -> Piece {
        let mut piece = next_piece(&self.units, from, has_readers, read_window);
        let after = self
            .cuts
            .partition_point(|cut| cut.units.start < piece.units.end);
        if let Some(cut) = after.checked_sub(1).map(|last| &self.cuts[last]) {
            piece.units.end = piece.units.end.max(cut.units.end);
        }
        piece
    }
}

fn next_piece(units: &[Unit], from: usize, has_readers: bool, read_window: usize) -> Piece {
    let rest = &units[from..];
    let is_write = |unit: &Unit| !unit.access.is_repeatable();
    let stand_alone = |reads: &[Unit]| {
        reads.len() > READS_WORTH_A_TRIP
            || (has_readers && reads.iter().any(|unit| unit.access == Access::Read))
    };
    let leading = rest.iter().position(is_write).unwrap_or(rest.len());
    if leading == rest.len() || stand_alone(&rest[..leading]) {
        return Piece {
            units: from..from + leading.min(read_window),
            writes: false,
        };
    }
    let mut reads = rest
        .iter()
        .enumerate()
        .skip(leading)
        .filter(|(_, unit)| !is_write(unit));
    let too_many = reads
        .nth(read_window.min(READS_AMONG_WRITES))
        .map(|(at, _)| at);
    let through_last_write = rest[..too_many.unwrap_or(rest.len())]
        .iter()
        .rposition(is_write)
        .map_or(0, |last| last + 1);
    let length = if too_many.is_some() || stand_alone(&rest[through_last_write..]) {
        through_last_write
    } else {
        rest.len()
    };
    Piece {
        units: from..from + length,
        writes: true,
    }
}

#[cfg(test)]
mod tests {
    use super::super::Place;
    use super::*;

    fn pieces(program: &str, has_readers: bool, read_window: usize) -> Vec<&str> {
        let unit = |letter| Unit {
            commands: 0..1,
            access: if letter == 'w' {
                Access::Write
            } else {
                Access::Read
            },
            slot: None,
            place: Place::Anywhere,
        };
        let units: Vec<Unit> = program.chars().map(unit).collect();
        let (mut from, mut pieces) = (0, Vec::new());
        while from < units.len() {
            let piece = next_piece(&units, from, has_readers, read_window);
            assert_eq!(piece.writes, program[piece.units.clone()].contains('w'));
            from = piece.units.end;
            pieces.push(&program[piece.units]);
        }
        pieces
    }

    #[test]
    fn reads_around_the_writes_run_apart_from_them() {
        assert_eq!(pieces("rrwrwrr", true, 100), ["rr", "wrw", "rr"]);
        assert_eq!(pieces("www", true, 1), ["www"]);
        assert_eq!(pieces("rrrrr", true, 2), ["rr", "rr", "r"]);
        assert_eq!(pieces("wrwrwrw", true, 2), ["wrwrw", "r", "w"]);
    }

    #[test]
    fn with_one_server_a_short_pipeline_is_one_trip() {
        assert_eq!(pieces("rrwrwrr", false, 100), ["rrwrwrr"]);
        let many_reads = "r".repeat(40);
        assert_eq!(
            pieces(&format!("w{many_reads}"), false, 100),
            ["w", &many_reads]
        );
    }
}

//! Cuts a replication stream into units: single commands, and whole transactions.

use std::ops::Range;

use crate::command::is_reserved;
use crate::resp::{ProtocolError, Request, RequestLimits, RequestScanner, Requests};

pub struct Unit {
    /// Its commands in [`Units::commands`], without `MULTI` and `EXEC`.
    commands: Range<usize>,
    /// The stream's offset after it.
    pub end: u64,
    pub is_transaction: bool,
}

pub struct Units {
    scanner: RequestScanner,
    /// Those of the whole units, then those of a transaction that is still open.
    commands: Requests,
    whole: Vec<Unit>,
    in_transaction: bool,
    offset: u64,
}

impl Units {
    pub fn new(offset: u64) -> Self {
        Self {
            scanner: RequestScanner::new(RequestLimits::NONE),
            commands: Requests::new(),
            whole: Vec::new(),
            in_transaction: false,
            offset,
        }
    }

    /// Takes the whole commands at the start of `bytes`, and returns their length.
    pub fn feed(&mut self, bytes: &[u8]) -> Result<usize, ProtocolError> {
        let mut taken = 0;
        while let Some((request, length)) = self.scanner.scan(&bytes[taken..])? {
            taken += length;
            self.offset += length as u64;
            let is_transaction = self.in_transaction;
            if request.is(0, "multi") || request.is(0, "exec") {
                self.in_transaction = request.is(0, "multi");
            } else {
                self.commands.push(request);
            }
            if !self.in_transaction {
                let start = self.whole.last().map_or(0, |unit| unit.commands.end);
                let commands = start..self.commands.len();
                self.whole.push(Unit {
                    commands,
                    end: self.offset,
                    is_transaction,
                });
            }
        }
        Ok(taken)
    }

    pub fn whole(&self) -> &[Unit] {
        &self.whole
    }

    pub fn commands(&self, unit: &Unit) -> impl Iterator<Item = Request<'_>> + Clone {
        unit.commands.clone().map(|index| self.commands.get(index))
    }

    /// The command by which Twinspan marks a unit as its own: a `SET` of one of its keys comes
    /// first. Only keys that expired on being touched can be ahead of it.
    pub fn own_mark(&self, unit: &Unit) -> Option<Request<'_>> {
        let is_prelude = |request: &Request<'_>| is_deletion(*request) || request.is(0, "select");
        let first = self.commands(unit).find(|request| !is_prelude(request))?;
        (first.is(0, "set") && is_reserved(first.arg(1))).then_some(first)
    }

    /// The key, if the unit looks as an eviction does.
    pub fn lone_deletion(&self, unit: &Unit) -> Option<&[u8]> {
        let request = self
            .commands(unit)
            .next()
            .filter(|_| !unit.is_transaction)?;
        (may_be_housekeeping(request) && request.len() == 2).then(|| request.arg(1))
    }

    /// Drops the first `count` whole units.
    pub fn forget(&mut self, count: usize) {
        const KEPT_CAPACITY: usize = 4 << 20;
        let Some(last) = self.whole.drain(..count).next_back() else {
            return;
        };
        let kept = last.commands.end..self.commands.len();
        for Unit { commands, .. } in &mut self.whole {
            *commands = commands.start - kept.start..commands.end - kept.start;
        }
        if kept.is_empty() && self.commands.capacity() <= KEPT_CAPACITY {
            self.commands.clear();
        } else {
            let all = std::mem::take(&mut self.commands);
            self.commands.extend_from(&all, kept);
        }
    }
}

pub fn is_deletion(request: Request<'_>) -> bool {
    request.is(0, "del") || request.is(0, "unlink")
}

/// Whether Redis may have made this deletion up, for an expiry, an eviction or a migration. It
/// writes those in capitals, and passes on a client's own spelling.
pub fn may_be_housekeeping(request: Request<'_>) -> bool {
    matches!(request.name(), b"DEL" | b"UNLINK")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn transactions_stay_whole_wherever_the_stream_is_cut() {
        let mut stream = Requests::new();
        for command in [
            "INCR a",
            "MULTI",
            "DEL x",
            "SET __twinspan:c 1",
            "INCR b",
            "EXEC",
            "PING",
        ] {
            stream.push_args(&command.split(' ').collect::<Vec<_>>());
        }
        let bytes = stream.bytes();
        for cut in 0..bytes.len() {
            let (mut units, mut seen, mut taken) = (Units::new(100), Vec::new(), 0);
            for end in [cut, bytes.len()] {
                taken += units.feed(&bytes[taken..end]).unwrap();
                for unit in units.whole() {
                    seen.push((
                        units.commands(unit).count(),
                        units.own_mark(unit).is_some(),
                        unit.end,
                    ));
                }
                units.forget(units.whole().len());
            }
            let end = 100 + bytes.len() as u64;
            assert_eq!(
                seen,
                [(1, false, 121), (3, true, end - 14), (1, false, end)],
                "cut at {cut}"
            );
        }
    }
}

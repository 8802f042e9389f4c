//! Reads an open journal.

use std::fs::File;
use std::io;

use super::scan::{self, Found, Scanner};
use super::{Chunk, Damage, Journal, Position, ReadError, segment};

impl Journal {
    /// Like [`Journal::read`], but only if that needs no disk.
    pub fn read_recent(&self, from: Position, limit: usize) -> Option<Chunk> {
        self.shared.log.lock().read_recent(from, limit)
    }

    /// About `limit` bytes of flushed entries from `from` on. It is empty only at the end.
    pub fn read(&self, mut from: Position, limit: usize) -> Result<Chunk, ReadError> {
        loop {
            let log = self.shared.log.lock();
            if let Some(chunk) = log.read_recent(from, limit) {
                return Ok(chunk);
            }
            let written = log.written;
            let span = log
                .ledger
                .span_from(from)
                .map(|span| (span.start, span.size));
            drop(log);

            let (start, size) = span.unwrap_or((written, written.offset));
            if (start.segment, start.offset) > (from.segment, from.offset) {
                from = self.step(from, start)?;
            } else if start.segment == written.segment {
                return self.read_file(from, written.offset, written, limit);
            } else {
                let end = Position {
                    offset: size,
                    ..from
                };
                return self.read_file(from, size, end, limit);
            }
        }
    }

    /// Goes from the end of one segment to the start of the next, if nothing is missing between.
    fn step(&self, from: Position, start: Position) -> Result<Position, Damage> {
        if start.items == u64::MAX {
            // The header is damaged. The first entry has the same count.
            Ok(Position {
                items: from.items,
                ..start
            })
        } else if start.items > from.items {
            Err(self.damage(from, scan::missing(from, start), start))
        } else {
            Ok(start)
        }
    }

    fn read_file(
        &self,
        from: Position,
        size: u32,
        end: Position,
        limit: usize,
    ) -> Result<Chunk, ReadError> {
        let file = segment::path(self.dir(), from.segment);
        let source = self.source;
        let scan = |bytes| {
            Scanner {
                bytes,
                source,
                size,
            }
            .scan(from, limit)
        };
        match File::open(&file).and_then(scan) {
            Ok(Found::Entries(chunk)) => Ok(chunk),
            Ok(Found::End) => Ok(Chunk::empty(end)),
            Ok(Found::Damage { what, next }) => {
                let resume = next.unwrap_or_else(|| self.after_segment(end));
                Err(self.damage(from, what, resume).into())
            }
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                let what = "the file is gone".to_owned();
                Err(self.damage(from, what, self.after_segment(end)).into())
            }
            Err(error) => Err(ReadError::Io { file, error }),
        }
    }

    /// `end` with the right count of items, so that one loss is not reported twice.
    fn after_segment(&self, end: Position) -> Position {
        let log = self.shared.log.lock();
        let next = log.ledger.span_from(end).map(|span| span.start);
        match next.or(Some(log.written)) {
            Some(next) if next.segment > end.segment && next.items != u64::MAX => next,
            _ => end,
        }
    }

    fn damage(&self, at: Position, what: String, resume: Position) -> Damage {
        Damage {
            file: segment::path(self.dir(), at.segment),
            offset: at.offset,
            what,
            resume,
        }
    }
}

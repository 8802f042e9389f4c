//! The journal's bookkeeping: which segments exist, who still needs them, and which can go.

use std::collections::{BTreeMap, VecDeque};
use std::time::Instant;

use super::{Cursor, Options, Position};

/// The most that is kept of what every reader has confirmed.
const MAX_RETAINED: u64 = 256 << 20;

pub struct Span {
    pub start: Position,
    pub size: u32,
    /// The size of all earlier segments, which turns a position into a count of bytes.
    base: u64,
    confirmed_at: Option<Instant>,
}

struct Reader {
    cursor: Cursor,
    confirmed_at: Instant,
}

#[derive(Default)]
pub struct Ledger {
    /// Oldest first. The last one is being written.
    spans: VecDeque<Span>,
    readers: BTreeMap<String, Reader>,
    /// The count of bytes before the slowest cursor.
    confirmed_bytes: Option<u64>,
}

impl Ledger {
    pub fn push_segment(&mut self, start: Position, size: u32) {
        self.spans.push_back(Span {
            start,
            size,
            base: self.end_bytes(),
            confirmed_at: None,
        });
    }

    pub fn grow_to(&mut self, size: u32) {
        if let Some(active) = self.spans.back_mut() {
            active.size = size;
        }
    }

    pub fn start(&self) -> Position {
        match self
            .spans
            .front()
            .map(|span| span.start)
            .unwrap_or_default()
        {
            start if start.items == u64::MAX => Position { items: 0, ..start },
            start => start,
        }
    }

    /// The first segment that holds anything at or after `position`.
    pub fn span_from(&self, position: Position) -> Option<&Span> {
        let is_before =
            |span: &Span| (span.start.segment, span.size) <= (position.segment, position.offset);
        self.spans.get(self.spans.partition_point(is_before))
    }

    fn end_bytes(&self) -> u64 {
        self.spans
            .back()
            .map_or(0, |span| span.base + u64::from(span.size))
    }

    fn bytes_before(&self, position: Position) -> u64 {
        match self.span_from(position) {
            Some(span) if span.start.segment == position.segment => {
                span.base + u64::from(position.offset)
            }
            Some(span) => span.base,
            None => self.end_bytes(),
        }
    }

    pub fn bytes_after(&self, position: Position) -> u64 {
        self.end_bytes() - self.bytes_before(position)
    }

    pub fn size(&self) -> u64 {
        self.end_bytes() - self.spans.front().map_or(0, |span| span.base)
    }

    /// The bytes that the slowest reader has yet to confirm.
    pub fn backlog(&self) -> u64 {
        self.confirmed_bytes
            .map_or(0, |confirmed| self.end_bytes() - confirmed)
    }

    pub fn cursor(&self, name: &str) -> Option<Cursor> {
        self.readers.get(name).map(|reader| reader.cursor)
    }

    pub fn cursors(&self) -> BTreeMap<String, Cursor> {
        let entry = |(name, reader): (&String, &Reader)| (name.clone(), reader.cursor);
        self.readers.iter().map(entry).collect()
    }

    pub fn slowest(&self) -> Option<(&str, Position)> {
        let readers = self.readers.iter();
        let positions = readers.map(|(name, reader)| (name.as_str(), reader.cursor.confirmed));
        positions.min_by_key(|&(_, confirmed)| confirmed)
    }

    pub fn insert(&mut self, name: &str, cursor: Cursor, now: Instant) {
        let confirmed_at = now;
        self.readers.insert(
            name.to_owned(),
            Reader {
                cursor,
                confirmed_at,
            },
        );
        self.cursors_moved();
    }

    pub fn remove(&mut self, name: &str) {
        self.readers.remove(name);
        self.cursors_moved();
    }

    pub fn update(&mut self, name: &str, change: impl FnOnce(&mut Cursor)) {
        if let Some(reader) = self.readers.get_mut(name) {
            change(&mut reader.cursor);
        }
        self.cursors_moved();
    }

    pub fn confirm(&mut self, name: &str, position: Position, now: Instant) {
        if let Some(reader) = self.readers.get_mut(name) {
            reader.cursor.confirmed = position.max(reader.cursor.floor);
            reader.cursor.furthest = position.max(reader.cursor.furthest);
            reader.confirmed_at = now;
        }
        self.cursors_moved();
    }

    /// Gives up the slowest reader's backlog. False if it has none.
    pub fn drop_slowest(&mut self, end: Position) -> bool {
        let Some((name, _)) = self.slowest().filter(|&(_, confirmed)| confirmed < end) else {
            return false;
        };
        let name = name.to_owned();
        self.update(&name, |cursor| {
            cursor.dropped |= cursor.confirmed.items < end.items;
            (cursor.confirmed, cursor.floor) = (end, end);
        });
        true
    }

    fn cursors_moved(&mut self) {
        self.confirmed_bytes = self
            .slowest()
            .map(|(_, confirmed)| self.bytes_before(confirmed));
    }

    /// Forgets the segments that can be deleted, and returns their numbers. `shortfall` is how
    /// much more space the disk should have.
    ///
    /// A confirmed segment stays for a while, because a failover can undo a confirmation. That time
    /// runs only while every reader keeps confirming: one that is cut off may yet come back for it.
    pub fn expire(
        &mut self,
        oldest_open: u32,
        options: &Options,
        mut shortfall: u64,
        now: Instant,
    ) -> Vec<u32> {
        let confirmed = self.confirmed_bytes.unwrap_or(u64::MAX);
        let all_heard_at = self
            .readers
            .values()
            .map(|reader| reader.confirmed_at)
            .min();
        let closed = self.spans.len().saturating_sub(1);
        for span in self.spans.iter_mut().take(closed) {
            let is_confirmed = span.base + u64::from(span.size) <= confirmed;
            span.confirmed_at = is_confirmed.then(|| span.confirmed_at.unwrap_or(now));
        }
        let mut expired = Vec::new();
        while let Some(oldest) = self.spans.front()
            && let Some(confirmed_at) = oldest.confirmed_at
            && oldest.start.segment < oldest_open
            && (shortfall > 0
                || all_heard_at.unwrap_or(now) >= confirmed_at + options.retain
                || self.size() - self.backlog().min(self.size()) > MAX_RETAINED
                || self.size() + options.segment_size() > options.max_size)
        {
            shortfall = shortfall.saturating_sub(oldest.size.into());
            expired.push(oldest.start.segment);
            self.spans.pop_front();
        }
        expired
    }
}

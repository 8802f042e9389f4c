//! The end of the journal, where entries are added. All of it is behind one lock.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use super::frame::{self, Chunk, Place};
use super::ledger::Ledger;
use super::options::MIN_SEGMENT;
use super::{OnFull, Options, Position, Refused, SourceId, segment};

/// Disk space is claimed in steps of this size.
const ALLOCATION_STEP: u64 = 1 << 20;
/// Offsets have 32 bits. Admission stops well short, as a record can outgrow the room of its note.
const MAX_ADMITTED_OFFSET: u64 = 2 << 30;
/// The newest entries stay in memory for readers that keep up: at most, and at least, this much.
const RECENT_MAX: usize = 1 << 20;
const RECENT_MIN: usize = 128 << 10;

pub struct Log {
    pub source: SourceId,
    pub options: Options,
    pub ledger: Ledger,
    pub file: Arc<File>,
    /// After the last entry.
    pub end: Position,
    /// After the last entry that the operating system has.
    pub written: Position,
    /// The segment's last bytes, up to `end`.
    recent: Vec<u8>,
    allocated: u64,
    /// As last measured.
    pub free_space: u64,
    /// The open notes, and the room promised to each.
    pub notes: BTreeMap<Place, u64>,
    pub promised: u64,
    pub write_failure: Option<Refused>,
    /// After a failed fsync the file cannot be trusted again. Only a new segment ends this.
    pub sync_failure: Option<Refused>,
    /// Why the last admission failed, and how much it asked for.
    pub last_refusal: Option<(Refused, u64)>,
    pub closing: bool,
}

impl Log {
    /// A log with no segment of its own until [`Log::switch_to`] gives it `file`.
    pub fn new(
        source: SourceId,
        options: Options,
        ledger: Ledger,
        file: Arc<File>,
        end: Position,
    ) -> Self {
        Self {
            source,
            options,
            ledger,
            file,
            end,
            written: end,
            recent: Vec::new(),
            allocated: 0,
            free_space: u64::MAX,
            notes: BTreeMap::new(),
            promised: 0,
            write_failure: None,
            sync_failure: None,
            last_refusal: None,
            closing: false,
        }
    }

    pub fn failure(&self) -> Option<&Refused> {
        self.write_failure.as_ref().or(self.sync_failure.as_ref())
    }

    /// Makes sure that `bytes` more will fit, in the journal and on the disk.
    pub fn admit(&mut self, bytes: u64) -> Result<(), Refused> {
        let result = self.find_room(bytes);
        self.last_refusal = match &result {
            Ok(()) | Err(Refused::TooLarge) => None,
            Err(refused) => Some((refused.clone(), bytes)),
        };
        result
    }

    fn find_room(&mut self, bytes: u64) -> Result<(), Refused> {
        if let Some(failure) = self.failure() {
            return Err(failure.clone());
        }
        let wanted = self.promised + bytes;
        let reach = u64::from(self.end.offset) + wanted;
        let may_drop = self.options.on_full == OnFull::Drop;
        if reach > MAX_ADMITTED_OFFSET || (bytes > self.options.max_size && !may_drop) {
            return Err(Refused::TooLarge);
        }
        while self.ledger.backlog() + wanted > self.options.max_size {
            if !may_drop {
                let slowest = self.ledger.slowest();
                return Err(Refused::Full {
                    backlog: self.ledger.backlog(),
                    waiting_for: slowest.map(|(name, _)| name.to_owned()).unwrap_or_default(),
                });
            }
            if !self.ledger.drop_slowest(self.written) {
                break;
            }
        }
        let allocated = self.allocate(reach).map_err(Refused::from);
        if may_drop && allocated == Err(Refused::DiskFull) {
            self.ledger.drop_slowest(self.written);
        }
        allocated
    }

    fn allocate(&mut self, reach: u64) -> io::Result<()> {
        if reach > self.allocated {
            let to = reach + ALLOCATION_STEP.min(self.segment_size());
            segment::allocate(&self.file, self.allocated, to)?;
            self.allocated = to;
        }
        Ok(())
    }

    /// Adds an entry in memory, and returns where it starts.
    pub fn push(&mut self, mut header: frame::Header, payload: &[u8]) -> Place {
        let place = (self.end.segment, self.end.offset);
        header.items_before = self.end.items;
        self.recent
            .extend_from_slice(&header.encode(self.source, place));
        self.recent.extend_from_slice(payload);
        self.end = header.end(self.end);
        self.ledger.grow_to(self.end.offset);
        place
    }

    /// Hands what is only in memory to the operating system. After a failure it is still there.
    pub fn write(&mut self) -> Result<(), Refused> {
        let unwritten = (self.end.offset - self.written.offset) as usize;
        let bytes = &self.recent[self.recent.len() - unwritten..];
        let result = self.file.write_all_at(bytes, self.written.offset.into());
        self.write_failure = result.err().map(Refused::from);
        if let Some(failure) = &self.write_failure {
            return Err(failure.clone());
        }
        self.written = self.end;
        if self.recent.len() > RECENT_MAX {
            self.recent.drain(..self.recent.len() - RECENT_MIN);
            self.recent.shrink_to(2 * RECENT_MAX);
        }
        Ok(())
    }

    /// The written entries from `from` on, up to about `limit` bytes, if they are still in memory.
    pub fn read_recent(&self, from: Position, limit: usize) -> Option<Chunk> {
        if from >= self.written {
            return Some(Chunk::empty(from));
        }
        if from.segment != self.end.segment {
            return None;
        }
        let distance = self.end.offset.checked_sub(from.offset)? as usize;
        let start = self.recent.len().checked_sub(distance)?;
        let length = self.written.offset.checked_sub(from.offset)? as usize;
        let bytes = &self.recent[start..start + length];
        let first = frame::Header::verify(bytes, self.source, (from.segment, from.offset))?;
        if first.items_before != from.items {
            return None;
        }
        let taken = |end: Position| (end.offset - from.offset) as usize;
        let mut ends = frame::entries(bytes, from).map(|entry| entry.end);
        let end = if length > limit {
            ends.find(|&end| taken(end) >= limit)?
        } else {
            self.written
        };
        Some(Chunk {
            start: from,
            end,
            bytes: bytes[..taken(end)].to_vec(),
        })
    }

    pub fn oldest_open(&self) -> Option<u32> {
        self.notes.keys().next().map(|&(segment, _)| segment)
    }

    /// Only a finished segment can be deleted, so the last one must not take all that is free.
    fn segment_size(&self) -> u64 {
        (self.free_space / 8).clamp(MIN_SEGMENT, self.options.segment_size())
    }

    /// Gives back the space that was claimed and not promised to anyone.
    pub fn release_spare_space(&mut self) {
        let size = self.written.offset.into();
        if self.promised == 0 && self.written == self.end && self.file.set_len(size).is_ok() {
            self.allocated = size;
        }
    }

    pub fn wants_new_segment(&self) -> bool {
        u64::from(self.end.offset) >= self.segment_size() || self.sync_failure.is_some()
    }

    /// Goes on in a new, empty file. Everything so far must have been written.
    pub fn switch_to(&mut self, file: Arc<File>, number: u32) -> io::Result<()> {
        let header = segment::Header {
            number,
            source: self.source,
            items_before: self.end.items,
            oldest_open: self.oldest_open().unwrap_or(number),
        };
        let allocated = u64::from(segment::HEADER_LEN) + self.promised;
        if self.promised > 0 {
            segment::allocate(&file, 0, allocated)?;
        }
        file.write_all_at(&header.encode(), 0)?;
        (self.file, self.allocated) = (file, allocated);
        (self.end.segment, self.end.offset) = (number, segment::HEADER_LEN);
        self.written = self.end;
        self.recent.clear();
        self.ledger.push_segment(self.end, segment::HEADER_LEN);
        Ok(())
    }
}

//! Reads a segment's entries without trusting a byte of it.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use super::frame::{Chunk, HEADER_LEN, Header};
use super::{Position, SourceId};

/// How much is read at once where nobody waits for the first entry.
pub const BULK: usize = 1 << 20;

/// A segment's bytes.
pub trait Bytes {
    /// Up to `length` bytes; fewer only at the end.
    fn read(&self, offset: u32, length: usize) -> io::Result<Vec<u8>>;
}

impl Bytes for File {
    fn read(&self, offset: u32, length: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; length];
        let mut filled = 0;
        while filled < length {
            match self.read_at(&mut bytes[filled..], u64::from(offset) + filled as u64) {
                Ok(0) => break,
                Ok(count) => filled += count,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        bytes.truncate(filled);
        Ok(bytes)
    }
}

impl Bytes for &[u8] {
    fn read(&self, offset: u32, length: usize) -> io::Result<Vec<u8>> {
        let rest = self.get(offset as usize..).unwrap_or_default();
        Ok(rest[..length.min(rest.len())].to_vec())
    }
}

/// What lies at a position.
pub enum Found {
    Entries(Chunk),
    End,
    /// No good entry starts here. One may start later in the segment.
    Damage {
        what: String,
        next: Option<Position>,
    },
}

pub struct Scanner<B> {
    pub bytes: B,
    pub source: SourceId,
    /// Nothing past this offset is looked at.
    pub size: u32,
}

impl<B: Bytes> Scanner<B> {
    /// Reads about `limit` bytes of entries, and at least one entry.
    pub fn scan(&self, from: Position, limit: usize) -> io::Result<Found> {
        if from.offset >= self.size {
            return Ok(Found::End);
        }
        let mut bytes = self.read(from.offset, limit.max(HEADER_LEN))?;
        let Some(first) = self.header(&bytes, from) else {
            return self.damage(
                "an entry's header is incomplete or fails its checksum",
                from,
            );
        };
        let start = Position {
            items: first.items_before,
            ..from
        };
        if start.items > from.items {
            return Ok(Found::Damage {
                what: missing(from, start),
                next: Some(start),
            });
        }
        if first.size() > bytes.len() {
            bytes = self.read(from.offset, first.size())?;
        }
        let (mut end, mut taken) = (start, 0);
        while let Some(header) = self.header(&bytes[taken..], end)
            && header.items_before == end.items
            && let Some(entry) = bytes[taken..].get(..header.size())
            && header.matches(&entry[HEADER_LEN..])
        {
            end = header.end(end);
            taken += header.size();
        }
        if taken == 0 {
            return self.damage("an entry is incomplete or fails its checksum", from);
        }
        bytes.truncate(taken);
        Ok(Found::Entries(Chunk { start, end, bytes }))
    }

    fn read(&self, offset: u32, length: usize) -> io::Result<Vec<u8>> {
        let left = self.size.saturating_sub(offset) as usize;
        self.bytes.read(offset, length.min(left))
    }

    fn header(&self, bytes: &[u8], at: Position) -> Option<Header> {
        Header::verify(bytes, self.source, (at.segment, at.offset))
    }

    fn damage(&self, what: &str, at: Position) -> io::Result<Found> {
        Ok(Found::Damage {
            what: what.to_owned(),
            next: self.next_header(at)?,
        })
    }

    fn next_header(&self, after: Position) -> io::Result<Option<Position>> {
        let mut at = after;
        loop {
            let window = self.read(at.offset + 1, BULK)?;
            if window.len() < HEADER_LEN {
                return Ok(None);
            }
            for candidate in window.windows(HEADER_LEN) {
                at.offset += 1;
                if let Some(header) = self.header(candidate, at) {
                    at.items = header.items_before;
                    return Ok(Some(at));
                }
            }
        }
    }
}

/// Describes a jump in the count of items.
pub fn missing(expected: Position, found: Position) -> String {
    format!("{} writes are missing", found.items - expected.items)
}

//! How entries lie in a segment.

use super::{Position, SourceId};

pub const HEADER_LEN: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Something for the cursors' owners to deliver.
    Record = 1,
    /// An intention, which matters only if no record closes it.
    Note = 2,
}

/// What precedes each payload. Numbers are little-endian.
///
/// ```text
///  0  payload length   u32        16  segment of the note that this closes, or 0   u32
///  4  kind             u8         20  offset of that note                          u32
///  5  items            u24        24  CRC-32 of the payload                        u32
///  8  items before     u64        28  CRC-32 of bytes 0..28, salted                u32
/// ```
///
/// The salt ties a header to its journal and place. So the search for the next good entry after
/// damage cannot be misled by a user's value that looks like one.
#[derive(Clone, Copy)]
pub struct Header {
    pub length: u32,
    pub kind: Kind,
    pub items: u32,
    pub items_before: u64,
    pub closes: Option<Place>,
    checksum: u32,
}

/// A segment and an offset in it.
pub type Place = (u32, u32);

const MAX_ITEMS: u32 = (1 << 24) - 1;

fn header_checksum(fields: &[u8], source: SourceId, (segment, offset): Place) -> u32 {
    let salt = (source.0 as u32 ^ segment).rotate_left(16) ^ offset;
    let mut hasher = crc32fast::Hasher::new_with_initial(salt);
    hasher.update(fields);
    hasher.finalize()
}

impl Header {
    /// Does the costly part of encoding, which needs no lock. `items_before` is set later.
    pub fn new(kind: Kind, payload: &[u8], items: u32, closes: Option<Place>) -> Self {
        Self {
            length: u32::try_from(payload.len()).unwrap_or(u32::MAX),
            kind,
            items: items.min(MAX_ITEMS),
            items_before: 0,
            closes,
            checksum: crc32fast::hash(payload),
        }
    }

    pub fn encode(&self, source: SourceId, place: Place) -> [u8; HEADER_LEN] {
        let (segment, offset) = self.closes.unwrap_or_default();
        let mut bytes = [0; HEADER_LEN];
        bytes[..4].copy_from_slice(&self.length.to_le_bytes());
        bytes[4..8].copy_from_slice(&(self.items << 8 | self.kind as u32).to_le_bytes());
        bytes[8..16].copy_from_slice(&self.items_before.to_le_bytes());
        bytes[16..20].copy_from_slice(&segment.to_le_bytes());
        bytes[20..24].copy_from_slice(&offset.to_le_bytes());
        bytes[24..28].copy_from_slice(&self.checksum.to_le_bytes());
        let checksum = header_checksum(&bytes[..28], source, place);
        bytes[28..].copy_from_slice(&checksum.to_le_bytes());
        bytes
    }

    /// The header at the start of `bytes`, if it is whole and was written for this place.
    pub fn verify(bytes: &[u8], source: SourceId, place: Place) -> Option<Self> {
        let header = Self::decode(bytes)?;
        (u32_at(bytes, 28) == header_checksum(&bytes[..28], source, place)).then_some(header)
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let bytes = bytes.get(..HEADER_LEN)?;
        Some(Self {
            kind: match bytes[4] {
                1 => Kind::Record,
                2 => Kind::Note,
                _ => return None,
            },
            length: u32_at(bytes, 0),
            items: u32_at(bytes, 4) >> 8,
            items_before: u64_at(bytes, 8),
            closes: Some((u32_at(bytes, 16), u32_at(bytes, 20))).filter(|&place| place != (0, 0)),
            checksum: u32_at(bytes, 24),
        })
    }

    pub fn matches(&self, payload: &[u8]) -> bool {
        crc32fast::hash(payload) == self.checksum
    }

    /// The size of the entry, header included.
    pub fn size(&self) -> usize {
        HEADER_LEN + self.length as usize
    }

    /// The position after this entry, if it starts at `start`.
    pub fn end(&self, start: Position) -> Position {
        Position {
            segment: start.segment,
            offset: start.offset.saturating_add(self.size() as u32),
            items: self.items_before.saturating_add(self.items.into()),
        }
    }
}

pub fn u32_at(bytes: &[u8], at: usize) -> u32 {
    u32::from_le_bytes([bytes[at], bytes[at + 1], bytes[at + 2], bytes[at + 3]])
}

pub fn u64_at(bytes: &[u8], at: usize) -> u64 {
    u64::from(u32_at(bytes, at)) | u64::from(u32_at(bytes, at + 4)) << 32
}

/// One entry, borrowed from a [`Chunk`].
#[derive(Clone, Copy, Debug)]
pub struct Entry<'a> {
    pub start: Position,
    pub end: Position,
    pub kind: Kind,
    pub payload: &'a [u8],
    pub(super) closes: Option<Place>,
}

/// Whole, intact entries that follow each other in one segment.
#[derive(Clone, Debug, Default)]
pub struct Chunk {
    pub(super) start: Position,
    pub(super) end: Position,
    pub(super) bytes: Vec<u8>,
}

impl Chunk {
    pub(super) fn empty(at: Position) -> Self {
        Self {
            start: at,
            end: at,
            bytes: Vec::new(),
        }
    }

    /// Where the next read starts.
    pub fn end(&self) -> Position {
        self.end
    }

    pub fn size(&self) -> usize {
        self.bytes.len()
    }

    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    pub fn entries(&self) -> impl Iterator<Item = Entry<'_>> + Clone {
        entries(&self.bytes, self.start)
    }
}

/// The whole entries in `bytes`, which are trusted.
pub fn entries(mut bytes: &[u8], mut at: Position) -> impl Iterator<Item = Entry<'_>> + Clone {
    std::iter::from_fn(move || {
        let header = Header::decode(bytes)?;
        let payload = &bytes.split_off(..header.size())?[HEADER_LEN..];
        let end = header.end(at);
        Some(Entry {
            start: std::mem::replace(&mut at, end),
            end,
            kind: header.kind,
            payload,
            closes: header.closes,
        })
    })
}

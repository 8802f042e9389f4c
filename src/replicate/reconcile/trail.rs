//! The trail: which keys a source wrote and when, left in the DC that received the writes.
//!
//! ```text
//! entry = version:u8  source:u64  origin:text  marks:u16  first:u64  last:u64  write*
//! write = marks:varint  db:varint  serial:delta  written:delta  applied:delta  key:text  commands:text
//! text  = length:varint bytes
//! ```
//! Fixed-width numbers are little-endian, varints are LEB128, and a delta is the zigzag varint of
//! the difference from the write before. Times are microseconds since the Unix epoch. The header
//! sums up the writes, so that most entries need no decoding.

use std::ops::{BitOr, BitOrAssign};

use serde::{Deserialize, Serialize};

use super::names::FORMAT;
use crate::journal::SourceId;
use crate::replicate::varint;

/// What is known about a write. The bits are stored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Marks(u16);

impl Marks {
    pub const NONE: Self = Self(0);
    /// The key afterwards does not depend on what it held.
    pub const OVERWRITES: Self = Self(1);
    /// A script, run again remotely.
    pub const SCRIPT: Self = Self(1 << 1);
    /// It ran, or may have run, in its own DC only.
    pub const UNREPLAYED: Self = Self(1 << 2);
    pub const CONTRADICTED: Self = Self(1 << 3);
    pub const REFUSED: Self = Self(1 << 4);
    pub const UNOBSERVED: Self = Self(1 << 5);
    /// The key may have expired in one DC before the write, and in the other after it.
    pub const LATE: Self = Self(1 << 6);

    /// No client's write, but a copy made in line.
    pub const COPY: Self = Self(1 << 7);
    /// A flush or a swap of databases, which has no key.
    pub const ALL_KEYS: Self = Self(1 << 8);
    /// Concurrent with another source's write in the same DC. Never in the trail itself.
    pub const RACED: Self = Self(1 << 9);
    /// Concurrent with a write in another DC. Never in the trail itself.
    pub const CONTESTED: Self = Self(1 << 10);
    /// No client's write, but a move between shards. It is a reason to compare, and no rival.
    pub const MOVED: Self = Self(1 << 11);
    /// Written after a move, so it may have overtaken an earlier write. Never in the trail itself.
    pub const AFTER_MOVE: Self = Self(1 << 12);

    /// Each of these makes the key a suspect.
    pub const SUSPICIOUS: Self = Self(0b1000_0111_1110);

    /// Whether any of `other` is set.
    pub fn has(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    pub fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

impl BitOr for Marks {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitOrAssign for Marks {
    fn bitor_assign(&mut self, other: Self) {
        self.0 |= other.0;
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Write<'a> {
    pub db: u32,
    pub key: &'a [u8],
    pub marks: Marks,
    /// Its item's number in the journal, by which a repeat is recognised.
    pub serial: u64,
    /// When it ran in its own DC.
    pub written: u64,
    /// By when it had run in the DC that holds this trail.
    pub applied: u64,
    /// The command, where its value might otherwise survive nowhere. Usually empty.
    pub commands: &'a [u8],
}

/// Writes of one source that ran in one DC.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub source: SourceId,
    pub origin: String,
    /// Every mark that any of the writes has.
    pub marks: Marks,
    /// The earliest time written, and the latest applied.
    pub first: u64,
    pub last: u64,
    writes: Vec<u8>,
    previous: [u64; 3],
}

impl Entry {
    pub fn new(source: SourceId, origin: &str) -> Self {
        Self {
            source,
            origin: origin.to_owned(),
            marks: Marks::NONE,
            first: u64::MAX,
            last: 0,
            writes: Vec::new(),
            previous: [0; 3],
        }
    }

    pub fn push(&mut self, write: &Write<'_>) {
        self.marks |= write.marks;
        self.first = self.first.min(write.written);
        self.last = self.last.max(write.applied);
        let out = &mut self.writes;
        varint::put(out, write.marks.0.into());
        varint::put(out, write.db.into());
        let numbers = [write.serial, write.written, write.applied];
        for (number, previous) in numbers.into_iter().zip(self.previous) {
            let delta = number.wrapping_sub(previous) as i64;
            varint::put(out, ((delta << 1) ^ (delta >> 63)) as u64);
        }
        self.previous = numbers;
        varint::put_text(out, write.key);
        varint::put_text(out, write.commands);
    }

    pub fn size(&self) -> usize {
        self.writes.len()
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut out = vec![FORMAT];
        out.extend(self.source.0.to_le_bytes());
        varint::put_text(&mut out, self.origin.as_bytes());
        out.extend(self.marks.0.to_le_bytes());
        out.extend(self.first.to_le_bytes());
        out.extend(self.last.to_le_bytes());
        out.extend_from_slice(&self.writes);
        out
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let mut input = Input(bytes.strip_prefix(&[FORMAT])?);
        Some(Self {
            source: SourceId(u64::from_le_bytes(input.array()?)),
            origin: str::from_utf8(input.text()?).ok()?.to_owned(),
            marks: Marks(u16::from_le_bytes(input.array()?)),
            first: u64::from_le_bytes(input.array()?),
            last: u64::from_le_bytes(input.array()?),
            writes: input.0.to_vec(),
            previous: [0; 3],
        })
    }

    pub fn writes(&self) -> impl Iterator<Item = Write<'_>> {
        let mut input = Input(&self.writes);
        let mut numbers = [0_u64; 3];
        std::iter::from_fn(move || {
            let marks = Marks(input.varint()?.try_into().ok()?);
            let db = input.varint()?.try_into().ok()?;
            for number in &mut numbers {
                let zigzag = input.varint()?;
                *number = number.wrapping_add((zigzag >> 1) ^ (zigzag & 1).wrapping_neg());
            }
            let [serial, written, applied] = numbers;
            let (key, commands) = (input.text()?, input.text()?);
            Some(Write {
                db,
                key,
                marks,
                serial,
                written,
                applied,
                commands,
            })
        })
    }
}

struct Input<'a>(&'a [u8]);

impl<'a> Input<'a> {
    fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.0.split_off(..N)?.try_into().ok()
    }

    fn varint(&mut self) -> Option<u64> {
        varint::take(&mut self.0)
    }

    fn text(&mut self) -> Option<&'a [u8]> {
        varint::take_text(&mut self.0)
    }
}

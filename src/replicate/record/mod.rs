//! What the journal holds: the effects of a run of writes, and marks for the reconciler.
//!
//! A record is the unit of delivery. A standalone remote applies it whole or not at all, and a
//! Cluster does so for each slot's share of it, so a transaction only has to stay in one record.
//!
//! ```text
//! record   = version:u8  time:u64  origin:text  only_to:text  stream:text  item*
//! item     = 1 traits:u8 expect deadline:varint keys:text frame:text    a command
//!          | 2 reason:u8 key:text                                       a suspect key
//!          | 3 db:varint                                                database of later items
//!          | 4 offset:varint                                            stream offset of later items
//!          | 5 all:u8 slots:text                                        a flush
//!          | 6 frame:text                                               a published message
//!          | 7 why:text                                                 a request to compare all keys
//! expect   = 0 | 1 | 2 | 3 zigzag:varint | 4 crc:varint
//! keys     = text*
//! slots    = (first:u16 last:u16)*
//! text     = length:varint bytes
//! ```
//! Fixed-width numbers are little-endian, and varints are LEB128.

mod builder;
mod reader;
#[cfg(test)]
mod tests;

use std::ops::{BitOr, RangeInclusive};

use serde::{Deserialize, Serialize};

use crate::replicate::clock::now_micros;
use crate::resp::Reply;
pub use builder::RecordBuilder;
pub use reader::{BadRecord, Keys, Record, Slots};

const VERSION: u8 = 1;

mod tag {
    pub const COMMAND: u8 = 1;
    pub const SUSPECT: u8 = 2;
    pub const DATABASE: u8 = 3;
    pub const OFFSET: u8 = 4;
    pub const FLUSH: u8 = 5;
    pub const PUBLISH: u8 = 6;
    pub const RESYNC: u8 = 7;
}

/// What holds for every item of a record.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Header<'a> {
    /// When the writes ran, in microseconds since the Unix epoch.
    pub time: u64,
    /// The DC where they ran. They go to every other.
    pub origin: &'a str,
    /// The one DC that the record is for, as with a copied key.
    pub only_to: Option<&'a str>,
    /// The replication id of the stream that the writes were read from. A remote applies each
    /// offset of a stream once, however many journals hold it.
    pub stream: Option<&'a str>,
}

impl<'a> Header<'a> {
    /// For writes that ran in `origin` just now.
    pub fn now(origin: &'a str) -> Self {
        Self {
            time: now_micros(),
            origin,
            ..Self::default()
        }
    }

    /// Whether the link to `dc` delivers this record.
    pub fn is_for(&self, dc: &str) -> bool {
        self.origin != dc && self.only_to.is_none_or(|only| only == dc)
    }
}

/// One step of a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Item<'a> {
    pub db: u32,
    /// The stream's offset after the command or transaction that this came from; otherwise 0.
    pub offset: u64,
    pub op: Op<'a>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op<'a> {
    Command(Command<'a>),
    /// Replay may not make this key equal.
    Suspect {
        key: &'a [u8],
        reason: Reason,
    },
    /// `FLUSHALL` or `FLUSHDB`. A Cluster shard's flush names the slots that it held.
    Flush {
        all: bool,
        slots: Slots<'a>,
    },
    /// A `PUBLISH` or `SPUBLISH`, delivered only while it is fresh.
    Publish {
        frame: &'a [u8],
    },
    /// Writes were lost and their keys are unknown, so any key may differ.
    Resync {
        why: &'a str,
    },
}

/// A command to run remotely. One without keys, such as `FUNCTION LOAD`, goes to every shard.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Command<'a> {
    pub frame: &'a [u8],
    pub keys: Keys<'a>,
    pub facts: Facts,
}

/// What capture knows about a command, for judging its replay.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Facts {
    pub expect: Expect,
    pub traits: Traits,
    /// The deadline that the command gives its key, in milliseconds since the Unix epoch.
    pub deadline: Option<u64>,
}

/// The reply that a remote with equal data gives.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Expect {
    /// Anything but an error.
    #[default]
    Success,
    /// Even an error, as from a script that failed after writing.
    Anything,
    /// Neither an error nor nil.
    Value,
    Integer(i64),
    /// The RESP2 frame with this CRC-32.
    Digest(u32),
}

impl Expect {
    /// Expects exactly this RESP2 frame.
    pub fn frame(frame: &[u8]) -> Self {
        match Reply::new(frame).int() {
            Some(value) => Self::Integer(value),
            None => Self::Digest(crc32fast::hash(frame)),
        }
    }

    pub fn is_met_by(self, reply: Reply<'_>) -> bool {
        match self {
            Self::Success => !reply.is_error(),
            Self::Anything => true,
            Self::Value => !reply.is_error() && !reply.is_nil(),
            Self::Integer(expected) => reply.int() == Some(expected),
            Self::Digest(expected) => crc32fast::hash(reply.frame()) == expected,
        }
    }
}

/// A set of properties of a command.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traits(u8);

impl Traits {
    pub const NONE: Self = Self(0);
    /// Value and deadline afterwards do not depend on what the keys held: `SET`, `DEL`.
    pub const OVERWRITES: Self = Self(1);
    /// A script, which may do something else remotely. Its keys are verified afterwards.
    pub const SCRIPT: Self = Self(2);

    pub fn contains(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }
}

impl BitOr for Traits {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// Why a key is a suspect. The numbers are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reason {
    /// The write may or may not have run in its own DC.
    InDoubt = 1,
    /// The write ran, and cannot be replayed: its key has to be copied.
    NotReplayed = 2,
    /// It went from one shard to another, which can hide a deletion or reorder its writes.
    Moved = 3,
}

impl Reason {
    fn from_code(code: u8) -> Option<Self> {
        [Self::InDoubt, Self::NotReplayed, Self::Moved]
            .into_iter()
            .find(|&reason| reason as u8 == code)
    }
}

/// Slots `first..=last` of a Cluster.
pub type SlotRange = RangeInclusive<u16>;

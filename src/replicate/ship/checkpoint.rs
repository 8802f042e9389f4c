//! The keys in which a remote says what it has applied.
//!
//! | Key | Value |
//! |---|---|
//! | `__twinspan:checkpoint:<source>` | `v1 <journal position>` |
//! | `__twinspan:stream:<replication id>` | `v1 <replication offset>` |
//!
//! In a Cluster each slot has its own, with `:{<tag>}` appended, which moves with the slot's data.

use std::ops::{Index, IndexMut};

use super::layout::{Lane, Layout};
use crate::command::RESERVED_PREFIX;
use crate::journal::{Position, SourceId};
use crate::replicate::own_keys;
use crate::topology::Deployment;

const VERSION: &str = "v1 ";

/// Every key in which a remote may hold a checkpoint of `source`.
pub fn checkpoint_keys(
    source: SourceId,
    deployment: &Deployment,
) -> impl Iterator<Item = Vec<u8>> + use<> {
    Checkpoints::of_source(source, &Layout::of(deployment)).into_keys()
}

/// The same for the stream with this replication id.
pub fn stream_checkpoint_keys(
    id: &str,
    deployment: &Deployment,
) -> impl Iterator<Item = Vec<u8>> + use<> {
    Checkpoints::of_stream(id, &Layout::of(deployment)).into_keys()
}

/// What a checkpoint can hold.
pub trait Value: Copy + Ord {
    fn write(self, out: &mut Vec<u8>);
    fn parse(text: &str) -> Option<Self>;
}

impl Value for u64 {
    fn write(self, out: &mut Vec<u8>) {
        out.extend_from_slice(itoa::Buffer::new().format(self).as_bytes());
    }

    fn parse(text: &str) -> Option<Self> {
        text.parse().ok()
    }
}

impl Value for Position {
    fn write(self, out: &mut Vec<u8>) {
        u64::from(self.segment).write(out);
        out.push(b':');
        u64::from(self.offset).write(out);
        out.push(b':');
        self.items.write(out);
    }

    fn parse(text: &str) -> Option<Self> {
        text.parse().ok()
    }
}

/// One lane's checkpoint.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stored<T> {
    At(T),
    Missing,
    /// The lane's slot was being moved, so it could not be read.
    Unknown,
}

impl<T: Value> Stored<T> {
    /// Nothing if the value is not a checkpoint that this release can read.
    pub fn decode(value: &[u8]) -> Option<Self> {
        T::parse(str::from_utf8(value).ok()?.strip_prefix(VERSION)?).map(Self::At)
    }

    /// A missing checkpoint is written as nothing.
    pub fn encode(self, out: &mut Vec<u8>) {
        if let Self::At(value) = self {
            out.extend_from_slice(VERSION.as_bytes());
            value.write(out);
        }
    }

    pub fn to_bytes(self) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.encode(&mut bytes);
        bytes
    }

    pub fn value(self) -> Option<T> {
        match self {
            Self::At(value) => Some(value),
            Self::Missing | Self::Unknown => None,
        }
    }

    /// The value, or what was seen `before` if it could not be read.
    pub fn seen_or(self, before: Option<T>) -> Option<T> {
        if self == Self::Unknown {
            before
        } else {
            self.value()
        }
    }

    pub fn covers(self, value: T) -> bool {
        self.value() >= Some(value)
    }

    pub fn raise_to(&mut self, value: T) {
        if !self.covers(value) {
            *self = Self::At(value);
        }
    }
}

/// The checkpoints of one source or stream, for every lane.
#[derive(Clone, Debug)]
pub struct Checkpoints<T> {
    name: String,
    lanes: Vec<Stored<T>>,
}

impl Checkpoints<Position> {
    pub fn of_source(source: SourceId, layout: &Layout) -> Self {
        Self::missing(format!("{RESERVED_PREFIX}checkpoint:{source}"), layout)
    }
}

impl Checkpoints<u64> {
    pub fn of_stream(id: &str, layout: &Layout) -> Self {
        Self::missing(format!("{RESERVED_PREFIX}stream:{id}"), layout)
    }
}

impl<T: Value> Checkpoints<T> {
    fn missing(name: String, layout: &Layout) -> Self {
        let lanes = vec![Stored::Missing; layout.lanes()];
        Self { name, lanes }
    }

    pub fn write_key(&self, lane: Lane, out: &mut Vec<u8>) {
        out.extend_from_slice(self.name.as_bytes());
        if self.lanes.len() > 1 {
            out.extend_from_slice(b":{");
            u64::from(own_keys::tag(lane)).write(out);
            out.push(b'}');
        }
    }

    pub fn key(&self, lane: Lane) -> Vec<u8> {
        let mut key = Vec::new();
        self.write_key(lane, &mut key);
        key
    }

    fn into_keys(self) -> impl Iterator<Item = Vec<u8>> {
        (0..self.lanes.len() as Lane).map(move |lane| self.key(lane))
    }

    pub fn has_unknown(&self) -> bool {
        self.lanes.contains(&Stored::Unknown)
    }

    /// The furthest that any lane of a shard has come.
    pub fn newest(&self, layout: &Layout, shard: usize) -> Option<T> {
        layout
            .lanes_of(shard)
            .filter_map(|lane| self[lane].value())
            .max()
    }

    /// The lane that stands for a whole shard: one with a checkpoint, if there is any.
    pub fn anchor(&self, layout: &Layout, shard: usize) -> Option<Lane> {
        let mut known = layout
            .lanes_of(shard)
            .filter(|&lane| self[lane] != Stored::Unknown);
        let first = known.clone().next();
        known.find(|&lane| self[lane] != Stored::Missing).or(first)
    }
}

impl<T> Index<Lane> for Checkpoints<T> {
    type Output = Stored<T>;

    fn index(&self, lane: Lane) -> &Stored<T> {
        &self.lanes[usize::from(lane)]
    }
}

impl<T> IndexMut<Lane> for Checkpoints<T> {
    fn index_mut(&mut self, lane: Lane) -> &mut Stored<T> {
        &mut self.lanes[usize::from(lane)]
    }
}

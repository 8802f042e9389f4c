//! Places in a journal, and the journal's own name.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// A place between two entries. Positions only grow, also across crashes.
///
/// As text it is `segment:offset:items`.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[serde(into = "String", try_from = "String")]
pub struct Position {
    pub segment: u32,
    /// Bytes from the start of the segment's file.
    pub offset: u32,
    /// How many items all earlier records hold. A jump in this count reveals lost records.
    pub items: u64,
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}:{}", self.segment, self.offset, self.items)
    }
}

#[derive(Debug, thiserror::Error)]
#[error("not a journal position")]
pub struct BadPosition;

impl FromStr for Position {
    type Err = BadPosition;

    fn from_str(text: &str) -> Result<Self, BadPosition> {
        let parse = || {
            let (segment, rest) = text.split_once(':')?;
            let (offset, items) = rest.split_once(':')?;
            Some(Self {
                segment: segment.parse().ok()?,
                offset: offset.parse().ok()?,
                items: items.parse().ok()?,
            })
        };
        parse().ok_or(BadPosition)
    }
}

impl From<Position> for String {
    fn from(position: Position) -> Self {
        position.to_string()
    }
}

impl TryFrom<String> for Position {
    type Error = BadPosition;

    fn try_from(text: String) -> Result<Self, BadPosition> {
        text.parse()
    }
}

/// The durable, random name of one journal. As text it is 16 hexadecimal digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct SourceId(pub u64);

impl SourceId {
    pub(super) fn random() -> Self {
        use std::hash::{BuildHasher, RandomState};
        // Unlike a clock-seeded generator, this draws on the operating system's randomness.
        Self(RandomState::new().hash_one(()))
    }
}

impl fmt::Display for SourceId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl FromStr for SourceId {
    type Err = std::num::ParseIntError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        u64::from_str_radix(text, 16).map(Self)
    }
}

impl From<SourceId> for String {
    fn from(id: SourceId) -> Self {
        id.to_string()
    }
}

impl TryFrom<String> for SourceId {
    type Error = std::num::ParseIntError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

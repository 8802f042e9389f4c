//! Reads records in place.

use super::{Command, Expect, Facts, Header, Item, Op, Reason, SlotRange, Traits, VERSION, tag};
use crate::replicate::varint;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadRecord {
    #[error("a record has format version {0}, which this release cannot read")]
    Version(u8),
    #[error("a record is malformed")]
    Malformed,
}

/// A view of one record.
#[derive(Clone, Copy, Debug)]
pub struct Record<'a> {
    pub header: Header<'a>,
    items: &'a [u8],
}

impl<'a> Record<'a> {
    /// Checks the whole record, so that reading its items cannot fail.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, BadRecord> {
        let record = Self::parse_header(bytes)?;
        let mut items = record.decoder();
        while !items.input.0.is_empty() {
            items.step().ok_or(BadRecord::Malformed)?;
        }
        Ok(record)
    }

    /// For bytes that are known to be good. The items end at the first malformed one.
    pub fn parse_header(bytes: &'a [u8]) -> Result<Self, BadRecord> {
        let mut input = Input(bytes);
        match input.byte().ok_or(BadRecord::Malformed)? {
            VERSION => Ok(Self {
                header: input.header().ok_or(BadRecord::Malformed)?,
                items: input.0,
            }),
            other => Err(BadRecord::Version(other)),
        }
    }

    pub fn items(self) -> impl Iterator<Item = Item<'a>> + Clone {
        self.decoder()
    }

    fn decoder(self) -> Decoder<'a> {
        Decoder {
            input: Input(self.items),
            db: 0,
            offset: 0,
        }
    }
}

#[derive(Clone)]
struct Decoder<'a> {
    input: Input<'a>,
    db: u32,
    offset: u64,
}

impl<'a> Decoder<'a> {
    /// Reads one item. The inner value is missing where the item only changes the context.
    #[inline]
    fn step(&mut self) -> Option<Option<Op<'a>>> {
        let input = &mut self.input;
        Some(Some(match input.byte()? {
            tag::COMMAND => Op::Command(input.command()?),
            tag::SUSPECT => Op::Suspect {
                reason: Reason::from_code(input.byte()?)?,
                key: input.text()?,
            },
            tag::FLUSH => Op::Flush {
                all: input.byte()? != 0,
                slots: Slots(input.text()?),
            },
            tag::PUBLISH => Op::Publish {
                frame: input.text()?,
            },
            tag::RESYNC => Op::Resync { why: input.str()? },
            tag::DATABASE => {
                self.db = input.varint()?.try_into().ok()?;
                return Some(None);
            }
            tag::OFFSET => {
                self.offset = input.varint()?;
                return Some(None);
            }
            _ => return None,
        }))
    }
}

impl<'a> Iterator for Decoder<'a> {
    type Item = Item<'a>;

    #[inline]
    fn next(&mut self) -> Option<Item<'a>> {
        loop {
            if let Some(op) = self.step()? {
                let (db, offset) = (self.db, self.offset);
                return Some(Item { db, offset, op });
            }
        }
    }
}

/// The keys that a command names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Keys<'a>(&'a [u8]);

impl<'a> Keys<'a> {
    #[inline]
    pub fn iter(self) -> impl Iterator<Item = &'a [u8]> + Clone {
        let mut input = Input(self.0);
        std::iter::from_fn(move || input.text())
    }

    pub fn is_empty(self) -> bool {
        self.0.is_empty()
    }
}

/// The slots that a flush covers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slots<'a>(&'a [u8]);

impl Slots<'_> {
    pub fn is_all(self) -> bool {
        self.0.is_empty()
    }

    pub fn ranges(self) -> impl Iterator<Item = SlotRange> {
        let (ranges, _) = self.0.as_chunks();
        let range =
            |&[a, b, c, d]: &[u8; 4]| u16::from_le_bytes([a, b])..=u16::from_le_bytes([c, d]);
        ranges.iter().map(range)
    }

    pub fn contains(self, slot: u16) -> bool {
        self.is_all() || self.ranges().any(|range| range.contains(&slot))
    }
}

#[derive(Clone)]
struct Input<'a>(&'a [u8]);

impl<'a> Input<'a> {
    fn header(&mut self) -> Option<Header<'a>> {
        let (time, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(Header {
            time: u64::from_le_bytes(*time),
            origin: self.str()?,
            only_to: Some(self.str()?).filter(|dc| !dc.is_empty()),
            stream: Some(self.str()?).filter(|id| !id.is_empty()),
        })
    }

    #[inline]
    fn command(&mut self) -> Option<Command<'a>> {
        let traits = Traits(self.byte()?);
        let expect = match self.byte()? {
            0 => Expect::Success,
            1 => Expect::Anything,
            2 => Expect::Value,
            3 => {
                let zigzag = self.varint()?;
                Expect::Integer((zigzag >> 1) as i64 ^ -((zigzag & 1) as i64))
            }
            4 => Expect::Digest(self.varint()?.try_into().ok()?),
            _ => return None,
        };
        let deadline = Some(self.varint()?).filter(|&deadline| deadline != 0);
        Some(Command {
            keys: Keys(self.text()?),
            frame: self.text()?,
            facts: Facts {
                expect,
                traits,
                deadline,
            },
        })
    }

    #[inline]
    fn byte(&mut self) -> Option<u8> {
        self.0.split_off_first().copied()
    }

    #[inline]
    fn varint(&mut self) -> Option<u64> {
        varint::take(&mut self.0)
    }

    #[inline]
    fn text(&mut self) -> Option<&'a [u8]> {
        varint::take_text(&mut self.0)
    }

    fn str(&mut self) -> Option<&'a str> {
        str::from_utf8(self.text()?).ok()
    }
}

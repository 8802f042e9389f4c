//! Writes records.

use super::{Expect, Facts, Header, Reason, SlotRange, VERSION, tag};
use crate::replicate::varint;

/// Builds one record after another in the same buffer.
#[derive(Default)]
pub struct RecordBuilder {
    bytes: Vec<u8>,
    db: u32,
    items: u32,
}

impl RecordBuilder {
    pub fn new(header: Header<'_>) -> Self {
        let mut builder = Self::default();
        builder.start(header);
        builder
    }

    /// Forgets the last record and begins another, in database 0.
    pub fn start(&mut self, header: Header<'_>) {
        const KEPT_CAPACITY: usize = 256 << 10;
        self.bytes.clear();
        self.bytes.shrink_to(KEPT_CAPACITY);
        (self.db, self.items) = (0, 0);
        self.bytes.push(VERSION);
        self.bytes.extend_from_slice(&header.time.to_le_bytes());
        self.text(header.origin.as_bytes());
        self.text(header.only_to.unwrap_or_default().as_bytes());
        self.text(header.stream.unwrap_or_default().as_bytes());
    }

    /// Sets the database of the items that follow.
    pub fn select(&mut self, db: u32) {
        if std::mem::replace(&mut self.db, db) != db {
            self.bytes.push(tag::DATABASE);
            self.varint(db.into());
        }
    }

    /// Sets the stream offset of the items that follow. Items of one offset share one record.
    pub fn offset(&mut self, offset: u64) {
        self.bytes.push(tag::OFFSET);
        self.varint(offset);
    }

    /// Adds a command, given as an array of bulk strings, with every key that it names.
    #[inline]
    pub fn command<'k>(
        &mut self,
        frame: &[u8],
        keys: impl IntoIterator<Item = &'k [u8]>,
        facts: Facts,
    ) {
        self.item(tag::COMMAND);
        self.bytes.push(facts.traits.0);
        match facts.expect {
            Expect::Success => self.bytes.push(0),
            Expect::Anything => self.bytes.push(1),
            Expect::Value => self.bytes.push(2),
            Expect::Integer(value) => {
                self.bytes.push(3);
                self.varint(((value << 1) ^ (value >> 63)) as u64);
            }
            Expect::Digest(crc) => {
                self.bytes.push(4);
                self.varint(crc.into());
            }
        }
        self.varint(facts.deadline.map_or(0, |deadline| deadline.max(1)));
        self.keys(keys);
        self.text(frame);
    }

    pub fn suspect(&mut self, key: &[u8], reason: Reason) {
        self.item(tag::SUSPECT);
        self.bytes.push(reason as u8);
        self.text(key);
    }

    /// Adds a `FLUSHALL`, or a `FLUSHDB` of the selected database. No `slots` means every key.
    pub fn flush(&mut self, all: bool, slots: &[SlotRange]) {
        self.item(tag::FLUSH);
        self.bytes.push(all.into());
        self.varint(slots.len() as u64 * 4);
        for range in slots {
            self.bytes.extend_from_slice(&range.start().to_le_bytes());
            self.bytes.extend_from_slice(&range.end().to_le_bytes());
        }
    }

    pub fn publish(&mut self, frame: &[u8]) {
        self.item(tag::PUBLISH);
        self.text(frame);
    }

    /// Asks for all keys to be compared. `why` is shown to the operator.
    pub fn resync(&mut self, why: &str) {
        self.item(tag::RESYNC);
        self.text(why.as_bytes());
    }

    /// The number of items so far.
    pub fn items(&self) -> u32 {
        self.items
    }

    pub fn is_empty(&self) -> bool {
        self.items == 0
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    #[inline]
    fn item(&mut self, tag: u8) {
        self.items += 1;
        self.bytes.push(tag);
    }

    /// The length is known only afterwards. It nearly always fits the one byte left for it.
    #[inline]
    fn keys<'k>(&mut self, keys: impl IntoIterator<Item = &'k [u8]>) {
        let length_at = self.bytes.len();
        self.bytes.push(0);
        keys.into_iter().for_each(|key| self.text(key));
        let end = self.bytes.len();
        let length = end - length_at - 1;
        if length < 0x80 {
            self.bytes[length_at] = length as u8;
        } else {
            self.varint(length as u64);
            let width = self.bytes.len() - end;
            self.bytes.remove(length_at);
            self.bytes[length_at..].rotate_right(width);
        }
    }

    #[inline]
    fn text(&mut self, text: &[u8]) {
        varint::put_text(&mut self.bytes, text);
    }

    #[inline]
    fn varint(&mut self, value: u64) {
        varint::put(&mut self.bytes, value);
    }
}

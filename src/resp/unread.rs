//! Input that has arrived and has yet to be used.

use std::ops::Deref;

/// A plain vector underneath, so that it can be handed on whole in place of a copy.
#[derive(Default)]
pub struct Unread {
    bytes: Vec<u8>,
    /// The bytes before this are used.
    start: usize,
}

impl Unread {
    #[inline]
    pub fn consume(&mut self, count: usize) {
        self.start += count;
        if self.start == self.bytes.len() {
            self.clear();
        }
    }

    pub fn clear(&mut self) {
        self.bytes.clear();
        self.start = 0;
    }

    /// The vector to append to, with room for at least `room` bytes.
    #[inline]
    pub fn with_room(&mut self, room: usize) -> &mut Vec<u8> {
        // Moving no more than was used keeps the work linear.
        if self.start >= self.len().max(1) {
            self.bytes.drain(..std::mem::take(&mut self.start));
        }
        self.bytes.reserve(room);
        &mut self.bytes
    }

    pub fn capacity(&self) -> usize {
        self.bytes.capacity()
    }

    /// Moves the first `count` bytes to the end of `out`.
    #[inline]
    pub(super) fn move_to(&mut self, out: &mut Vec<u8>, count: usize) {
        if out.is_empty() && count == self.bytes.len() {
            std::mem::swap(out, &mut self.bytes);
        } else {
            out.extend_from_slice(&self[..count]);
            self.consume(count);
        }
    }
}

impl Deref for Unread {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.bytes[self.start..]
    }
}

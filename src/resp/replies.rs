//! A run of replies.

use std::fmt;

use super::{MalformedReply, Reply, ReplyScanner, encode, warm};

/// Frames laid end to end, as they go on the wire.
#[derive(Clone, Default)]
pub struct Replies {
    bytes: Vec<u8>,
    ends: Vec<usize>,
    has_error: bool,
}

impl Replies {
    pub fn new() -> Self {
        Self::default()
    }

    pub fn with_capacity(bytes: usize, frames: usize) -> Self {
        Self {
            bytes: Vec::with_capacity(bytes),
            ends: Vec::with_capacity(frames),
            has_error: false,
        }
    }

    /// Reads back whole frames that were stored as bytes.
    pub fn parse(mut bytes: &[u8]) -> Result<Self, MalformedReply> {
        let mut replies = Self::new();
        while !bytes.is_empty() {
            let (frame, rest) =
                bytes.split_at(ReplyScanner::new().scan(bytes)?.ok_or(MalformedReply)?);
            replies.push(Reply::new(frame));
            bytes = rest;
        }
        Ok(replies)
    }

    #[inline]
    pub fn push(&mut self, reply: Reply<'_>) {
        self.push_with(|out| out.extend_from_slice(reply.frame()));
    }

    /// Adds the one frame that `write` appends.
    #[inline]
    pub fn push_with(&mut self, write: impl FnOnce(&mut Vec<u8>)) {
        let start = self.bytes.len();
        write(&mut self.bytes);
        self.has_error |= Reply::new(&self.bytes[start..]).is_error();
        self.ends.push(self.bytes.len());
    }

    /// Adds up to `most` whole frames from the start of `input` in one copy, stopping before a push.
    /// Returns the bytes that they took. `scanner` is left as [`ReplyScanner::scan`] leaves it.
    pub fn extend_from_input(
        &mut self,
        input: &[u8],
        scanner: &mut ReplyScanner,
        most: usize,
    ) -> Result<usize, MalformedReply> {
        let (base, known) = (self.bytes.len(), self.ends.len());
        let mut taken = 0;
        for _ in 0..most {
            let rest = &input[taken..];
            let length = match rest.first() {
                None | Some(b'>') => break,
                Some(b'$' | b'+' | b':') => scanner.scan_scalar(rest),
                Some(_) => scanner.scan(rest).inspect(|length| {
                    self.has_error |= length.is_some() && Reply::new(rest).is_error();
                }),
            };
            match length {
                Ok(Some(length)) => taken += length,
                Ok(None) => break,
                Err(malformed) => {
                    self.ends.truncate(known);
                    return Err(malformed);
                }
            }
            self.ends.push(base + taken);
        }
        warm::provide(&mut self.bytes, taken);
        self.bytes.extend_from_slice(&input[..taken]);
        Ok(taken)
    }

    pub fn has_error(&self) -> bool {
        self.has_error
    }

    pub fn push_error(&mut self, message: &str) {
        self.push_with(|out| encode::error(out, message));
    }

    #[inline]
    pub fn get(&self, index: usize) -> Option<Reply<'_>> {
        let end = *self.ends.get(index)?;
        let start = index.checked_sub(1).map_or(0, |before| self.ends[before]);
        Some(Reply::new(&self.bytes[start..end]))
    }

    pub fn last(&self) -> Option<Reply<'_>> {
        self.get(self.len().checked_sub(1)?)
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = Reply<'_>> + Clone {
        let mut start = 0;
        self.ends
            .iter()
            .map(move |&end| Reply::new(&self.bytes[std::mem::replace(&mut start, end)..end]))
    }

    pub fn len(&self) -> usize {
        self.ends.len()
    }

    pub fn is_empty(&self) -> bool {
        self.ends.is_empty()
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The bytes of memory held, in use or not.
    pub fn capacity(&self) -> usize {
        self.bytes.capacity() + self.ends.capacity() * size_of::<usize>()
    }

    /// Moves all frames to the end of `out`, without a copy if that is empty.
    pub fn drain_into(&mut self, out: &mut Vec<u8>) {
        if out.is_empty() {
            std::mem::swap(out, &mut self.bytes);
        } else {
            out.extend_from_slice(&self.bytes);
        }
        self.clear();
    }

    pub fn clear(&mut self) {
        self.bytes.clear();
        self.ends.clear();
        self.has_error = false;
    }
}

impl fmt::Debug for Replies {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.iter()).finish()
    }
}

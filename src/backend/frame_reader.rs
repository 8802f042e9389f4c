//! Cuts the bytes from a server into frames.

use std::io;
use std::pin::pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BufMut, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt};

use super::Error;
use crate::resp::{Replies, Reply, ReplyScanner};

const READ_SIZE: usize = 16 * 1024;
/// A buffer that a huge frame has grown past this is given back once it is empty.
const KEPT_CAPACITY: usize = 4 * 1024 * 1024;

/// Reads once into the room that `buffer` has. 0 is the end of the stream.
pub fn poll_fill<R: AsyncRead + Unpin>(
    cx: &mut Context<'_>,
    stream: &mut R,
    buffer: &mut impl BufMut,
) -> Poll<io::Result<usize>> {
    pin!(stream.read_buf(buffer)).poll(cx)
}

#[derive(Default)]
pub(super) struct FrameReader {
    buffer: BytesMut,
    /// The bytes of `buffer` that were handed out as frames.
    taken: usize,
    scanner: ReplyScanner,
    /// The length of the next frame, once it is whole.
    whole: Option<usize>,
    read_size: usize,
}

impl FrameReader {
    #[inline]
    pub fn has_frame(&mut self) -> Result<bool, Error> {
        if self.whole.is_none() {
            self.whole = self.scanner.scan(&self.buffer[self.taken..])?;
        }
        Ok(self.whole.is_some())
    }

    /// The next frame, if it has arrived.
    #[inline]
    pub fn next(&mut self) -> Result<Option<Reply<'_>>, Error> {
        self.has_frame()?;
        let start = self.taken;
        Ok(self.whole.take().map(|length| {
            self.taken += length;
            Reply::new(&self.buffer[start..self.taken])
        }))
    }

    /// Moves up to `most` frames that have arrived to `replies`, stopping before a push.
    pub fn move_to(&mut self, replies: &mut Replies, most: usize) -> Result<(), Error> {
        self.whole = None;
        self.taken +=
            replies.extend_from_input(&self.buffer[self.taken..], &mut self.scanner, most)?;
        Ok(())
    }

    /// Reads once, and returns how many bytes came.
    pub fn poll_fill<R: AsyncRead + Unpin>(
        &mut self,
        cx: &mut Context<'_>,
        stream: &mut R,
    ) -> Poll<Result<usize, Error>> {
        let oversized = self.taken + self.buffer.capacity() > KEPT_CAPACITY;
        self.buffer.advance(std::mem::take(&mut self.taken));
        if self.buffer.is_empty() && oversized {
            self.buffer = BytesMut::new();
        }
        self.buffer.reserve(self.read_size.max(READ_SIZE));
        let read = ready!(poll_fill(cx, stream, &mut self.buffer))?;
        self.read_size = (read * 2).min(9 * READ_SIZE);
        Poll::Ready(if read == 0 {
            Err(Error::Closed)
        } else {
            Ok(read)
        })
    }

    /// The bytes that have arrived and were not handed out.
    pub fn into_unread(mut self) -> BytesMut {
        self.buffer.split_off(self.taken)
    }
}

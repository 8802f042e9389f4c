//! A client's socket with its input and output buffers.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::time::timeout;

use crate::backend::{Stream, poll_fill};
use crate::proxy::server::Client;
use crate::resp::{Unread, warm};

const SMALLEST_READ: usize = 1024;
const LARGEST_READ: usize = 256 << 10;
/// How long a client that is being closed may take none of its last replies.
const DRAIN_LIMIT: Duration = Duration::from_secs(30);
const LINGER: Duration = Duration::from_millis(250);

pub struct Socket {
    stream: Stream,
    input: Unread,
    read_size: usize,
    at_end: bool,
    output: Vec<u8>,
    /// The bytes at the start of `output` that are written already.
    sent: usize,
    needs_flush: bool,
    /// Nothing more is written. What the client has sent still runs, as it would on Redis.
    muted: bool,
}

impl Socket {
    pub fn new(stream: Stream) -> Self {
        Self {
            stream,
            input: Unread::default(),
            read_size: SMALLEST_READ,
            at_end: false,
            output: Vec::new(),
            sent: 0,
            needs_flush: false,
            muted: false,
        }
    }

    pub fn input(&self) -> &[u8] {
        &self.input
    }

    pub fn unread(&mut self) -> &mut Unread {
        &mut self.input
    }

    pub fn has_input(&self) -> bool {
        !self.input.is_empty()
    }

    pub fn consume(&mut self, bytes: usize) {
        self.input.consume(bytes);
    }

    /// Whether the client has closed its sending side.
    pub fn at_end(&self) -> bool {
        self.at_end
    }

    pub fn output(&mut self) -> &mut Vec<u8> {
        &mut self.output
    }

    pub fn unsent(&self) -> usize {
        self.output.len() - self.sent
    }

    /// Drops what is unsent, and whatever is added later.
    pub fn discard_output(&mut self) {
        (self.output, self.sent, self.muted) = (Vec::new(), 0, true);
    }

    /// The bytes of memory held, roughly.
    pub fn capacity(&self) -> usize {
        self.read_size.max(self.input.capacity()) + self.output.capacity()
    }

    /// Gives back the memory of buffers that are empty.
    pub fn shrink(&mut self) {
        if self.input.is_empty() {
            (self.input, self.read_size) = (Unread::default(), SMALLEST_READ);
        }
        if self.output.is_empty() {
            self.output = Vec::new();
        }
    }

    /// Ready when input has come, or has just ended.
    pub fn poll_read(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let mut progress = Poll::Pending;
        while !self.at_end {
            let Poll::Ready(read) =
                poll_fill(cx, &mut self.stream, self.input.with_room(self.read_size))
            else {
                break;
            };
            progress = Poll::Ready(());
            let read = read.unwrap_or(0);
            self.at_end = read == 0;
            if read < self.read_size || self.read_size == LARGEST_READ {
                break;
            }
            self.read_size = (self.read_size * 2).min(LARGEST_READ);
        }
        progress
    }

    /// Ready when nothing is unsent.
    pub fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        while self.sent < self.output.len() && !self.muted {
            match Pin::new(&mut self.stream).poll_write(cx, &self.output[self.sent..]) {
                Poll::Ready(Ok(written @ 1..)) => {
                    (self.sent, self.needs_flush) = (self.sent + written, true)
                }
                Poll::Ready(_) => self.muted = true,
                Poll::Pending => {
                    if self.sent > self.unsent() {
                        self.output.drain(..std::mem::take(&mut self.sent));
                    }
                    return Poll::Pending;
                }
            }
        }
        warm::release(&mut self.output);
        self.sent = 0;
        if self.needs_flush && !self.muted {
            self.muted = std::task::ready!(Pin::new(&mut self.stream).poll_flush(cx)).is_err();
            self.needs_flush = false;
        }
        Poll::Ready(())
    }

    /// Writes what the socket takes without waiting.
    pub async fn flush_now(&mut self) {
        let _sent_all = poll_fn(|cx| Poll::Ready(self.poll_flush(cx))).await;
    }

    /// Sends the last replies, for as long as the client keeps taking them and is not killed.
    pub async fn drain(&mut self, client: &Client) {
        loop {
            let before = self.unsent();
            let flushed = poll_fn(|cx| {
                self.discard_input(cx);
                let killed = client.poll_mail(cx).is_ready()
                    && client.take_mail().is_some_and(|mail| mail.killed);
                if killed {
                    Poll::Ready(())
                } else {
                    self.poll_flush(cx)
                }
            });
            if timeout(DRAIN_LIMIT, flushed).await.is_ok() || self.unsent() == before {
                return;
            }
        }
    }

    /// Closing with input unread resets the connection, which can cost the client its last replies.
    /// So this closes the sending side first, and gives the client a moment to follow.
    pub async fn close(mut self) {
        let goodbye = async {
            poll_fn(|cx| self.poll_flush(cx)).await;
            if !self.muted && self.stream.shutdown().await.is_ok() {
                poll_fn(|cx| {
                    self.discard_input(cx);
                    if self.at_end {
                        Poll::Ready(())
                    } else {
                        Poll::Pending
                    }
                })
                .await;
            }
        };
        let _still_open = timeout(LINGER, goodbye).await;
    }

    fn discard_input(&mut self, cx: &mut Context<'_>) {
        while self.poll_read(cx).is_ready() {
            self.input.clear();
        }
    }
}

//! A connection for one task: send commands, await their replies.

use std::future::poll_fn;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::BytesMut;
use tokio::io::{AsyncWriteExt, ReadHalf, WriteHalf};

use super::frame_reader::FrameReader;
use super::{Endpoint, Error, Profile, Stream};
use crate::config::Settings;
use crate::resp::{OwnedReply, Replies, Reply, Requests};

/// How long to wait for a server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Patience {
    pub connect: Duration,
    /// The longest that the server may neither send nor take a byte while it owes a reply.
    pub silence: Duration,
}

impl Patience {
    /// For ordinary commands.
    pub fn of(settings: &Settings) -> Self {
        Self {
            connect: settings.timeouts.connect,
            silence: settings.timeouts.request,
        }
    }
}

/// After any error but [`Error::Refused`], or a call that was cancelled, replies no longer line up
/// with commands: further calls fail, and the connection is only good for dropping.
pub struct Connection {
    sender: Sender,
    receiver: Receiver,
    in_step: bool,
}

impl Connection {
    /// Connects, logs in and selects the protocol and database.
    pub async fn open(
        endpoint: &Endpoint,
        profile: &Profile,
        patience: Patience,
    ) -> Result<Self, Error> {
        let (read, write) = tokio::io::split(within(patience.connect, endpoint.connect()).await??);
        let silence = patience.silence;
        let mut connection = Self {
            sender: Sender {
                stream: write,
                silence,
            },
            receiver: Receiver {
                stream: read,
                frames: FrameReader::default(),
                silence,
            },
            in_step: true,
        };
        connection.pipeline_checked(&profile.handshake()).await?;
        Ok(connection)
    }

    pub fn set_silence(&mut self, silence: Duration) {
        (self.sender.silence, self.receiver.silence) = (silence, silence);
    }

    /// Runs one command. An error reply becomes [`Error::Refused`].
    pub async fn call<A: AsRef<[u8]>>(&mut self, args: &[A]) -> Result<OwnedReply, Error> {
        let replies = self.pipeline_checked(&Requests::of(args)).await?;
        replies.last().map(Reply::to_owned).ok_or(Error::Closed)
    }

    /// Runs commands in one round trip. Error replies are returned among the others.
    pub async fn pipeline(&mut self, requests: &Requests) -> Result<Replies, Error> {
        if !std::mem::take(&mut self.in_step) {
            return Err(Error::Closed);
        }
        self.sender.send(requests.bytes()).await?;
        let replies = self.receiver.receive_many(requests.len()).await?;
        self.in_step = true;
        Ok(replies)
    }

    /// As [`Self::pipeline`], but the first error reply becomes [`Error::Refused`].
    pub async fn pipeline_checked(&mut self, requests: &Requests) -> Result<Replies, Error> {
        let replies = self.pipeline(requests).await?;
        let refusal = replies
            .iter()
            .find(|reply| reply.is_error())
            .map(Reply::to_owned);
        refusal.map_or(Ok(replies), |refusal| Err(Error::Refused(refusal)))
    }

    /// For sending and receiving at the same time, or for frames that come unasked.
    pub fn split(self) -> (Sender, Receiver) {
        (self.sender, self.receiver)
    }

    /// The socket and the bytes read from it that are in no reply yet, for what is not RESP.
    pub fn into_stream(self) -> (Stream, BytesMut) {
        (
            self.receiver.stream.unsplit(self.sender.stream),
            self.receiver.frames.into_unread(),
        )
    }
}

pub struct Sender {
    stream: WriteHalf<Stream>,
    silence: Duration,
}

impl Sender {
    /// Writes encoded commands. Not safe to cancel.
    pub async fn send(&mut self, mut bytes: &[u8]) -> Result<(), Error> {
        while !bytes.is_empty() {
            match within(self.silence, self.stream.write(bytes)).await?? {
                0 => return Err(Error::Closed),
                written => bytes = &bytes[written..],
            }
        }
        Ok(within(self.silence, self.stream.flush()).await??)
    }
}

pub struct Receiver {
    stream: ReadHalf<Stream>,
    frames: FrameReader,
    silence: Duration,
}

impl Receiver {
    /// The next frame, which the server owes: silence is an error. Safe to cancel.
    pub async fn receive(&mut self) -> Result<Reply<'_>, Error> {
        while !self.frames.has_frame()? {
            within(
                self.silence,
                poll_fn(|cx| self.frames.poll_fill(cx, &mut self.stream)),
            )
            .await??;
        }
        self.frames.next()?.ok_or(Error::Closed)
    }

    /// The next `count` frames. Not safe to cancel.
    pub async fn receive_many(&mut self, count: usize) -> Result<Replies, Error> {
        let mut replies = Replies::new();
        for _ in 0..count {
            replies.push(self.receive().await?);
        }
        Ok(replies)
    }

    /// The next frame, however long it takes. Safe to cancel.
    pub async fn listen(&mut self) -> Result<Reply<'_>, Error> {
        poll_fn(|cx| self.poll_frame(cx)).await?;
        self.receive().await
    }

    /// Ready once [`Self::buffered`] has a frame to give.
    pub fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        while !self.frames.has_frame()? {
            ready!(self.frames.poll_fill(cx, &mut self.stream))?;
        }
        Poll::Ready(Ok(()))
    }

    /// The next frame, if it has already arrived.
    pub fn buffered(&mut self) -> Result<Option<Reply<'_>>, Error> {
        self.frames.next()
    }
}

async fn within<T>(limit: Duration, work: impl Future<Output = T>) -> Result<T, Error> {
    tokio::time::timeout(limit, work)
        .await
        .map_err(|_| Error::Timeout(limit))
}

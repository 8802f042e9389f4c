//! The task behind a [`Pipeline`](super::Pipeline): writes batches and deals out their replies.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::AsyncWrite;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Interval, MissedTickBehavior};

use super::frame_reader::FrameReader;
use super::{Batch, Connection, Error, Failure, Outcome, PipelineOptions, Stream};

/// The most batches in one vectored write.
const WRITE_SLICES: usize = 64;
/// After this many bytes, clients get to pass their replies on while those are still in the cache.
const READ_PER_TURN: usize = 96 << 10;
/// A timeout is noticed by this many ticks in a row without progress, so that no batch has to read
/// the clock or set a timer.
const TICKS_PER_TIMEOUT: u32 = 8;

pub(super) enum Order {
    Run(Job),
    HangUp,
    Abort(String),
}

pub(super) struct Job {
    pub batch: Batch,
    pub done: oneshot::Sender<Outcome>,
}

impl Job {
    pub fn finish(self, failure: Option<Failure>) {
        let _nobody_waits = self.done.send(self.batch.conclude(failure));
    }
}

type Inbox = mpsc::UnboundedReceiver<Order>;

pub(super) async fn run(connection: Connection, inbox: Inbox, options: PipelineOptions) {
    let mut driver = Driver::new(connection.into_stream().0, inbox, options);
    let cause = poll_fn(|cx| match driver.poll(cx) {
        Ok(()) => Poll::Pending,
        Err(error) => Poll::Ready(error.to_string()),
    })
    .await;

    let Driver {
        stream,
        mut inbox,
        jobs,
        sent,
        partly_sent,
        ..
    } = driver;
    drop(stream);
    inbox.close();
    let touched = sent + usize::from(partly_sent > 0);
    for (index, job) in jobs.into_iter().enumerate() {
        let failure = if index < touched {
            Failure::Unknown
        } else {
            Failure::NotSent
        };
        job.finish(Some(failure(cause.clone())));
    }
    turn_away(inbox, Failure::NotSent(cause)).await;
}

/// Closes the pipeline and fails what was queued.
pub(super) async fn turn_away(mut inbox: Inbox, failure: Failure) {
    inbox.close();
    while let Some(order) = inbox.recv().await {
        if let Order::Run(job) = order {
            job.finish(Some(failure.clone()));
        }
    }
}

#[derive(PartialEq)]
enum Sending {
    Open,
    Closing,
    Closed,
}

struct Driver {
    stream: Stream,
    frames: FrameReader,
    inbox: Inbox,
    gathered: Vec<Order>,
    /// The oldest first. The first `sent` are written whole, and `partly_sent` bytes of the next.
    jobs: VecDeque<Job>,
    sent: usize,
    partly_sent: usize,
    needs_flush: bool,
    /// How many replies the oldest job has had, counting those that were thrown away.
    answered: usize,
    sending: Sending,
    abandoned: bool,
    options: PipelineOptions,
    ticks: Interval,
    quiet_ticks: u32,
}

impl Driver {
    fn new(stream: Stream, inbox: Inbox, options: PipelineOptions) -> Self {
        let period = (options.patience.silence / TICKS_PER_TIMEOUT).max(Duration::from_millis(1));
        let mut ticks = tokio::time::interval(period);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        Self {
            stream,
            frames: FrameReader::default(),
            inbox,
            gathered: Vec::new(),
            jobs: VecDeque::new(),
            sent: 0,
            partly_sent: 0,
            needs_flush: false,
            answered: 0,
            sending: Sending::Open,
            abandoned: false,
            options,
            ticks,
            quiet_ticks: 0,
        }
    }

    /// Does all that can be done without waiting. An error ends the connection.
    fn poll(&mut self, cx: &mut Context<'_>) -> Result<(), Error> {
        // Reading comes first, so that nothing is written to a socket already known to be closed.
        self.read(cx)?;
        self.gather(cx)?;
        self.write(cx)?;
        if self.abandoned && self.jobs.is_empty() {
            return Err(Error::Closed);
        }
        self.watch_clock(cx)
    }

    fn read(&mut self, cx: &mut Context<'_>) -> Result<(), Error> {
        let mut total = 0;
        while let Poll::Ready(read) = self.frames.poll_fill(cx, &mut self.stream)? {
            self.quiet_ticks = 0;
            self.deal_replies()?;
            total += read;
            if total >= READ_PER_TURN {
                cx.waker().wake_by_ref();
                break;
            }
        }
        Ok(())
    }

    fn deal_replies(&mut self) -> Result<(), Error> {
        loop {
            let asked = self.sent > 0 || self.partly_sent > 0;
            let oldest = self
                .jobs
                .front_mut()
                .filter(|_| asked)
                .map(|job| &mut job.batch);
            let (answered, wanted) = (
                self.answered,
                oldest.as_ref().map(|batch| batch.requests.len()),
            );
            if let Some(batch) =
                oldest.filter(|batch| batch.replies.bytes().len() <= batch.reply_limit)
            {
                self.frames
                    .move_to(&mut batch.replies, batch.requests.len() - answered)?;
                self.answered = batch.replies.len();
            }
            if Some(self.answered) == wanted {
                self.finish_oldest()?;
                continue;
            }
            // What is left is a push, a reply past its batch's limit, or one that nobody asked for.
            match self.frames.next()? {
                None => return Ok(()),
                Some(push) if push.is_push() => {
                    self.options.pushes.iter_mut().for_each(|sink| sink(push))
                }
                Some(_) if asked => self.answered += 1,
                // A server that turns a connection down says why before it is asked anything.
                Some(reply) => return Err(Error::Refused(reply.to_owned())),
            }
        }
    }

    fn finish_oldest(&mut self) -> Result<(), Error> {
        // Only a protocol error answers a command that is still being written.
        self.sent = self.sent.checked_sub(1).ok_or(Error::Closed)?;
        let answered = std::mem::take(&mut self.answered);
        if let Some(job) = self.jobs.pop_front() {
            let overflowed = job.batch.replies.len() < answered;
            job.finish(overflowed.then_some(Failure::Overflow));
        }
        Ok(())
    }

    fn gather(&mut self, cx: &mut Context<'_>) -> Result<(), Error> {
        while !self.abandoned {
            let Poll::Ready(count) = self
                .inbox
                .poll_recv_many(cx, &mut self.gathered, usize::MAX)
            else {
                break;
            };
            self.abandoned = count == 0;
        }
        if self.jobs.is_empty() && !self.gathered.is_empty() {
            self.quiet_ticks = 0;
        }
        let mut result = Ok(());
        for order in self.gathered.drain(..) {
            match order {
                Order::Run(job) if job.batch.requests.is_empty() => job.finish(None),
                Order::Run(mut job) => match job
                    .batch
                    .witness
                    .as_mut()
                    .map_or(Ok(()), |witness| witness.before_send())
                {
                    Ok(()) => self.jobs.push_back(job),
                    Err(message) => job.finish(Some(Failure::Withheld(message))),
                },
                Order::HangUp if self.sending == Sending::Open => self.sending = Sending::Closing,
                Order::HangUp => {}
                Order::Abort(cause) => result = Err(io::Error::other(cause).into()),
            }
        }
        result
    }

    fn write(&mut self, cx: &mut Context<'_>) -> Result<(), Error> {
        while self.sent < self.jobs.len() {
            let mut slices = [IoSlice::new(&[]); WRITE_SLICES];
            let mut count = 0;
            for (slice, job) in slices.iter_mut().zip(self.jobs.range(self.sent..)) {
                let skip = if count == 0 { self.partly_sent } else { 0 };
                *slice = IoSlice::new(&job.batch.requests.bytes()[skip..]);
                count += 1;
            }
            let stream = Pin::new(&mut self.stream);
            let written = match &slices[..count] {
                [only] => stream.poll_write(cx, only)?,
                several => stream.poll_write_vectored(cx, several)?,
            };
            match written {
                Poll::Pending => return Ok(()),
                Poll::Ready(0) => return Err(Error::Closed),
                Poll::Ready(bytes) => self.mark_written(bytes),
            }
        }
        if self.needs_flush {
            self.needs_flush = Pin::new(&mut self.stream).poll_flush(cx)?.is_pending();
        }
        if self.sending == Sending::Closing
            && Pin::new(&mut self.stream).poll_shutdown(cx)?.is_ready()
        {
            self.sending = Sending::Closed;
        }
        Ok(())
    }

    fn mark_written(&mut self, bytes: usize) {
        // The kernel takes new batches from us even when the server is dead. Only the oldest
        // batch's progress shows that it lives.
        if self.sent == 0 {
            self.quiet_ticks = 0;
        }
        self.needs_flush = true;
        self.partly_sent += bytes;
        for job in self.jobs.range(self.sent..) {
            let Some(rest) = self
                .partly_sent
                .checked_sub(job.batch.requests.bytes().len())
            else {
                break;
            };
            self.partly_sent = rest;
            self.sent += 1;
        }
    }

    fn watch_clock(&mut self, cx: &mut Context<'_>) -> Result<(), Error> {
        let limit = match (self.jobs.is_empty(), self.options.idle_limit) {
            (true, Some(idle_limit)) => idle_limit,
            (false, _) if !self.options.blocking || self.sending != Sending::Open => {
                self.options.patience.silence
            }
            _ => return Ok(()),
        };
        while self.ticks.poll_tick(cx).is_ready() {
            if self.ticks.period() * self.quiet_ticks >= limit {
                return Err(Error::Timeout(limit));
            }
            self.quiet_ticks += 1;
        }
        Ok(())
    }
}

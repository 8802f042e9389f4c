//! Reads one master's stream into the journal.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::StreamCapture;
use super::handover::{Arrival, Cleared, Home};
use super::master::{Master, Point};
use super::post::Post;
use super::psync::ACKNOWLEDGE_NOTHING;
use super::sieve::{Setting, Sieve, is_flush};
use super::timeline::Timeline;
use super::units::{Unit, Units};
use crate::backend::Stream;
use crate::journal::Refused;
use crate::replicate::clock::{now_micros, unix_ms};
use crate::replicate::record::{Header, RecordBuilder};
use crate::resp::Request;

const READ_SIZE: usize = 128 << 10;
const ACKNOWLEDGE_INTERVAL: Duration = Duration::from_secs(1);
const FULL_JOURNAL_RETRY: Duration = Duration::from_millis(50);

pub struct Reader {
    capture: Arc<StreamCapture>,
    post: Arc<Post>,
    /// As it was when the stream was joined.
    master: Master,
    sieve: Sieve,
    timeline: Timeline,
    record: RecordBuilder,
    /// The end of the last unit that was sifted.
    offset: u64,
    /// The keys that arrive up to this offset have been waited for.
    handed_over: u64,
}

impl Reader {
    pub fn new(
        capture: Arc<StreamCapture>,
        post: Arc<Post>,
        master: Master,
        from: &Point,
        timeline: Timeline,
    ) -> Self {
        let sieve = Sieve::new(from, &master);
        Self {
            capture,
            post,
            master,
            sieve,
            timeline,
            record: RecordBuilder::default(),
            offset: from.offset,
            handed_over: 0,
        }
    }

    /// Runs until the connection fails, and returns why. Safe to cancel: the post shows how far
    /// the journal has got.
    pub async fn run(mut self, stream: Stream, unread: BytesMut) -> String {
        let (input, output) = tokio::io::split(stream);
        let Err(cause) = tokio::select! {
            result = self.read(input, unread) => result,
            result = acknowledge(output) => result,
        };
        cause
    }

    async fn read(
        &mut self,
        mut input: impl AsyncRead + Unpin,
        mut unread: BytesMut,
    ) -> Result<Infallible, String> {
        let mut units = Units::new(self.offset);
        loop {
            let taken = units
                .feed(&unread)
                .map_err(|error| format!("its stream is malformed: {error}"))?;
            unread.advance(taken);
            let digested = self.digest(&units).await?;
            units.forget(digested);
            if unread.is_empty() && taken > 4 * READ_SIZE {
                unread = BytesMut::new();
            }
            unread.reserve(READ_SIZE);
            if input
                .read_buf(&mut unread)
                .await
                .map_err(|error| error.to_string())?
                == 0
            {
                return Err("it closed the replication connection".to_owned());
            }
            self.post.heard();
        }
    }

    /// Journals whole units, and returns how many.
    async fn digest(&mut self, units: &Units) -> Result<usize, String> {
        let Some(first) = units.whole().first() else {
            return Ok(0);
        };
        let shared = self.capture.shared.clone();
        let catalog = shared
            .topology
            .routes()
            .catalog
            .clone()
            .ok_or("its commands are unknown")?;
        let publishes = shared.live.borrow().dual_write.publish;
        let setting = Setting {
            catalog: &catalog,
            now: unix_ms().cast_signed() + self.post.state.borrow().clock_lead,
            publishes_after: if publishes {
                self.master.offset
            } else {
                u64::MAX
            },
        };

        self.begin_record(first);
        for (index, unit) in units.whole().iter().enumerate() {
            let mark = units.own_mark(unit);
            let has =
                |test: fn(Request<'_>) -> bool| mark.is_none() && units.commands(unit).any(test);
            if unit.end > self.sieve.causes.upto && has(Sieve::asks_for_causes) {
                self.sieve
                    .causes
                    .refresh(&shared.own, &self.post.node)
                    .await?;
            }
            if !self.sieve.count_evictions(units, index, setting.now) {
                self.end_record().await;
                return Ok(index);
            }
            if mark.is_none() {
                for arrival in units.commands(unit).filter_map(Arrival::by) {
                    self.hold_back(arrival, unit).await?;
                }
            }
            let copy = mark.and_then(|mark| self.capture.copies.take(mark));
            let leaves_fork = self.master.id_at(unit.end) != self.master.id_at(self.offset);
            let stands_alone = has(|request| {
                is_flush(request) || request.is(0, "function") || request.is(0, "swapdb")
            });
            // A record has one time, and the end of the backlog can be much older than what follows.
            let leaves_backlog = self.offset <= self.master.offset && self.master.offset < unit.end;
            if stands_alone || leaves_fork || leaves_backlog || copy.is_some() {
                self.end_record().await;
                self.begin_record(unit);
            }
            if let Some(copy) = copy {
                copy.place(&shared.journal, self.header(unit), unit.end)
                    .await;
            }
            self.sieve.sift(units, unit, &mut self.record, setting);
            self.offset = unit.end;
            if stands_alone {
                self.end_record().await;
                self.begin_record(unit);
            }
        }
        self.end_record().await;
        Ok(units.whole().len())
    }

    /// Keeps what follows the arrival of a key behind its last writes in the shard that it left.
    async fn hold_back(&mut self, arrival: Arrival, unit: &Unit) -> Result<(), String> {
        if self.capture.departures.take(arrival, &self.post) || unit.end <= self.handed_over {
            return Ok(());
        }
        self.end_record().await;
        let master = Master::ask(&self.capture.shared.own, &self.post.node).await?;
        if let Cleared::AllSoFar = self.capture.await_handover(arrival, &self.post).await {
            self.handed_over = master.offset;
        }
        self.begin_record(unit);
        Ok(())
    }

    fn header(&self, unit: &Unit) -> Header<'_> {
        Header {
            stream: Some(self.master.id_at(unit.end)),
            time: self.timeline.time_at(unit.end, now_micros()),
            origin: &self.post.node.dc,
            only_to: None,
        }
    }

    fn begin_record(&mut self, unit: &Unit) {
        let mut record = std::mem::take(&mut self.record);
        record.start(self.header(unit));
        self.record = record;
        self.sieve.home = Home::of(&self.post.node, &self.capture.shared.topology);
    }

    /// While the journal is full, every proxy refuses writes and the master holds on to the rest.
    async fn end_record(&mut self) {
        let journal = &self.capture.shared.journal;
        let mut end = None;
        while !self.record.is_empty() && end.is_none() {
            match journal.try_append(self.record.bytes(), self.record.items()) {
                Ok(position) => end = Some(position),
                Err(Refused::TooLarge) => {
                    end = Some(
                        self.capture
                            .report_gap(&self.post, "a write is too large for the journal"),
                    );
                }
                Err(refused) => {
                    self.post.stall(refused.to_string());
                    tokio::time::sleep(FULL_JOURNAL_RETRY).await;
                }
            }
        }
        let _retried_by_the_journal = journal.flush();
        self.capture
            .departures
            .add(&mut self.sieve.departed, &self.post);
        let point = Point {
            id: self.master.id_at(self.offset).to_owned(),
            offset: self.offset,
            db: self.sieve.db,
            time: self.timeline.time_at(self.offset, now_micros()),
            imports: self.sieve.imports.clone(),
        };
        self.post
            .advance(point, end, std::mem::take(&mut self.sieve.evictions));
    }
}

async fn acknowledge(mut output: impl AsyncWrite + Unpin) -> Result<Infallible, String> {
    loop {
        output
            .write_all(ACKNOWLEDGE_NOTHING)
            .await
            .map_err(|error| error.to_string())?;
        output.flush().await.map_err(|error| error.to_string())?;
        tokio::time::sleep(ACKNOWLEDGE_INTERVAL).await;
    }
}

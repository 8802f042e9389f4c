//! Delivers the journal to one DC, exactly once.
//!
//! ```text
//! journal ─▶ plan ─▶ drafts ─▶ batch ─▶ wire ─▶ remote
//!    ▲                                            │
//!    └── confirm ◀── window ◀── verdict ◀── replies
//! ```
//!
//! The remote stores a checkpoint in the same transaction as the writes, and a transaction runs
//! only if the checkpoint is the one that it expects. So the remote alone says what it has, and
//! every kind of trouble has one cure: end the `session`, read the checkpoints, and `resume`.

mod batch;
mod begin;
mod checkpoint;
mod drafts;
mod history;
mod layout;
mod plan;
mod remote;
mod report;
mod resume;
mod route;
mod session;
mod settle;
mod status;
mod stop;
mod verdict;
mod wide;
mod window;
mod wire;

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::capture::Capture;
use super::feed::{Admission, Feed};
use super::record::Record;
use crate::config::Live;
use crate::journal::{Chunk, Cursor, Journal, Kind, Position, ReadError};
use crate::topology::Topology;
pub use checkpoint::{checkpoint_keys, stream_checkpoint_keys};
use session::{Memory, Session};
pub use status::{LinkStatus, LinkTotals};
use stop::Stop;

/// How often a link looks at the journal when nothing wakes it.
const PAUSE: Duration = Duration::from_millis(50);
/// The shortest and the longest wait between sessions.
const BACKOFF: (Duration, Duration) = (Duration::from_millis(5), Duration::from_millis(500));
/// How long routine interruptions may keep a link from progress before it counts as down.
const STALL: Duration = Duration::from_secs(2);

/// The link to one DC. Its cursor in the journal has the DC's name.
pub struct Link {
    dc: String,
    journal: Arc<Journal>,
    capture: Arc<Capture>,
    topology: Arc<Topology>,
    live: Live,
    feed: Arc<Feed>,
    state: Mutex<report::State>,
}

impl Link {
    pub fn new(
        dc: String,
        journal: Arc<Journal>,
        capture: Arc<Capture>,
        topology: Arc<Topology>,
        live: Live,
        feed: Arc<Feed>,
    ) -> Self {
        Self {
            dc,
            journal,
            capture,
            topology,
            live,
            feed,
            state: Mutex::default(),
        }
    }

    /// Ships until it is dropped, which is safe at any moment.
    pub async fn run(self: Arc<Self>) {
        let mut memory = Memory {
            sent: self.journal.end(),
            ..Memory::default()
        };
        let (mut backoff, mut progressed_at) = (Duration::ZERO, Instant::now());
        loop {
            let routes_version = self.topology.version();
            let admitted = self.while_skimming(self.await_admission()).await;
            let (began_at, before) = (Instant::now(), self.cursor().confirmed);
            let begun = match admitted {
                Ok(()) => Session::begin(&self, &mut memory).await,
                Err(stop) => Err(stop),
            };
            let (stop, worked) = match begun {
                Ok(session) => (session.run().await, began_at.elapsed() > STALL),
                Err(stop) => (stop, false),
            };
            self.feed.disconnected();
            if worked || self.cursor().confirmed > before {
                (backoff, progressed_at) = (Duration::ZERO, Instant::now());
            }
            if !stop.is_routine() || progressed_at.elapsed() > STALL {
                self.is_failing(stop.to_string());
            }
            backoff = (backoff * 2).clamp(BACKOFF.0, BACKOFF.1);
            let news = tokio::time::timeout(backoff, self.topology.changed(routes_version));
            let _ = self.while_skimming(news).await;
        }
    }

    pub fn cursor(&self) -> Cursor {
        self.journal.cursor(&self.dc).unwrap_or_default()
    }

    /// Reports a backlog that the journal dropped because it was full.
    pub fn notice_dropped_backlog(&self) {
        if self.cursor().dropped {
            self.journal
                .update_cursor(&self.dc, |cursor| cursor.dropped = false);
            self.writes_lost("the journal was full, and on_full is resync");
        }
    }

    async fn await_admission(&self) -> Result<(), Stop> {
        match self.feed.admission().await {
            Admission::Resume => {}
            Admission::Unknown(why) => return Err(Stop::Again(why)),
            Admission::DropBacklog => {
                tracing::warn!(
                    dc = self.dc,
                    "this journal was retired; dropping its backlog"
                );
                let end = self.journal.end();
                let jump = |cursor: &mut Cursor| (cursor.confirmed, cursor.floor) = (end, end);
                self.journal.update_cursor(&self.dc, jump);
                self.journal.save_cursors();
            }
        }
        Ok(())
    }

    fn takes_the_writes(&self) -> bool {
        self.topology.routes().write_dc == self.dc
    }

    async fn read(&self, from: Position, limit: usize) -> Result<Chunk, ReadError> {
        if let Some(chunk) = self.journal.read_recent(from, limit) {
            return Ok(chunk);
        }
        let journal = self.journal.clone();
        let reading = tokio::task::spawn_blocking(move || journal.read(from, limit));
        reading.await.unwrap_or_else(|error| {
            Err(ReadError::Io {
                file: self.journal.dir().to_owned(),
                error: error.into(),
            })
        })
    }

    async fn while_skimming<T>(&self, work: impl Future<Output = T>) -> T {
        tokio::select! {
            biased;
            never = self.skim() => match never {},
            output = work => output,
        }
    }

    /// Steps over records that are not for this DC, which needs no connection to it.
    async fn skim(&self) -> Infallible {
        const LIMIT: usize = 64 << 10;
        loop {
            let from = self.cursor().confirmed;
            let chunk = self.read(from, LIMIT).await.unwrap_or_default();
            let foreign = chunk.entries().take_while(|entry| {
                let record = Record::parse_header(entry.payload);
                entry.kind == Kind::Note
                    || entry.payload.is_empty()
                    || record.is_ok_and(|record| !record.header.is_for(&self.dc))
            });
            match foreign.last().map(|entry| entry.end) {
                Some(end) => {
                    let step = |cursor: &mut Cursor| cursor.confirmed = cursor.confirmed.max(end);
                    self.journal.update_cursor(&self.dc, step);
                }
                None if !chunk.is_empty() => return std::future::pending().await,
                None => {}
            }
            if chunk.size() < LIMIT / 2 {
                tokio::time::sleep(PAUSE).await;
            } else {
                tokio::task::yield_now().await;
            }
        }
    }
}

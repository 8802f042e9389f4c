//! One set of connections to a remote, from reading its checkpoints until anything is amiss.
//!
//! A session never repairs itself. It ends, and the next one starts from what the remote holds.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::time::Duration;

use tokio::sync::mpsc::UnboundedReceiver;
use tokio::time::{Instant, MissedTickBehavior};

use super::batch::Batch;
use super::checkpoint::Checkpoints;
use super::plan::{Halt, Planner};
use super::remote::Remote;
use super::resume::Seen;
use super::stop::Stop;
use super::verdict::{Verdict, judge};
use super::window::{Awaited, Window};
use super::wire::{Answer, Wire};
use super::{Link, PAUSE};
use crate::journal::{Position, ReadError};
use crate::replicate::reconcile::Doubt;
use crate::replicate::record::now_micros;
use crate::resp::encode;

/// The most that goes into one transaction, unless a single record is larger.
const BATCH_BYTES: usize = 256 << 10;
/// While a batch is in flight, new writes wait this long for its reply and for each other.
const GATHER: Duration = Duration::from_micros(500);
/// How often the remote is asked whether it still holds its checkpoint.
const PROBE_EVERY: Duration = Duration::from_secs(1);
/// Patience doubles at most this often.
const MAX_SILENCES: u32 = 4;

/// What a link carries from one session to the next.
#[derive(Default)]
pub struct Memory {
    pub seen: Seen,
    /// The furthest that may ever have been sent.
    pub sent: Position,
    /// Items that the remote has refused for good.
    pub refused: BTreeSet<u64>,
    /// How often in a row a batch drew no reply in time. A huge or slow one needs more patience.
    pub silences: u32,
    /// The end of the last damage that was reported.
    pub damage: Option<Position>,
}

pub struct Session<'a> {
    pub(super) link: &'a Link,
    pub(super) memory: &'a mut Memory,
    pub(super) remote: Remote,
    pub(super) routes_version: u64,
    pub(super) planner: Planner,
    pub(super) window: Window,
    /// Everything before this has been planned.
    pub(super) next: Position,
    pub(super) wires: Vec<Wire>,
    pub(super) answers: UnboundedReceiver<Answer>,
}

impl Session<'_> {
    pub async fn run(mut self) -> Stop {
        let Err(stop) = self.ship().await;
        // Replies that are still to come tell what has run, which saves doubting it later.
        let mut connected = !matches!(stop, Stop::Silent(_));
        while connected
            && self.window.awaits_answers()
            && let Ok(Some(answer)) = tokio::time::timeout(PROBE_EVERY, self.answers.recv()).await
        {
            connected = answer.error.is_none();
            let _ = self.settle(answer);
        }
        stop
    }

    async fn ship(&mut self) -> Result<Infallible, Stop> {
        let mut written = self.link.journal.watch();
        let mut ticks = tokio::time::interval(PAUSE);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let gathered = tokio::time::sleep(Duration::ZERO);
        tokio::pin!(gathered);
        let mut probed_at = Instant::now();
        let mut is_bystander = false;
        loop {
            let behind = self.next < *written.borrow_and_update();
            let may_send = behind && self.window.has_room();
            if may_send && (self.window.is_empty() || gathered.deadline() <= Instant::now()) {
                let progress = self.send_next().await?;
                let wait = if progress.is_backlog {
                    Duration::ZERO
                } else {
                    GATHER
                };
                gathered.as_mut().reset(Instant::now() + wait);
                // The DC that takes the writes needs none of them, so they can pile up unread.
                is_bystander = !progress.had_records && self.link.takes_the_writes();
                while let Ok(answer) = self.answers.try_recv() {
                    self.settle(answer)?;
                }
                if progress.is_backlog {
                    self.check_routes()?;
                    tokio::task::yield_now().await;
                    continue;
                }
            }
            let may_send = may_send && !self.window.is_empty() && self.window.has_room();
            let awaits_writes = self.next >= *written.borrow() && !is_bystander;
            if !is_bystander && !awaits_writes && self.window.is_empty() {
                tokio::task::yield_now().await;
                continue;
            }
            tokio::select! {
                biased;
                Some(answer) = self.answers.recv() => self.settle(answer)?,
                _ = ticks.tick() => {
                    self.check_routes()?;
                    if probed_at.elapsed() >= PROBE_EVERY {
                        probed_at = Instant::now();
                        self.probe();
                    }
                    if self.window.is_empty() {
                        self.link.confirm(self.next);
                        self.link.is_working();
                    }
                }
                () = &mut gathered, if may_send && !awaits_writes => {}
                _ = written.changed(), if awaits_writes => {}
            }
        }
    }

    /// Plans and sends the next stretch of the journal.
    async fn send_next(&mut self) -> Result<Progress, Stop> {
        let read = self.link.read(self.next, BATCH_BYTES).await;
        if self.link.cursor().floor > self.next {
            return Err(Stop::Again("its backlog was dropped".into()));
        }
        let chunk = match read {
            Ok(chunk) => chunk,
            Err(ReadError::Damaged(damage)) => {
                if self.memory.damage.replace(damage.resume) != Some(damage.resume) {
                    self.link.writes_lost(&damage.to_string());
                }
                self.launch(damage.resume, None, Vec::new());
                return Ok(Progress {
                    had_records: true,
                    is_backlog: true,
                });
            }
            Err(error) => return Err(Stop::Trouble(error.to_string())),
        };
        let plan = self.planner.plan(&chunk, now_micros());
        self.link.doubt(&plan.doubts);
        self.link.left_out(&plan);
        self.launch(plan.end, plan.oldest, plan.batches);
        let progress = Progress {
            had_records: plan.oldest.is_some(),
            is_backlog: chunk.size() >= BATCH_BYTES / 2 || plan.halt.is_some(),
        };
        if let Some(halt) = plan.halt {
            self.clear(halt, &chunk).await?;
        }
        Ok(progress)
    }

    async fn clear(&mut self, halt: Halt, chunk: &crate::journal::Chunk) -> Result<(), Stop> {
        match halt {
            Halt::Stream(id) => {
                let checkpoints = Checkpoints::of_stream(&id, &self.remote.layout);
                let checkpoints = self.remote.read(checkpoints).await?;
                self.planner.drafts.add_stream(id, checkpoints);
            }
            Halt::Database(db) => match self.remote.has_database(db).await? {
                true => self.planner.databases.0 = db,
                false => self.planner.databases.1 = db,
            },
            Halt::Wide => {
                if let Some(entry) = chunk.entries().find(|entry| entry.start == self.next) {
                    self.deliver_wide(&entry).await?;
                    self.planner.wide_done = Some(entry.start);
                }
            }
            Halt::Migrating => return Err(Stop::migrating()),
            Halt::Unreadable(error) => return Err(Stop::Trouble(error.to_string())),
        }
        Ok(())
    }

    pub(super) fn launch(&mut self, end: Position, oldest: Option<u64>, batches: Vec<Batch>) {
        let send = |shard: usize, commands, replies| self.wires[shard].send(commands, replies);
        self.window.launch(end, oldest, batches, send);
        self.next = end;
        self.memory.sent = self.memory.sent.max(end);
        self.land();
    }

    /// Waits until everything sent has been applied.
    pub(super) async fn drain(&mut self) -> Result<(), Stop> {
        while !self.window.is_empty()
            && let Some(answer) = self.answers.recv().await
        {
            self.settle(answer)?;
        }
        Ok(())
    }

    fn settle(&mut self, answer: Answer) -> Result<(), Stop> {
        let Answer {
            shard,
            replies,
            error,
        } = answer;
        let node = self.remote.primaries[shard].node.clone();
        let failure = error.map(|error| Stop::failed(node.address(), &error));
        let stop = match self.window.answered(shard) {
            Some(Awaited::Batch { flight, batch }) => {
                let stop = self.accept(judge(&batch, &replies));
                if matches!(failure, Some(Stop::Silent(_))) {
                    self.memory.silences = MAX_SILENCES.min(self.memory.silences + 1);
                } else if stop.is_none() && replies.len() == batch.replies() {
                    self.memory.silences = 0;
                    self.window.succeeded(flight);
                    self.link.is_working();
                    self.land();
                }
                stop
            }
            Some(Awaited::Probe(expected)) => replies.last().and_then(|reply| {
                if reply.is_error() {
                    return Some(Stop::refused(reply));
                }
                let changed = reply.bytes().unwrap_or_default() != expected;
                changed.then(|| Stop::Again("its checkpoint keeps changing".into()))
            }),
            None => None,
        };
        let Some(stop) = failure.or(stop) else {
            return Ok(());
        };
        match &stop {
            Stop::Moved { slot, to } => self.link.topology.moved(*slot, to),
            Stop::Again(_) => {}
            Stop::Silent(_) | Stop::Trouble(_) => self.link.topology.suspect(&node),
        }
        Err(stop)
    }

    fn accept(&mut self, verdict: Verdict) -> Option<Stop> {
        let link = self.link;
        link.doubt(&verdict.doubts);
        if verdict.unguarded {
            let in_flight = link.cursor().confirmed.items..self.next.items;
            link.feed.doubt(in_flight, Doubt::Contradicted);
        }
        for (item, why) in verdict.refused {
            if self.memory.refused.insert(item) {
                link.doubt(&[(item, Doubt::Contradicted)]);
                link.refused(1, &why);
            }
        }
        for &(lane, position) in &verdict.applied {
            self.memory.seen[usize::from(lane)] = Some(position);
        }
        if let Some(&(_, position)) = verdict.applied.last() {
            link.stored(position, verdict.delivered, verdict.doubts.len());
        }
        verdict.stop
    }

    fn land(&mut self) {
        let mut landed = None;
        while let Some(flight) = self.window.land() {
            landed = Some(flight.end);
            flight.oldest.inspect(|&time| self.link.arrived(time));
        }
        if let Some(end) = landed {
            self.link.confirm(end);
            while self
                .memory
                .refused
                .first()
                .is_some_and(|&item| item < end.items)
            {
                self.memory.refused.pop_first();
            }
        }
    }

    /// Without this, an idle link would not notice a remote that was emptied or went silent.
    fn probe(&mut self) {
        let drafts = &self.planner.drafts;
        for (shard, wire) in self.wires.iter().enumerate() {
            if let Some(lane) = drafts.own.anchor(&drafts.layout, shard) {
                let mut get = Vec::new();
                encode::command(&mut get, &[b"GET".as_slice(), &drafts.own.key(lane)]);
                wire.send(get, 1);
                self.window.await_probe(shard, drafts.own[lane].to_bytes());
            }
        }
    }

    /// A slot that moves is noticed when it is written to, but a new primary must be at once.
    fn check_routes(&mut self) -> Result<(), Stop> {
        if self.link.topology.version() == self.routes_version {
            return Ok(());
        }
        let routes = self.link.topology.routes();
        self.routes_version = routes.version;
        // A DC that was removed can still take its backlog over these connections.
        let Some(deployment) = routes.deployments.get(&self.link.dc) else {
            return Ok(());
        };
        let now = deployment
            .shards
            .iter()
            .map(|shard| shard.primary.as_ref().ok());
        if now.eq(self
            .remote
            .primaries
            .iter()
            .map(|primary| Some(&primary.node)))
        {
            return Ok(());
        }
        Err(Stop::Again("its primaries keep changing".into()))
    }
}

struct Progress {
    /// Whether any of the records read were for this DC.
    had_records: bool,
    /// Whether more is waiting already.
    is_backlog: bool,
}

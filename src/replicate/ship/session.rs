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
use super::plan::{Findings, Halt, Planner};
use super::remote::Remote;
use super::resume::Seen;
use super::stop::Stop;
use super::window::Window;
use super::wire::{Answer, Wire};
use super::{Link, PAUSE};
use crate::journal::{Chunk, Position, ReadError};
use crate::replicate::clock::now_micros;
use crate::resp::encode;

/// The most that goes into one transaction, unless a single record is larger.
const BATCH_BYTES: usize = 256 << 10;
/// While a batch is in flight, new writes wait this long for its reply and for each other.
const GATHER: Duration = Duration::from_micros(500);
/// How often the remote is asked whether it still holds its checkpoint.
const PROBE_EVERY: Duration = Duration::from_secs(1);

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
    pub(super) reported: Findings,
}

/// What a look at the journal turned up for this DC.
enum Found {
    Nothing,
    Writes,
    /// More is waiting already.
    Backlog,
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
        let mut is_resting = false;
        loop {
            let is_behind = self.next < *written.borrow_and_update();
            let can_send = is_behind && self.window.has_room() && !is_resting;
            let is_due = self.window.is_empty() || gathered.deadline() <= Instant::now();
            tokio::select! {
                biased;
                Some(answer) = self.answers.recv() => self.settle(answer)?,
                _ = ticks.tick() => {
                    is_resting = false;
                    self.look_around(&mut probed_at)?;
                }
                () = std::future::ready(()), if can_send && is_due => match self.send_next().await? {
                    Found::Backlog => tokio::task::yield_now().await,
                    // The DC that takes the writes needs none of them, so they can pile up unread.
                    Found::Nothing => is_resting = self.link.takes_the_writes(),
                    Found::Writes => gathered.as_mut().reset(Instant::now() + GATHER),
                },
                () = &mut gathered, if can_send && !is_due => {}
                _ = written.changed(), if !is_behind && !is_resting => {}
            }
        }
    }

    fn look_around(&mut self, probed_at: &mut Instant) -> Result<(), Stop> {
        self.check_routes()?;
        if probed_at.elapsed() >= PROBE_EVERY {
            *probed_at = Instant::now();
            self.probe();
        }
        if self.window.is_empty() {
            self.link.confirm(self.next);
            // A connection alone proves little while writes wait: the DC may refuse them.
            if self.link.oldest_undelivered().is_none() {
                self.link.is_working();
            }
        }
        Ok(())
    }

    /// Plans and sends the next stretch of the journal.
    async fn send_next(&mut self) -> Result<Found, Stop> {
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
                return Ok(Found::Backlog);
            }
            Err(error) => return Err(Stop::Trouble(error.to_string())),
        };
        let plan = self.planner.plan(&chunk, now_micros());
        self.link.doubt(&plan.doubts);
        self.link.left_out(&plan);
        self.link.report_findings(plan.findings, &mut self.reported);
        self.launch(plan.end, plan.oldest, plan.batches);
        if let Some(halt) = plan.halt {
            self.clear(halt, &chunk).await?;
            return Ok(Found::Backlog);
        }
        Ok(match plan.oldest {
            _ if chunk.size() >= BATCH_BYTES / 2 => Found::Backlog,
            Some(_) => Found::Writes,
            None => Found::Nothing,
        })
    }

    async fn clear(&mut self, halt: Halt, chunk: &Chunk) -> Result<(), Stop> {
        match halt {
            Halt::Stream { id, origin } => {
                self.remote.list_stream(&id, &origin).await?;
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

    /// Without this, an idle link would not notice a remote that was emptied or went silent.
    fn probe(&mut self) {
        let drafts = &self.planner.drafts;
        for (shard, wire) in self.wires.iter().enumerate() {
            if let Some(lane) = drafts.anchors[shard] {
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

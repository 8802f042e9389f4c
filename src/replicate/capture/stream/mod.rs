//! `capture: replication`: writes are learnt from each master's replication stream.
//!
//! Every proxy runs a [`Follower`] per master. The one that holds the lease also runs a
//! [`reader::Reader`], which cuts the stream into [`units`] and passes them through the [`sieve`]
//! into the journal.

mod admission;
pub mod advice;
mod causes;
mod claim;
mod copies;
mod deadlines;
mod follower;
mod handover;
mod imports;
mod master;
mod post;
mod progress;
mod psync;
mod reader;
mod sieve;
mod store;
mod supervisor;
mod timeline;
mod units;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use futures_util::future::join_all;
use parking_lot::{Mutex, RwLock};
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

use super::plan::{Plan, Sending};
use super::{CaptureStatus, InlineCopy, Job, Shared, StreamStatus, refusal};
use crate::backend::{Batch, Outcome};
use crate::journal::Position;
use crate::replicate::incidents::Incidents;
use crate::replicate::record::{Header, RecordBuilder};
use crate::resp::{Request, Requests};
use crate::topology::Node;
use claim::Claim;
use copies::Copies;
use follower::Follower;
use handover::Departures;
use master::{Master, Point};
use post::{Post, State};
use store::Stored;

/// How long a gap or an eviction stays among the problems.
const PROBLEM_LIFETIME: Duration = Duration::from_secs(60);
const SHUTDOWN_PATIENCE: Duration = Duration::from_secs(1);

/// Picks one of a claim's places in the stream.
type Progress = for<'a> fn(&State, &'a Claim) -> &'a Point;

pub struct StreamCapture {
    shared: Arc<Shared>,
    runtime: Handle,
    /// By node id.
    posts: RwLock<HashMap<u32, Arc<Post>>>,
    /// A DC that no longer takes this proxy's writes stays, since its last ones may be uncaptured.
    followed: Mutex<BTreeSet<String>>,
    /// The last claim known, by DC and replication id. It outlasts a flush or a restart of Redis.
    memory: Mutex<BTreeMap<(String, String), Claim>>,
    copies: Copies,
    departures: Departures,
    incidents: Mutex<Incidents>,
    /// Where the journal ended when a stream was last found not to be this proxy's.
    shared_until: Mutex<Position>,
    writes_under_way: AtomicU64,
    /// The tick of the last write through this proxy.
    last_write: AtomicU64,
    stop: CancellationToken,
}

impl StreamCapture {
    pub(super) fn start(shared: Arc<Shared>) -> Arc<Self> {
        let capture = Arc::new(Self {
            shared_until: Mutex::new(shared.journal.end()),
            shared,
            runtime: Handle::current(),
            posts: RwLock::default(),
            followed: Mutex::default(),
            memory: Mutex::default(),
            copies: Copies::default(),
            departures: Departures::default(),
            incidents: Mutex::default(),
            writes_under_way: AtomicU64::new(0),
            last_write: AtomicU64::new(0),
            stop: CancellationToken::new(),
        });
        let supervisor = supervisor::run(capture.clone());
        tokio::spawn(capture.stop.clone().run_until_cancelled_owned(supervisor));
        capture
    }

    pub(super) async fn write(
        self: &Arc<Self>,
        job: Job<'_>,
        batch: Batch,
        mut plan: Plan,
    ) -> Outcome {
        if let Err(why) = admission::admit(&self.shared, &self.post(job.context.node), job).await {
            self.shared
                .counters
                .refused_writes
                .add(plan.refuse_all(&refusal(why)));
        }
        let _under_way = UnderWay::begin(self);
        let sending = |request: Request<'_>, write| {
            if units::may_be_housekeeping(request) {
                // In lower case, the stream shows it to be a client's.
                let name = request.name().to_ascii_lowercase();
                let args: Vec<&[u8]> = [&*name].into_iter().chain(request.args().skip(1)).collect();
                return Sending::Instead(Requests::of(&args));
            }
            job.sparing_flush(request, write)
                .map_or(Sending::AsItIs, Sending::Instead)
        };
        plan.submit(job.pipeline, batch, sending).await
    }

    /// Begins to follow a master, unless that is done already.
    fn post(self: &Arc<Self>, node: &Arc<Node>) -> Arc<Post> {
        if let Some(post) = self.posts.read().get(&node.id) {
            return post.clone();
        }
        let begin = || {
            let post = Post::new(node.clone(), self.stop.child_token());
            self.runtime
                .spawn(Follower::new(self.clone(), post.clone()).run());
            post
        };
        self.posts
            .write()
            .entry(node.id)
            .or_insert_with(begin)
            .clone()
    }

    fn all_posts(&self) -> Vec<Arc<Post>> {
        self.posts.read().values().cloned().collect()
    }

    /// See [`claim::Situation::gathers`].
    fn gathers(&self, dc: &str) -> bool {
        let routes = self.shared.topology.routes();
        let first_shard = routes.deployments.get(dc).map(|it| it.shard_of(0));
        let master = first_shard.and_then(|shard| shard.primary.as_ref().ok());
        let post = master.and_then(|node| self.posts.read().get(&node.id).cloned());
        post.is_some_and(|post| post.state.borrow().is_capturing)
            && self.shared.journal.refusal().is_none()
            && routes.deployments.values().all(|it| it.primaries().is_ok())
    }

    /// The claims of a DC by replication id. This proxy knows its own progress better than Redis does.
    fn claims(&self, dc: &str, stored: &Stored) -> BTreeMap<String, Claim> {
        let (memory, me) = (self.memory.lock(), self.shared.journal.source());
        let remembered = memory.iter().filter(|((of, _), _)| of == dc);
        let mut claims: BTreeMap<_, _> = remembered
            .map(|((_, id), claim)| (id.clone(), claim.clone()))
            .collect();
        claims.retain(|id, _| !stored.has_disowned(id));
        for (id, claim) in stored.claims() {
            if claim.holder != me || claims.get(id).is_none_or(|known| known.holder != me) {
                claims.insert(id.to_owned(), claim);
            }
        }
        claims
    }

    /// The position before which every DC has what ran in `origin`.
    fn confirmed(&self, origin: &str) -> Position {
        let (settings, journal) = (self.shared.live.borrow().clone(), &self.shared.journal);
        let targets = settings.datacenters.keys().filter(|dc| *dc != origin);
        let cursors = targets.map(|dc| journal.cursor(dc).filter(|cursor| !cursor.dropped));
        let positions =
            cursors.map(|cursor| cursor.map(|cursor| cursor.confirmed).unwrap_or_default());
        positions.min().unwrap_or_else(|| journal.end())
    }

    /// Has the reconciler compare everything, since some of a master's writes were missed.
    fn report_gap(&self, post: &Post, why: &str) -> Position {
        let message = format!("writes to {} were missed: {why}", post.node);
        tracing::warn!("{message}");
        let mut record = RecordBuilder::new(Header::now(&post.node.dc));
        record.resync(&message);
        let end = self.shared.journal.append(record.bytes(), record.items());
        let _retried_by_the_journal = self.shared.journal.flush();
        self.shared.counters.gaps.add(1);
        post.state
            .send_modify(|state| state.last_gap = Some((Instant::now(), message)));
        end
    }

    /// Waits until every write that has run is in its holder's journal.
    pub async fn catch_up(&self) {
        loop {
            let version = self.shared.topology.version();
            let is_whole = |dc: &String| self.follows_all_of(dc);
            let was_ready = self.is_ready() && self.followed_dcs().iter().all(is_whole);
            let posts = self.all_posts();
            let all = join_all(posts.iter().map(|post| self.catch_up_with(post)));
            if all.await.into_iter().all(|caught_up| caught_up) && was_ready {
                return;
            }
            drop(
                tokio::time::timeout(follower::INTERVAL, self.shared.topology.changed(version))
                    .await,
            );
        }
    }

    async fn catch_up_with(&self, post: &Post) -> bool {
        self.await_present(post, |_, claim| &claim.journalled).await
    }

    /// Waits until `progress` has reached the master's present offset. Returns false if it has to
    /// be tried again, as when the master has been replaced.
    async fn await_present(&self, post: &Post, progress: Progress) -> bool {
        let Ok(master) = Master::ask(&self.shared.own, &post.node).await else {
            return false;
        };
        // A restart, or a master's first replica, begins another stream, which never gets there.
        let verdict = |state: &State| {
            let point = progress(state, state.claim.as_ref()?);
            let is_same_stream = point.id == master.id_at(point.offset);
            (!is_same_stream || point.offset >= master.offset).then_some(is_same_stream)
        };
        let mut state = post.state.subscribe();
        let decided = async { verdict(&*state.wait_for(|it| verdict(it).is_some()).await.ok()?) };
        let patience = self.shared.live.borrow().timeouts.request;
        let waiting = tokio::time::timeout(patience, decided);
        matches!(
            post.stop.run_until_cancelled(waiting).await,
            Some(Ok(Some(true)))
        )
    }

    pub(super) async fn copy(self: &Arc<Self>, copy: InlineCopy) -> Result<bool, String> {
        if !self.post(&copy.node).state.borrow().is_capturing {
            return Ok(false);
        }
        self.copies.make(&self.shared, copy).await
    }

    pub fn shared_until(&self) -> Position {
        *self.shared_until.lock()
    }

    pub fn followed_dcs(&self) -> BTreeSet<String> {
        let routes = self.shared.topology.routes();
        let mut followed = self.followed.lock().clone();
        followed.retain(|dc| routes.deployments.contains_key(dc));
        followed
    }

    pub fn is_ready(&self) -> bool {
        self.follows_all_of(&self.shared.topology.routes().write_dc)
    }

    /// Whether every shard of `dc` has a master whose stream is being captured.
    fn follows_all_of(&self, dc: &str) -> bool {
        let (routes, posts) = (self.shared.topology.routes(), self.posts.read());
        let deployment = routes.deployments.get(dc).unwrap_or(&routes.write);
        let is_covered = |node: &Arc<Node>| {
            posts
                .get(&node.id)
                .is_some_and(|post| post.state.borrow().claim.is_some())
        };
        deployment
            .primaries()
            .is_ok_and(|primaries| primaries.iter().all(is_covered))
    }

    pub fn describe(&self, status: &mut CaptureStatus) {
        status.problems.extend(self.incidents.lock().recent());
        let mut posts = self.all_posts();
        posts.sort_by_key(|post| post.node.id);
        for post in posts {
            let (node, state) = (&post.node, post.state.borrow());
            let journalled = state.claim.as_ref().map(|claim| claim.journalled.offset);
            status.streams.push(StreamStatus {
                dc: node.dc.clone(),
                master: node.address().to_string(),
                capturing: state.is_capturing,
                behind_bytes: journalled
                    .map_or(0, |offset| state.due_offset.saturating_sub(offset)),
            });
            let stalled = state.claim.as_ref().and_then(|claim| claim.stalled.clone());
            let troubles = state.trouble.iter().map(ToString::to_string).chain(stalled);
            status
                .problems
                .extend(troubles.map(|why| format!("capture of {node}: {why}")));
            let is_recent = |at: &Instant| at.elapsed() < PROBLEM_LIFETIME;
            if let Some((_, gap)) = state.last_gap.as_ref().filter(|(at, _)| is_recent(at)) {
                status.problems.push(gap.clone());
            }
            if state.last_eviction.as_ref().is_some_and(is_recent) {
                status
                    .problems
                    .push(format!("{node} is evicting keys that the other DCs keep"));
            }
        }
    }

    /// The other proxies take over when they see this one's connections go.
    pub async fn shutdown(&self) {
        let capturing = self
            .all_posts()
            .into_iter()
            .filter(|post| post.state.borrow().is_capturing);
        let posts: Vec<_> = capturing.collect();
        let finish = posts.iter().map(|post| async {
            self.catch_up_with(post).await;
            // Gives the follower time to store how far it has got.
            tokio::time::sleep(follower::INTERVAL * 3 / 2).await;
        });
        drop(tokio::time::timeout(SHUTDOWN_PATIENCE, join_all(finish)).await);
        self.stop.cancel();
    }
}

/// Counts a write from before it is sent until it is answered.
struct UnderWay<'a>(&'a StreamCapture);

impl<'a> UnderWay<'a> {
    fn begin(capture: &'a StreamCapture) -> Self {
        capture.writes_under_way.fetch_add(1, Ordering::SeqCst);
        Self(capture)
    }
}

impl Drop for UnderWay<'_> {
    fn drop(&mut self) {
        self.0
            .last_write
            .fetch_max(self.0.shared.topology.tick(), Ordering::SeqCst);
        self.0.writes_under_way.fetch_sub(1, Ordering::SeqCst);
    }
}

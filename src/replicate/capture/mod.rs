//! Capture: from a write that Redis ran to a record in the journal.
//!
//! | `dual_write.capture` | Module | Learns of writes from |
//! |---|---|---|
//! | `proxy` | [`replies`] | the commands and replies that pass through [`Capture::write`] |
//! | `replication` | [`stream`] | each master's replication stream |
//!
//! Either way, [`Capture::write`] first refuses what could not be replicated.

mod fit;
mod items;
mod own;
mod plan;
mod replies;
mod rights;
mod status;
mod stream;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use tokio_util::sync::CancellationToken;

use crate::backend::{Batch, Failure, Outcome, Pipeline, Profile};
use crate::command::Catalog;
use crate::command::effect::Rule;
use crate::config::{CaptureMode, Discovery, Live, Settings};
use crate::journal::{Journal, Position};
use crate::replicate::own_keys;
use crate::resp::{Replies, Request, Requests, key_slot};
use crate::topology::{Node, Routes, Topology};
use own::OwnConnections;
use plan::Plan;
use replies::ReplyCapture;
use rights::Rights;
use status::Counters;
use stream::StreamCapture;

pub use status::{CaptureStatus, StreamStatus};
pub use stream::advice::{Advice, advise};

/// Where a batch is going, and as whom.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub node: &'a Arc<Node>,
    /// The pipeline's user and database.
    pub profile: &'a Profile,
    /// The snapshot by which `node` was chosen.
    pub routes: &'a Arc<Routes>,
}

/// Turns the replies to an in-line copy's reads into the commands that make the copy.
pub type BuildCopy = Box<dyn FnOnce(&Replies) -> Option<Requests> + Send>;

pub struct Capture {
    shared: Arc<Shared>,
    source: Source,
}

enum Source {
    Replies(Arc<ReplyCapture>),
    Stream(Arc<StreamCapture>),
}

/// What both captures work with.
struct Shared {
    live: Live,
    topology: Arc<Topology>,
    journal: Arc<Journal>,
    own: Arc<OwnConnections>,
    rights: Rights,
    counters: Counters,
    /// Cancelled once the reconciler knows of this source, or that has been waited for in vain.
    announced: CancellationToken,
}

impl Shared {
    /// Repairs wait only for the sources that they know of, so the first write lets the news go first.
    async fn await_announcement(&self) {
        const PATIENCE: Duration = Duration::from_secs(1);
        if !self.announced.is_cancelled() {
            let _in_vain = tokio::time::timeout(PATIENCE, self.announced.cancelled()).await;
            self.announced.cancel();
        }
    }
}

/// A key to be read in order with the captured writes, and journalled at that very point.
struct InlineCopy {
    node: Arc<Node>,
    db: u32,
    key: Vec<u8>,
    only_to: String,
    reads: Requests,
    build: BuildCopy,
}

impl Capture {
    /// Starts on the current runtime.
    pub fn start(live: Live, topology: Arc<Topology>, journal: Arc<Journal>) -> Arc<Self> {
        let mode = live.borrow().dual_write.capture;
        let shared = Arc::new(Shared {
            own: OwnConnections::new(live.clone()),
            live,
            topology,
            journal,
            rights: Rights::default(),
            counters: Counters::default(),
            announced: CancellationToken::new(),
        });
        let source = match mode {
            CaptureMode::Proxy => Source::Replies(ReplyCapture::new(shared.clone())),
            CaptureMode::Replication => Source::Stream(StreamCapture::start(shared.clone())),
        };
        Arc::new(Self { shared, source })
    }

    /// Runs a batch that may write, in place of [`Pipeline::submit`]. A write that is refused has
    /// an error for its reply, and the other commands still run. Safe to cancel.
    pub async fn write(&self, pipeline: &Pipeline, batch: Batch, context: Context<'_>) -> Outcome {
        let Some(catalog) = &context.routes.catalog else {
            return batch.fail(Failure::NotSent("no server has answered yet".to_owned()));
        };
        let settings = self.shared.live.borrow().clone();
        let (db, publishes) = (context.profile.db, settings.dual_write.publish);
        let mut plan = Plan::of(&batch.requests, catalog, db, publishes);
        if !plan.has(|_| true) {
            return pipeline.submit(batch).await;
        }
        self.shared.await_announcement().await;
        if let Some(dc) = cluster_target(&settings, context) {
            let refused = fit::refuse_misfits(&mut plan, &batch.requests, catalog, dc);
            self.shared.counters.refused_writes.add(refused);
        }

        let reruns_scripts = matches!(self.source, Source::Replies(_));
        let mut unrestricted = false;
        if plan.has(|rule| rule == Rule::Wholesale || (rule == Rule::Script && reruns_scripts)) {
            match self.shared.rights.is_unrestricted(pipeline, context).await {
                Ok(answer) => unrestricted = answer,
                Err(failure) => return batch.fail(failure),
            }
        }
        let job = Job {
            pipeline,
            context,
            settings: &settings,
            catalog,
            unrestricted,
        };
        match &self.source {
            Source::Replies(capture) => capture.write(job, batch, plan).await,
            Source::Stream(capture) => capture.write(job, batch, plan).await,
        }
    }

    /// A position in the journal after every write that Redis ran before this call, among those
    /// that this proxy answers for. It waits for as long as that cannot be told.
    pub async fn settled(&self) -> Position {
        if let Source::Stream(capture) = &self.source {
            capture.catch_up().await;
        }
        self.shared.journal.settled().await
    }

    /// Runs `reads`, a transaction that reads `key`, in order with the captured writes, and
    /// journals what `build` makes of the replies at that very point, for DC `only_to` alone.
    /// Returns whether it was journalled: a proxy that does not capture the key's writes cannot.
    pub async fn copy_in_line(
        &self,
        db: u32,
        key: &[u8],
        only_to: &str,
        reads: Requests,
        build: BuildCopy,
    ) -> Result<bool, String> {
        let routes = self.shared.topology.routes();
        let primary = routes.write.shard_of(key_slot(key)).primary.clone();
        let copy = InlineCopy {
            node: primary.map_err(|unavailable| unavailable.message)?,
            db,
            key: key.to_vec(),
            only_to: only_to.to_owned(),
            reads,
            build,
        };
        match &self.source {
            Source::Replies(capture) => capture.copy(copy, &routes).await,
            Source::Stream(capture) => capture.copy(copy).await,
        }
    }

    /// Whether a write that reached Redis now would be captured.
    pub fn is_ready(&self) -> bool {
        match &self.source {
            Source::Replies(_) => true,
            Source::Stream(capture) => capture.is_ready(),
        }
    }

    /// Up to this position, other proxies' journals may have held parts of the same streams.
    pub fn shared_until(&self) -> Position {
        match &self.source {
            Source::Replies(_) => Position::default(),
            Source::Stream(capture) => capture.shared_until(),
        }
    }

    /// Some DC's registry now has this source.
    pub fn announced(&self) {
        self.shared.announced.cancel();
    }

    /// The DCs whose replication streams [`Self::settled`] waits for.
    pub fn followed_dcs(&self) -> BTreeSet<String> {
        match &self.source {
            Source::Replies(_) => BTreeSet::new(),
            Source::Stream(capture) => capture.followed_dcs(),
        }
    }

    pub fn status(&self) -> CaptureStatus {
        let counters = &self.shared.counters;
        let mut status = CaptureStatus {
            refused_writes: counters.refused_writes.get(),
            unknown_outcomes: counters.unknown_outcomes.get(),
            restricted_scripts: counters.restricted_scripts.get(),
            unlisted_writes: counters.unlisted_writes.get(),
            gaps: counters.gaps.get(),
            unordered_moves: counters.unordered_moves.get(),
            ..CaptureStatus::default()
        };
        if let Source::Stream(capture) = &self.source {
            capture.describe(&mut status);
        }
        status
    }

    /// Journals what Redis has run so far, and hands any leases on. Call it before the links drain.
    pub async fn shutdown(&self) {
        if let Source::Stream(capture) = &self.source {
            capture.shutdown().await;
        }
    }
}

/// What is known about a batch by the time that one of the captures gets it.
#[derive(Clone, Copy)]
struct Job<'a> {
    pipeline: &'a Pipeline,
    context: Context<'a>,
    settings: &'a Settings,
    catalog: &'a Arc<Catalog>,
    /// Whether the user may do anything. Found out only for batches where it matters.
    unrestricted: bool,
}

impl Job<'_> {
    /// A flush that spares Twinspan's own keys. It is a script, which not every user may run.
    fn sparing_flush(&self, request: Request<'_>, write: plan::Write) -> Option<Requests> {
        let wanted = write.rule == Rule::Wholesale && self.unrestricted;
        wanted.then(|| own_keys::preserving(request, write.db))?
    }
}

/// A DC that is a Cluster, if the batch is going to one that is not.
fn cluster_target<'a>(settings: &'a Settings, context: Context<'_>) -> Option<&'a str> {
    let mut datacenters = settings
        .datacenters
        .iter()
        .filter(|_| !context.node.is_cluster);
    let (dc, _) = datacenters.find(|(_, dc)| matches!(dc.discovery, Discovery::Cluster(_)))?;
    Some(dc)
}

/// The error for a write that could not have been replicated.
fn refusal(why: impl std::fmt::Display) -> String {
    format!("ERR Twinspan refuses writes: {why}")
}

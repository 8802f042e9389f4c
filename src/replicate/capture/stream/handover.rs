//! Keeps a key's writes in order as it moves between the shards of a Cluster.
//!
//! Its earlier writes are in one stream and its later ones in another. So the reader of the new
//! shard stops where the key arrives, until the old shard's writes can no longer be overtaken.

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use futures_util::future::join_all;
use tokio::sync::watch;
use tokio::time::sleep;
use xxhash_rust::xxh3::xxh3_64;

use super::follower::INTERVAL;
use super::post::Post;
use super::{Progress, StreamCapture};
use crate::command::is_reserved;
use crate::resp::{Request, key_slot};
use crate::topology::{Deployment, Node, Topology};

/// Longer than another proxy needs to take a stream over, and short enough for a master to buffer.
const PATIENCE: Duration = Duration::from_secs(5);
/// A key's departure is nearly always read within this, which saves asking every shard.
const HEAD_START: Duration = Duration::from_millis(5);
const MAX_DEPARTURES: usize = 1 << 16;

/// Stands for a key. A collision can only disorder it, and every key that moves is compared.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Traveller(u64);

impl Traveller {
    pub fn of(key: &[u8]) -> Self {
        Self(xxh3_64(key))
    }
}

#[derive(Clone, Copy)]
pub enum Arrival {
    Key(Traveller),
    /// The end of one of Valkey's atomic migrations.
    Slots,
}

impl Arrival {
    pub fn by(request: Request<'_>) -> Option<Self> {
        if request.is(0, "restore-asking") && !is_reserved(request.arg(1)) {
            return Some(Self::Key(Traveller::of(request.arg(1))));
        }
        (request.is(0, "cluster") && request.is(2, "finish")).then_some(Self::Slots)
    }
}

/// The keys whose departure from a shard is in the journal, each with that master's node id
/// and the time.
///
/// Without them, two shards that both receive keys would wait for each other.
#[derive(Default)]
pub struct Departures(watch::Sender<HashMap<Traveller, (u32, Instant)>>);

impl Departures {
    pub fn add(&self, keys: &mut Vec<Traveller>, from: &Post) {
        if keys.is_empty() {
            return;
        }
        self.0.send_modify(|departed| {
            // Those of keys that arrive in another proxy's stream are never taken.
            if departed.len() >= MAX_DEPARTURES {
                *departed = HashMap::default();
            }
            let departure = (from.node.id, Instant::now());
            departed.extend(keys.drain(..).map(|key| (key, departure)));
        });
    }

    /// Whether the key has left another shard than `at`. That answers for one arrival.
    pub fn take(&self, arrival: Arrival, at: &Post) -> bool {
        let Arrival::Key(key) = arrival else {
            return false;
        };
        let mut has_left = false;
        self.0.send_if_modified(|departed| {
            // An old one may be of an earlier move, or a script's deletion.
            let is_this_move =
                |(from, time): (u32, Instant)| from != at.node.id && time.elapsed() < PATIENCE;
            has_left = departed.remove(&key).is_some_and(is_this_move);
            false
        });
        has_left
    }

    async fn wait(&self, arrival: Arrival, at: &Post) {
        let mut news = self.0.subscribe();
        while !self.take(arrival, at) {
            let _never_closed = news.changed().await;
        }
    }
}

/// A Cluster's shard, as the routes have it.
///
/// A key that is deleted in a moving slot and made anew in the other shard never arrives, so
/// nothing waits for it. But of two writes that are read in the wrong order, one is away from home.
pub struct Home {
    deployment: Arc<Deployment>,
    /// `None` for a master that has yet to get its first slot, or has lost its last.
    shard: Option<usize>,
}

impl Home {
    pub fn of(node: &Node, topology: &Topology) -> Option<Self> {
        let routes = node.is_cluster.then(|| topology.routes())?;
        let deployment = routes.deployments.get(&node.dc)?.clone();
        Some(Self {
            shard: deployment.shard_with(node),
            deployment,
        })
    }

    pub fn has(&self, key: &[u8]) -> bool {
        self.shard == Some(self.deployment.shard_index(key_slot(key)))
    }
}

/// What a wait has settled.
pub enum Cleared {
    ThisKey,
    /// Whatever had arrived when the wait began, so a resharding adds lag but no backlog.
    AllSoFar,
}

impl StreamCapture {
    pub(super) async fn await_handover(&self, arrival: Arrival, post: &Post) -> Cleared {
        let others = async {
            sleep(HEAD_START).await;
            while !self.catch_up_beside(post).await {
                sleep(INTERVAL / 4).await;
            }
        };
        // This pause must not pass for a connection that has gone silent.
        let stay_heard = async {
            loop {
                post.heard();
                sleep(INTERVAL / 2).await;
            }
        };
        tokio::select! {
            biased;
            () = self.departures.wait(arrival, post) => Cleared::ThisKey,
            () = others => Cleared::AllSoFar,
            () = sleep(PATIENCE) => {
                self.report_unordered_move(post);
                Cleared::AllSoFar
            }
            never = stay_heard => never,
        }
    }

    /// Waits until what the DC's other shards have run so far is in this proxy's journal, or
    /// another's has delivered it. Returns false if it has to be tried again.
    async fn catch_up_beside(&self, post: &Post) -> bool {
        if !self.follows_all_of(&post.node.dc) {
            return false;
        }
        let mut siblings = self.all_posts();
        siblings.retain(|other| other.node.dc == post.node.dc && other.node != post.node);
        let safe_point: Progress = |state, claim| match state.is_capturing {
            true => &claim.journalled,
            false => &claim.delivered,
        };
        let waits = siblings.iter().map(|it| self.await_present(it, safe_point));
        join_all(waits).await.into_iter().all(|is_past| is_past)
    }

    fn report_unordered_move(&self, post: &Post) {
        self.shared.counters.unordered_moves.add(1);
        self.incidents.lock().add(format!(
            "keys moved to {} while another shard's writes were out of reach, \
             so theirs may be delivered out of order; they are compared",
            post.node
        ));
    }
}

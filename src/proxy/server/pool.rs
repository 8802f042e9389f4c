//! Connections to the servers: shared ones, and spare ones for a client to borrow.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;

use super::View;
use crate::backend::{Credentials, Patience, Pipeline, PipelineOptions, Profile, PushSink};
use crate::topology::Node;

const MOST_SPARES: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Purpose {
    /// Apart from writes, so that a server that has paused those still answers.
    Read,
    Write,
    /// A server closes a connection that sends more than it accepts, so huge commands go apart.
    Bulky,
    /// Only ever runs `AUTH`, to check a client's password.
    CheckLogin,
    /// Only ever asks whether a client without a password is let in.
    CheckAnonymous,
    /// One client's, for as long as it needs state on the server.
    Private,
    /// One client's, for a command that may block.
    Blocking,
}

/// A connection that one client has borrowed.
pub struct Private {
    pub node: Arc<Node>,
    pub pipeline: Pipeline,
    /// The state that the connection is in now.
    pub profile: Profile,
    key: (Purpose, Patience),
}

impl Private {
    pub fn open(
        node: &Arc<Node>,
        profile: &Profile,
        purpose: Purpose,
        patience: Patience,
        pushes: Option<PushSink>,
    ) -> Self {
        let options = PipelineOptions {
            patience,
            blocking: purpose == Purpose::Blocking,
            idle_limit: None,
            pushes,
        };
        Self {
            node: node.clone(),
            pipeline: Pipeline::open(node.endpoint.clone(), profile.clone(), options),
            profile: profile.clone(),
            key: (purpose, patience),
        }
    }
}

struct SharedConnection {
    node: Arc<Node>,
    pipeline: Pipeline,
    patience: Patience,
}

#[derive(Default)]
pub struct Pool {
    shared: Mutex<HashMap<(u32, Purpose, Profile), SharedConnection>>,
    spares: Mutex<Vec<Private>>,
    /// The shared connections that the last sweep left.
    kept: AtomicUsize,
}

impl Pool {
    pub fn shared(
        &self,
        node: &Arc<Node>,
        profile: Profile,
        purpose: Purpose,
        patience: Patience,
    ) -> Pipeline {
        let key = (node.id, purpose, profile);
        let mut shared = self.shared.lock();
        if let Some(open) = shared
            .get(&key)
            .filter(|open| !open.pipeline.is_closed() && open.patience == patience)
        {
            return open.pipeline.clone();
        }
        let options = PipelineOptions {
            patience,
            blocking: false,
            idle_limit: None,
            pushes: None,
        };
        let pipeline = Pipeline::open(node.endpoint.clone(), key.2.clone(), options);
        shared.insert(
            key,
            SharedConnection {
                node: node.clone(),
                pipeline: pipeline.clone(),
                patience,
            },
        );
        pipeline
    }

    pub fn borrow(
        &self,
        node: &Arc<Node>,
        profile: &Profile,
        purpose: Purpose,
        patience: Patience,
    ) -> Private {
        let mut spares = self.spares.lock();
        let suits = |spare: &Private| {
            spare.node == *node
                && spare.key == (purpose, patience)
                && spare.profile == *profile
                && !spare.pipeline.is_closed()
        };
        match spares.iter().rposition(suits) {
            Some(index) => spares.swap_remove(index),
            None => Private::open(node, profile, purpose, patience, None),
        }
    }

    /// Takes back a connection that has no state but its profile, and nothing under way.
    pub fn give_back(&self, private: Private) {
        let mut spares = self.spares.lock();
        if spares.len() < MOST_SPARES {
            spares.push(private);
        }
    }

    /// Closes the spares, and the shared connections whose login no client has. The others stay open
    /// however idle, because after a change of password they could not be opened again.
    pub(super) fn sweep(&self, logins: &HashSet<Credentials>) {
        self.spares.lock().clear();
        let mut shared = self.shared.lock();
        shared.retain(|(_, _, profile), _| {
            profile
                .login
                .as_ref()
                .is_none_or(|login| logins.contains(login))
        });
        self.kept.store(shared.len(), Ordering::Relaxed);
    }

    /// Whether so many connections were opened since the last sweep that the next should not wait.
    pub(super) fn is_crowded(&self) -> bool {
        self.shared.lock().len() > 2 * self.kept.load(Ordering::Relaxed) + 32
    }

    /// Forgets connections that ended or whose node is gone, and frees the reads that are stuck on
    /// a silent node while another could answer them.
    pub(super) fn prune(&self, view: &View) {
        let has_stand_in = |node: &Arc<Node>| {
            view.routes.read.shards.iter().any(|shard| {
                let mut others = shard
                    .readers
                    .iter()
                    .chain(&shard.fallbacks)
                    .chain(shard.primary.iter());
                let covers = shard.nodes.contains(node)
                    || !Arc::ptr_eq(&view.routes.read, &view.routes.write);
                covers && others.any(|other| other.is_up())
            })
        };
        self.shared.lock().retain(|(_, purpose, _), open| {
            if !matches!(purpose, Purpose::Write | Purpose::Bulky)
                && !open.node.is_up()
                && has_stand_in(&open.node)
            {
                open.pipeline.abort("it stopped answering");
                return false;
            }
            !open.pipeline.is_closed() && !open.node.is_retired()
        });
    }
}

//! Where commands go: the immutable snapshot that the rest of Twinspan reads.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Node, markers};
use crate::command::Catalog;

#[derive(Clone)]
pub struct Routes {
    /// Grows with every snapshot. See [`Topology::version`](super::Topology::version).
    pub version: u64,
    /// `None` until some server has answered `COMMAND`. No shard has a primary before that.
    pub catalog: Option<Arc<Catalog>>,
    /// Its shards' primaries take the clients' writes, and the reads that no reader can serve.
    pub write: Arc<Deployment>,
    /// Its shards' `readers` and `fallbacks` serve reads. It differs from `write`, and may be
    /// sharded differently, only in dual-write while another DC takes the writes.
    pub read: Arc<Deployment>,
    /// In dual-write, the DC that `write` is in. In split, the DC of the first shard's primary, or
    /// the local one while there is none.
    pub write_dc: String,
    /// Each DC's deployment, for Twinspan's own traffic: unlike in `write`, a primary is not
    /// withheld here while a switchover holds the clients' writes. In split, all DCs share one.
    pub deployments: BTreeMap<String, Arc<Deployment>>,
}

impl Routes {
    /// The primary in `dc` that has the [`markers`].
    pub fn keeper(&self, dc: &str) -> Result<Arc<Node>, Unavailable> {
        let unknown = || Unavailable::until_further_notice(format!("there is no DC {dc}"));
        let deployment = self.deployments.get(dc).ok_or_else(unknown)?;
        deployment.shard_of(markers::slot()).primary.clone()
    }

    /// Whether only the version differs.
    pub(super) fn same_as(&self, other: &Routes) -> bool {
        self.catalog.as_ref().map(Arc::as_ptr) == other.catalog.as_ref().map(Arc::as_ptr)
            && (&self.write, &self.read) == (&other.write, &other.read)
            && (&self.write_dc, &self.deployments) == (&other.write_dc, &other.deployments)
    }
}

/// One Redis data set: a master with its replicas, or a Cluster.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Deployment {
    /// Never empty. Slots that nobody serves belong to a shard without a primary.
    pub shards: Vec<Shard>,
    pub is_cluster: bool,
    /// For each slot, an index into `shards`. Empty if the first shard has them all.
    pub(super) slots: Arc<[u16]>,
}

impl Deployment {
    pub fn shard_index(&self, slot: u16) -> usize {
        self.slots
            .get(usize::from(slot))
            .map_or(0, |&index| usize::from(index))
    }

    pub fn shard_of(&self, slot: u16) -> &Shard {
        &self.shards[self.shard_index(slot)]
    }

    /// The index of the shard that `node` is part of.
    pub fn shard_with(&self, node: &Node) -> Option<usize> {
        let has_node = |shard: &Shard| shard.nodes.iter().any(|it| **it == *node);
        self.shards.iter().position(has_node)
    }

    /// The primary of every shard, in order, or why one is missing.
    pub fn primaries(&self) -> Result<Vec<Arc<Node>>, Unavailable> {
        self.shards.iter().map(|s| s.primary.clone()).collect()
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Shard {
    pub primary: Result<Arc<Node>, Unavailable>,
    /// Equally good servers to read from, by `read.from`, health and `max_lag`; it may include the
    /// primary. With `your_writes`, check [`Node::caught_up`] too. Empty: use the write primary.
    pub readers: Vec<Arc<Node>>,
    /// Copies of unknown age, for reads while the write primary is unreachable. Empty where it is
    /// only held up for a moment, because the reads must then wait to see their writes.
    pub fallbacks: Vec<Arc<Node>>,
    /// Every known node of the shard, healthy or not.
    pub nodes: Vec<Arc<Node>>,
}

/// Why a shard takes no writes.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Unavailable {
    /// One line that names the DC, without an error code.
    pub message: String,
    /// A primary is expected soon (start-up, failover, switchover), so hold unsent writes for a
    /// bounded time. Otherwise fail fast.
    pub wait: bool,
}

impl Unavailable {
    pub(super) fn for_now(message: String) -> Unavailable {
        Unavailable {
            message,
            wait: true,
        }
    }

    pub(super) fn until_further_notice(message: String) -> Unavailable {
        Unavailable {
            message,
            wait: false,
        }
    }
}

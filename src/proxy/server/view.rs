//! The routes and settings at one moment, with what the request path derives from them.

use std::sync::Arc;

use crate::backend::Patience;
use crate::command::{Catalog, Spec};
use crate::config::{CaptureMode, Mode, Settings};
use crate::proxy::wave::Place;
use crate::resp::{RequestLimits, SLOTS};
use crate::topology::{Deployment, Node, Routes, Shard, Unavailable};

pub struct View {
    pub routes: Arc<Routes>,
    pub settings: Arc<Settings>,
    pub catalog: Arc<Catalog>,
    /// Whether any read may go to a server that does not take the writes.
    pub has_readers: bool,
    /// Whether the slots of keys matter.
    pub is_cluster: bool,
    /// One slot of each shard that takes writes, in the order of the slots.
    pub shard_slots: Vec<u16>,
    /// By the index of a command's spec.
    denied: Vec<bool>,
}

impl View {
    pub fn new(routes: Arc<Routes>, settings: Arc<Settings>) -> Self {
        let catalog = routes
            .catalog
            .clone()
            .unwrap_or_else(|| Arc::new(Catalog::empty()));
        let takes_writes = |node| {
            routes
                .write
                .shards
                .iter()
                .any(|shard| shard.primary.as_ref() == Ok(node))
        };
        let mut readers = routes.read.shards.iter().flat_map(|shard| &shard.readers);
        Self {
            has_readers: readers.any(|node| !takes_writes(node)),
            is_cluster: routes.write.is_cluster || routes.read.is_cluster,
            shard_slots: first_slots(&routes.write),
            denied: catalog
                .specs()
                .iter()
                .map(|spec| settings.deny_commands.denies(&spec.name))
                .collect(),
            routes,
            settings,
            catalog,
        }
    }

    #[inline]
    pub fn denies(&self, spec: &Spec) -> bool {
        self.denied[spec.index]
    }

    /// Whether the journal learns the order of writes from the order of replies.
    pub fn orders_writes(&self) -> bool {
        self.settings.mode == Mode::DualWrite
            && self.settings.dual_write.capture == CaptureMode::Proxy
    }

    /// The shard that takes the writes of `slot`. For a command without keys, any that can.
    #[inline]
    pub fn write_shard(&self, slot: Option<u16>) -> &Shard {
        let deployment = &self.routes.write;
        match slot {
            Some(slot) => deployment.shard_of(slot),
            None => deployment
                .shards
                .iter()
                .find(|shard| shard.primary.is_ok())
                .unwrap_or(&deployment.shards[0]),
        }
    }

    #[inline]
    pub fn primary(&self, slot: Option<u16>) -> Result<&Arc<Node>, &Unavailable> {
        self.write_shard(slot).primary.as_ref()
    }

    /// Where to read all the keys of one shard. A standby that is sharded otherwise cannot tell.
    pub fn place_for_whole_shard(&self) -> Place {
        let same_shards = !self.is_cluster || Arc::ptr_eq(&self.routes.read, &self.routes.write);
        if same_shards {
            Place::Anywhere
        } else {
            Place::Primary
        }
    }

    /// The primaries that are there at the moment.
    pub fn primaries(&self) -> impl Iterator<Item = &Arc<Node>> {
        self.routes
            .write
            .shards
            .iter()
            .filter_map(|shard| shard.primary.as_ref().ok())
    }

    pub fn is_primary(&self, node: &Node) -> bool {
        self.primaries().any(|primary| **primary == *node)
    }

    /// Every node that may get a client's command, each once, in a stable order.
    pub fn nodes(&self) -> Vec<&Arc<Node>> {
        let shards = self
            .routes
            .write
            .shards
            .iter()
            .chain(&self.routes.read.shards);
        let mut nodes: Vec<_> = shards.flat_map(|shard| &shard.nodes).collect();
        nodes.sort_by_key(|node| node.address());
        nodes.dedup();
        nodes
    }

    /// The nodes that answer and take no writes.
    pub fn other_nodes(&self) -> impl Iterator<Item = &Arc<Node>> {
        self.nodes()
            .into_iter()
            .filter(|node| node.is_up() && !self.is_primary(node))
    }

    pub fn patience(&self) -> Patience {
        Patience::of(&self.settings)
    }

    pub fn request_limits(&self) -> RequestLimits {
        let limits = &self.settings.limits;
        RequestLimits {
            bulk_size: limits.max_bulk_size,
            arguments: limits.max_arguments,
            inline_size: limits.max_inline_size,
        }
    }
}

fn first_slots(deployment: &Deployment) -> Vec<u16> {
    let mut seen = vec![false; deployment.shards.len()];
    let slots = 0..if deployment.is_cluster {
        SLOTS as u16
    } else {
        1
    };
    slots
        .filter(|&slot| !std::mem::replace(&mut seen[deployment.shard_index(slot)], true))
        .collect()
}

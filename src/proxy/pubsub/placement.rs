//! Which servers supply a subscription.

use std::sync::Arc;

use crate::command::Channels;
use crate::proxy::server::View;
use crate::resp::key_slot;
use crate::topology::{Node, Unavailable};

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Topic {
    Channel(Channels, Vec<u8>),
    Monitor,
}

pub(super) fn suppliers<'a>(
    view: &'a View,
    topic: &Topic,
) -> Result<Vec<&'a Arc<Node>>, &'a Unavailable> {
    match topic {
        Topic::Channel(Channels::Shard, name) => Ok(vec![view.primary(Some(key_slot(name)))?]),
        // Each node of a Cluster announces only its own keys.
        Topic::Channel(_, name) if name.starts_with(b"__key") => {
            view.primary(None).map(|_| view.primaries().collect())
        }
        // `PUBLISH` goes to the same node, so its count of receivers is right.
        Topic::Channel(..) => Ok(vec![view.primary(None)?]),
        Topic::Monitor => {
            view.primary(None)?;
            let readers = view
                .routes
                .read
                .shards
                .iter()
                .flat_map(|shard| &shard.readers);
            let mut nodes: Vec<_> = view.primaries().chain(readers).collect();
            nodes.sort_by_key(|node| node.id);
            nodes.dedup();
            Ok(nodes)
        }
    }
}

//! Chooses the server for a unit.

use std::sync::{Arc, LazyLock};

use super::{Unit, Wave};
use crate::command::Access;
use crate::config::Mode;
use crate::proxy::server::{RecentWrites, View};
use crate::topology::{Node, Tick, Unavailable};

pub(super) static PRIMARY_MOVED: LazyLock<Unavailable> = LazyLock::new(|| Unavailable {
    message: "the primary changed; the transaction did not run".to_owned(),
    wait: false,
});

pub(super) static SAME_PRIMARY: LazyLock<Unavailable> = LazyLock::new(|| Unavailable {
    message: "the primary has not changed".to_owned(),
    wait: true,
});

/// Where a unit may run.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Place {
    /// Wherever its access allows.
    Anywhere,
    /// On the primary; a read falls back to a local copy if that is unreachable.
    Primary,
    /// On the node that its slot is moving to.
    Asking(Arc<Node>),
    /// On the primary, once that is no longer this node.
    Elsewhere(Arc<Node>),
    /// On this node or not at all.
    Node(Arc<Node>),
    /// A transaction, on the client's own connection to this node or not at all.
    Pinned(Arc<Node>),
}

pub struct Router<'a> {
    pub view: &'a View,
    pub recent_writes: &'a RecentWrites,
    /// Whether these units share a piece with writes, and must keep their order.
    pub among_writes: bool,
    /// Under `WATCH` a stale read would let a transaction commit on old data.
    pub watching: bool,
    pub tracking: bool,
    /// Spreads clients over equally good readers.
    pub affinity: usize,
    /// The nodes that do not accept this client's login.
    pub refused_by: &'a [u32],
}

impl<'a> Router<'a> {
    #[inline]
    pub fn route(&self, wave: &Wave, unit: &'a Unit) -> Result<&'a Arc<Node>, &'a Unavailable> {
        let primary = self.view.primary(unit.slot);
        match &unit.place {
            Place::Node(node) => return Ok(node),
            // Neither may slip past a switchover.
            Place::Asking(node) => {
                let same_data = |primary: &Node| {
                    self.view.settings.mode == Mode::Split || primary.dc == node.dc
                };
                return primary.map(|primary| if same_data(primary) { node } else { primary });
            }
            Place::Pinned(node) => return (primary? == node).then_some(node).ok_or(&PRIMARY_MOVED),
            Place::Elsewhere(node) => {
                return primary
                    .and_then(|primary| (primary != node).then_some(primary).ok_or(&SAME_PRIMARY));
            }
            Place::Anywhere
                if !(self.among_writes || self.watching || self.tracking)
                    && matches!(unit.access, Access::Read | Access::None) =>
            {
                if let Some(reader) = self.fresh_reader(wave, unit) {
                    return Ok(reader);
                }
            }
            Place::Anywhere | Place::Primary => {}
        }
        primary.or_else(|unavailable| {
            let must_wait = (self.watching && unit.access != Access::None)
                || (self.among_writes && unavailable.wait);
            self.fallback(unit)
                .filter(|_| !must_wait)
                .ok_or(unavailable)
        })
    }

    #[inline]
    fn fresh_reader(&self, wave: &Wave, unit: &Unit) -> Option<&'a Arc<Node>> {
        let readers = &self
            .view
            .routes
            .read
            .shard_of(unit.slot.unwrap_or(0))
            .readers;
        let any_age = unit.access == Access::None || !self.view.settings.read.your_writes;
        self.candidates(readers)
            .find(|reader| any_age || self.has_writes(reader.caught_up(), wave, unit))
    }

    #[inline]
    fn has_writes(&self, caught_up: Tick, wave: &Wave, unit: &Unit) -> bool {
        caught_up >= self.recent_writes.latest()
            || wave.commands(unit).all(|(request, spec)| {
                !spec.hidden_keys
                    && spec
                        .keys(request)
                        .all(|key| caught_up >= self.recent_writes.last_write(key))
            })
    }

    fn fallback(&self, unit: &Unit) -> Option<&'a Arc<Node>> {
        let shard = self.view.routes.read.shard_of(unit.slot.unwrap_or(0));
        self.candidates(&shard.fallbacks)
            .next()
            .filter(|_| unit.access.is_repeatable())
    }

    #[inline]
    fn candidates(&self, nodes: &'a [Arc<Node>]) -> impl Iterator<Item = &'a Arc<Node>> {
        let (back, front) = nodes.split_at(if nodes.len() > 1 {
            self.affinity % nodes.len()
        } else {
            0
        });
        front
            .iter()
            .chain(back)
            .filter(|node| !self.refused_by.contains(&node.id))
    }
}

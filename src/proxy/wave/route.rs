//! Chooses the server for a unit.

use std::sync::Arc;

use super::{Unit, Wave};
use crate::command::Access;
use crate::config::Mode;
use crate::proxy::server::{RecentWrites, View};
use crate::topology::{Node, Tick, Unavailable};

pub enum NoRoute<'a> {
    Unavailable(&'a Unavailable),
    /// For [`Place::Pinned`].
    PrimaryMoved,
    /// For [`Place::Elsewhere`].
    SamePrimary,
}

impl<'a> From<&'a Unavailable> for NoRoute<'a> {
    fn from(unavailable: &'a Unavailable) -> Self {
        Self::Unavailable(unavailable)
    }
}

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
    pub fn route(&self, wave: &Wave, unit: &'a Unit) -> Result<&'a Arc<Node>, NoRoute<'a>> {
        let primary = || self.view.primary(unit.slot);

        match &unit.place {
            Place::Anywhere if self.may_leave_primary() && may_use_reader(unit) => self
                .fresh_reader(wave, unit)
                .map_or_else(|| self.primary_or_fallback(unit), Ok),
            Place::Anywhere | Place::Primary => self.primary_or_fallback(unit),
            Place::Node(node) => Ok(node),
            // The rest look at the primary first, so as not to slip past a switchover.
            Place::Asking(node) => {
                let primary = primary()?;
                let same_data = self.view.settings.mode == Mode::Split || primary.dc == node.dc;
                Ok(if same_data { node } else { primary })
            }
            Place::Pinned(node) => (primary()? == node)
                .then_some(node)
                .ok_or(NoRoute::PrimaryMoved),
            Place::Elsewhere(node) => Some(primary()?)
                .filter(|primary| *primary != node)
                .ok_or(NoRoute::SamePrimary),
        }
    }

    /// The one server for all of `units`, where that is plain without looking at their keys.
    pub fn route_all(&self, units: &[Unit]) -> Option<&'a Arc<Node>> {
        if self.view.is_cluster
            || !units
                .iter()
                .all(|unit| matches!(unit.place, Place::Anywhere))
        {
            return None;
        }
        let readers = &self.view.routes.read.shards[0].readers;
        if !self.may_leave_primary() || readers.is_empty() {
            return self.view.primary(None).ok();
        }
        let reader = self.candidates(readers).next()?;
        let has_everything = !self.view.settings.read.your_writes
            || reader.caught_up() >= self.recent_writes.latest();
        (has_everything && units.iter().all(may_use_reader)).then_some(reader)
    }

    fn may_leave_primary(&self) -> bool {
        !(self.among_writes || self.watching || self.tracking)
    }

    #[inline]
    fn primary_or_fallback(&self, unit: &Unit) -> Result<&'a Arc<Node>, NoRoute<'a>> {
        self.view.primary(unit.slot).or_else(|unavailable| {
            let must_wait = (self.watching && unit.access != Access::None)
                || (self.among_writes && unavailable.wait);
            self.fallback(unit)
                .filter(|_| !must_wait)
                .ok_or(unavailable.into())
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

fn may_use_reader(unit: &Unit) -> bool {
    matches!(unit.access, Access::Read | Access::None)
}

//! How a remote divides its keys.
//!
//! A *lane* is what one transaction can reach: a slot of a Cluster, or all of any other Redis.
//! Each lane has its own checkpoint, and order is kept only within a lane.

use crate::resp::{SLOTS, key_slot};
use crate::topology::Deployment;

pub type Lane = u16;

#[derive(Clone, Debug)]
pub struct Layout {
    /// For each lane, the index of its shard.
    shard_of: Vec<u16>,
    shards: usize,
}

impl Layout {
    pub fn of(deployment: &Deployment) -> Self {
        let lanes = if deployment.is_cluster { SLOTS } else { 1 };
        let shard_of = (0..lanes as Lane).map(|lane| deployment.shard_index(lane) as u16);
        Self::new(shard_of.collect(), deployment.shards.len())
    }

    pub fn new(shard_of: Vec<u16>, shards: usize) -> Self {
        Self { shard_of, shards }
    }

    pub fn is_cluster(&self) -> bool {
        self.shard_of.len() > 1
    }

    pub fn shards(&self) -> usize {
        self.shards
    }

    pub fn lanes(&self) -> usize {
        self.shard_of.len()
    }

    #[inline]
    pub fn lane_of(&self, key: &[u8]) -> Lane {
        if self.is_cluster() { key_slot(key) } else { 0 }
    }

    pub fn shard_of(&self, lane: Lane) -> usize {
        self.shard_of[usize::from(lane)].into()
    }

    pub fn lanes_of(&self, shard: usize) -> impl Iterator<Item = Lane> + Clone {
        (0..self.lanes() as Lane).filter(move |&lane| self.shard_of(lane) == shard)
    }
}

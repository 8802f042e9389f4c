//! Sends the units of one attempt, as one batch to each server.

use std::sync::Arc;

use futures_util::future::join_all;

use super::{Place, Unit, Wave};
use crate::backend::{Batch, Outcome};
use crate::command::Access;
use crate::proxy::session::{Link, Session};
use crate::resp::Requests;
use crate::topology::Node;

/// The units that go to one server in one attempt.
pub(super) struct Lane {
    pub node: Arc<Node>,
    pub units: Vec<usize>,
}

impl Lane {
    pub fn starting_with(unit: usize, node: &Arc<Node>, capacity: usize) -> Self {
        let mut units = Vec::with_capacity(capacity);
        units.push(unit);
        Self {
            node: node.clone(),
            units,
        }
    }

    fn has(&self, wave: &Wave, quality: impl Fn(&Unit) -> bool) -> bool {
        self.units.iter().any(|&unit| quality(&wave.units[unit]))
    }

    fn requests(&self, wave: &Wave) -> Requests {
        let mut requests = Requests::with_room_for(&wave.requests);
        for unit in self.units.iter().map(|&unit| &wave.units[unit]) {
            if unit.is_asking() {
                requests.push_args(&["ASKING"]);
            }
            requests.extend_from(&wave.requests, unit.commands.clone());
        }
        requests
    }
}

impl Session {
    /// Returns an outcome for each lane.
    pub(super) async fn send_lanes(
        &mut self,
        wave: &mut Wave,
        lanes: &[Lane],
        writes: bool,
        reply_limit: usize,
    ) -> Vec<Outcome> {
        if let [lane] = lanes
            && lane.units.len() == wave.units.len()
            && !lane.has(wave, Unit::is_asking)
        {
            return vec![self.send_whole(wave, &lane.node, writes, reply_limit).await];
        }
        let prepare = |lane: &Lane| {
            let requests = lane.requests(wave);
            let units = lane.units.iter().map(|&unit| &wave.units[unit]);
            let link = self.link_for(units, &lane.node, writes, requests.bytes().len());
            (
                link,
                Batch {
                    reply_limit,
                    ..Batch::new(requests)
                },
            )
        };
        let prepared: Vec<_> = lanes.iter().map(prepare).collect();
        let session = &*self;
        let send = |(link, batch)| async move { session.send(&link, batch).await };
        join_all(prepared.into_iter().map(send)).await
    }

    /// Sends all of the wave to one server, which needs no copy.
    pub(super) async fn send_whole(
        &mut self,
        wave: &mut Wave,
        node: &Arc<Node>,
        writes: bool,
        reply_limit: usize,
    ) -> Outcome {
        let link = self.link_for(wave.units.iter(), node, writes, wave.requests.bytes().len());
        let batch = Batch {
            replies: std::mem::take(&mut self.spare_replies),
            reply_limit,
            ..Batch::new(std::mem::take(&mut wave.requests))
        };
        let mut outcome = self.send(&link, batch).await;
        wave.requests = std::mem::take(&mut outcome.requests);
        outcome
    }

    fn link_for<'a>(
        &mut self,
        mut units: impl Iterator<Item = &'a Unit> + Clone,
        node: &Arc<Node>,
        writes: bool,
        bytes: usize,
    ) -> Link {
        let first = units.clone().next();
        let pinned = first.is_some_and(|unit| matches!(unit.place, Place::Pinned(_)));
        Link {
            changes_data: writes && units.any(|unit| unit.access == Access::Write),
            ..self.link(node, writes, pinned, bytes)
        }
    }
}

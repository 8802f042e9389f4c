//! Runs one piece of a wave: sends each server its part, and tries again what has not run.

use std::sync::Arc;

use futures_util::future::join_all;

use super::answers::Answers;
use super::route::{PRIMARY_MOVED, Router, SAME_PRIMARY};
use super::{Piece, Place, Retry, Setback, Unit, Wave, failure_reply, unavailable_reply};
use crate::backend::{Batch, Failure, Outcome};
use crate::command::{Access, Spec};
use crate::metrics::Route;
use crate::proxy::session::Session;
use crate::resp::{Reply, Request, Requests};
use crate::topology::Node;

/// The replies that one piece of reads may gather before it is cut smaller.
pub const READ_BUDGET: usize = 16 << 20;

/// The replies to a piece of reads outgrew their budget. This many of them would have fitted.
pub struct TooMuch(pub usize);

/// The units that go to one server in one attempt.
struct Lane {
    node: Arc<Node>,
    units: Vec<usize>,
    pinned: bool,
}

/// The state of a piece between attempts.
struct Progress {
    writes: bool,
    answers: Answers,
    again: Vec<usize>,
    retry: Retry,
}

impl Session {
    /// Runs all of `piece`. If it is only reads and `may_shrink`, it can end with [`TooMuch`].
    pub async fn run_piece(
        &mut self,
        wave: &mut Wave,
        piece: Piece,
        may_shrink: bool,
    ) -> Result<Answers, TooMuch> {
        let may_shrink = may_shrink && !piece.writes && piece.units.len() > 1;
        let hard_limit = self.view.settings.limits.max_output_buffer;
        let reply_limit = if may_shrink {
            READ_BUDGET.min(hard_limit)
        } else {
            hard_limit
        };
        let mut progress = Progress {
            writes: piece.writes,
            again: piece.units.clone().collect(),
            answers: Answers::new(piece),
            retry: Retry::default(),
        };
        loop {
            self.refresh();
            if self.tracking.is_some() {
                Box::pin(self.keep_tracking()).await;
            }
            let lanes = self.assign(wave, &mut progress);
            let outcomes = self
                .send_lanes(wave, &lanes, progress.writes, reply_limit)
                .await;
            for (lane, outcome) in lanes.iter().zip(outcomes) {
                if matches!(outcome.failure, Some(Failure::Overflow)) && may_shrink {
                    return Err(TooMuch(outcome.replies.len()));
                }
                self.settle(wave, lane, outcome, &mut progress);
            }
            if progress.again.is_empty()
                || !Box::pin(
                    progress
                        .retry
                        .pause(&self.worker.shared.topology, &self.view),
                )
                .await
            {
                break;
            }
            progress.again.sort_unstable();
        }
        Ok(progress.answers)
    }

    /// The server that `unit` would go to now.
    pub fn destination(&self, wave: &Wave, unit: &Unit) -> Option<Arc<Node>> {
        self.router(false).route(wave, unit).ok().cloned()
    }

    fn router(&self, among_writes: bool) -> Router<'_> {
        Router {
            view: &self.view,
            recent_writes: &self.worker.shared.recent_writes,
            among_writes,
            watching: self.watch.is_some(),
            tracking: self.tracking.is_some(),
            affinity: self.client.id as usize,
            refused_by: &self.refused_by,
        }
    }

    /// Sorts the units that are due into lanes. Those that must wait stay in `progress.again`.
    fn assign(&self, wave: &Wave, progress: &mut Progress) -> Vec<Lane> {
        let router = self.router(progress.writes);
        let keep_slot_order = progress.retry.has_retried() && progress.writes;
        let mut place_of_slot = foldhash::HashMap::default();
        let mut lanes: Vec<Lane> = Vec::new();
        let due = std::mem::take(&mut progress.again);
        for &index in &due {
            let unit = &wave.units[index];
            // The commands of a moving slot go to one of its two nodes at a time.
            if keep_slot_order {
                let first = place_of_slot.entry(unit.slot).or_insert(Some(&unit.place));
                if *first != Some(&unit.place) {
                    *first = None;
                    progress.again.push(index);
                    continue;
                }
            }
            match router.route(wave, unit) {
                Ok(node) => {
                    let lane = lanes
                        .iter()
                        .position(|lane| lane.node == *node)
                        .unwrap_or_else(|| {
                            let pinned = matches!(unit.place, Place::Pinned(_));
                            lanes.push(Lane {
                                node: node.clone(),
                                units: Vec::with_capacity(due.len()),
                                pinned,
                            });
                            lanes.len() - 1
                        });
                    lanes[lane].units.push(index);
                }
                Err(moved) if *moved == *PRIMARY_MOVED && self.watch.is_some() => {
                    progress.answers.say(index, self.watch_broken());
                }
                Err(same) if *same == *SAME_PRIMARY => progress.again.push(index),
                Err(unavailable) => {
                    progress.answers.say(index, unavailable_reply(unavailable));
                    progress.again.extend(unavailable.wait.then_some(index));
                }
            }
        }
        lanes
    }

    async fn send_lanes(
        &mut self,
        wave: &mut Wave,
        lanes: &[Lane],
        writes: bool,
        reply_limit: usize,
    ) -> Vec<Outcome> {
        let asks = |lane: &Lane| {
            lane.units
                .iter()
                .any(|&unit| matches!(wave.units[unit].place, Place::Asking(_)))
        };
        if let [lane] = lanes
            && lane.units.len() == wave.units.len()
            && !asks(lane)
        {
            let captured = writes && wave.units.iter().any(|unit| unit.access == Access::Write);
            let requests = std::mem::take(&mut wave.requests);
            let batch = Batch {
                replies: std::mem::take(&mut self.spare_replies),
                reply_limit,
                ..Batch::new(requests)
            };
            let link = self.link(&lane.node, writes, lane.pinned, &batch.requests);
            let mut outcome = self.send(&link, batch, captured).await;
            wave.requests = std::mem::take(&mut outcome.requests);
            return vec![outcome];
        }
        let mut prepared = Vec::with_capacity(lanes.len());
        for lane in lanes {
            let requests = lane_requests(wave, lane);
            let link = self.link(&lane.node, writes, lane.pinned, &requests);
            let captured = lane
                .units
                .iter()
                .any(|&unit| wave.units[unit].access == Access::Write);
            prepared.push((
                link,
                Batch {
                    reply_limit,
                    ..Batch::new(requests)
                },
                captured,
            ));
        }
        let session = &*self;
        join_all(
            prepared
                .into_iter()
                .map(|(link, batch, captured)| async move {
                    session.send(&link, batch, captured).await
                }),
        )
        .await
    }

    /// Notes each unit's answer, and which units to try again.
    fn settle(&mut self, wave: &mut Wave, lane: &Lane, outcome: Outcome, progress: &mut Progress) {
        let on_primary = self.view.primaries().any(|primary| *primary == lane.node);
        let route = if on_primary || progress.writes {
            Route::Primary
        } else {
            Route::Replica
        };
        self.served_by = route;
        let mut moves = Vec::new();
        let mut first = 0;
        for &index in &lane.units {
            let unit = &wave.units[index];
            first += usize::from(matches!(unit.place, Place::Asking(_)));
            let replies = first..first + unit.commands.len();
            first = replies.end;
            let next_place = match (outcome.replies.get(replies.end - 1), &outcome.failure) {
                (Some(last), _) => {
                    progress.answers.replied(index, replies.start, route);
                    if !last.is_error() {
                        continue;
                    }
                    self.after_error(
                        wave,
                        unit,
                        lane,
                        replies.filter_map(|at| outcome.replies.get(at)),
                        on_primary,
                    )
                }
                (None, failure) => {
                    let failure = failure
                        .as_ref()
                        .expect("a batch without failure has all its replies");
                    progress.answers.say(
                        index,
                        failure_reply(failure, &lane.node, unit.access.is_repeatable()),
                    );
                    self.after_failure(unit, lane, failure, on_primary)
                }
            };
            match (&unit.place, next_place) {
                (_, None) | (Place::Node(_), _) => {}
                (Place::Pinned(_), Some(_)) if self.watch.is_some() => {
                    progress.answers.say(index, self.watch_broken())
                }
                (Place::Pinned(_), Some(_)) => {}
                (_, Some(place)) => moves.push((index, place)),
            }
        }
        if progress.writes {
            self.stamp_writes(
                lane.units
                    .iter()
                    .flat_map(|&unit| wave.commands(&wave.units[unit])),
            );
        }
        if !moves.is_empty() {
            for (index, place) in
                super::reorder::safe_retries(wave, &lane.units, moves, self.view.is_cluster)
            {
                wave.units[index].place = place;
                progress.again.push(index);
            }
        }
        progress.answers.add_batch(outcome.replies);
    }

    /// Where to try a unit again that was answered with an error, if anywhere.
    fn after_error<'a>(
        &mut self,
        wave: &Wave,
        unit: &Unit,
        lane: &Lane,
        replies: impl DoubleEndedIterator<Item = Reply<'a>> + Clone,
        on_primary: bool,
    ) -> Option<Place> {
        let setback = Setback::of(replies.clone(), lane.node.address());
        if let Some(setback) =
            setback.filter(|setback| setback.is_possible(lane.node.is_cluster, unit.slot))
        {
            // A script can write and then answer in the server's words. A server that meant them
            // will cease to be the primary, so only another one gets the script again.
            let could_be_forged = unit.access == Access::Write
                && wave.spec(unit.commands.start).is_script()
                && matches!(setback, Setback::Moved(..) | Setback::Unfit);
            let place = self.follow(setback, &lane.node);
            return Some(
                if could_be_forged && !matches!(unit.place, Place::Asking(_)) {
                    Place::Elsewhere(lane.node.clone())
                } else {
                    place
                },
            );
        }
        // A reader may lack a script, a user or a module that the primary has.
        let code = replies.last()?.error_code()?;
        if on_primary
            || !unit.access.is_repeatable()
            || code == b"WRONGTYPE"
            || unit.place != Place::Anywhere
        {
            return None;
        }
        if code == b"NOAUTH" {
            self.avoid(&lane.node);
        }
        Some(Place::Primary)
    }

    /// Tells the topology of a setback at `node`, and returns where to go next.
    pub fn follow(&self, setback: Setback, node: &Node) -> Place {
        let topology = &self.worker.shared.topology;
        match setback {
            Setback::Moved(slot, address) => topology.moved(slot, &address),
            Setback::Ask(_, address) => match topology.node_at(&address) {
                Some(target) => return Place::Asking(target),
                None => topology.suspect(node),
            },
            Setback::TryAgain => {}
            Setback::Unfit | Setback::ClusterDown => topology.suspect(node),
        }
        Place::Primary
    }

    /// Where to try a unit again that got no answer, if anywhere.
    fn after_failure(
        &mut self,
        unit: &Unit,
        lane: &Lane,
        failure: &Failure,
        on_primary: bool,
    ) -> Option<Place> {
        match failure {
            Failure::Withheld(_) => None,
            Failure::Overflow => {
                self.drop_over_limit();
                None
            }
            Failure::Refused(_)
                if !on_primary && unit.place == Place::Anywhere && unit.access.is_repeatable() =>
            {
                self.avoid(&lane.node);
                Some(Place::Primary)
            }
            Failure::Refused(reply) => {
                self.note_refusal(reply.view());
                None
            }
            Failure::NotSent(_) | Failure::Unknown(_) => {
                self.worker.shared.topology.suspect(&lane.node);
                (unit.access.is_repeatable() || !failure.may_have_run()).then_some(Place::Primary)
            }
        }
    }

    /// Keeps later reads of what `commands` may have written from servers that lack it.
    pub fn stamp_writes<'a>(&mut self, commands: impl Iterator<Item = (Request<'a>, &'a Spec)>) {
        let shared = &self.worker.shared;
        let now = shared.topology.tick();
        self.has_written = true;
        // With no replica in use, the keys are not worth hashing: one that comes must be past all.
        if !self.view.has_readers {
            return shared.recent_writes.stamp_all(now);
        }
        for (request, spec) in commands {
            match spec.access {
                Access::Write if spec.hidden_keys => shared.recent_writes.stamp_all(now),
                Access::Write => spec
                    .keys(request)
                    .for_each(|key| shared.recent_writes.stamp(key, now)),
                _ => {}
            }
        }
    }
}

fn lane_requests(wave: &Wave, lane: &Lane) -> Requests {
    let mut requests = Requests::with_room_for(&wave.requests);
    for unit in lane.units.iter().map(|&unit| &wave.units[unit]) {
        if matches!(unit.place, Place::Asking(_)) {
            requests.push_args(&["ASKING"]);
        }
        requests.extend_from(&wave.requests, unit.commands.clone());
    }
    requests
}

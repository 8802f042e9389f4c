//! Takes in a server's answer to a lane: what is final, and what is tried again where.

use std::sync::Arc;

use super::lane::Lane;
use super::reorder::safe_retries;
use super::run::Progress;
use super::{Place, Setback, Unit, Wave, failure_reply};
use crate::backend::{Failure, Outcome};
use crate::command::{Access, Spec};
use crate::metrics::Route;
use crate::proxy::session::Session;
use crate::resp::{Reply, Request};
use crate::topology::Node;

impl Session {
    pub(super) fn settle(
        &mut self,
        wave: &mut Wave,
        lane: &Lane,
        outcome: Outcome,
        progress: &mut Progress,
    ) {
        let node = &lane.node;
        self.note_served(wave, lane.units.iter().copied(), node, progress.writes);
        let on_reader = self.served_by == Route::Replica;
        // Cluster and tracking clients get here with whole pieces: `run_piece` has no shortcut for them.
        let is_whole_piece = lane.units.len() == progress.answers.units().len()
            && progress.answers.is_blank()
            && wave.cuts.is_empty();
        if is_whole_piece && outcome.is_clean() && !wave.units[lane.units[0]].is_asking() {
            return progress.answers.set_all(outcome.replies, self.served_by);
        }
        let mut turned_away = Vec::new();
        let mut first = 0;
        for &index in &lane.units {
            let unit = &wave.units[index];
            first += usize::from(unit.is_asking());
            let replies = first..first + unit.commands.len();
            first = replies.end;
            let primary_may_do = on_reader && matches!(unit.place, Place::Anywhere);
            let next_place = match (outcome.replies.get(replies.end - 1), &outcome.failure) {
                (Some(last), _) => {
                    progress
                        .answers
                        .replied(index, replies.start, self.served_by);
                    if !last.is_error() {
                        continue;
                    }
                    let setback = Setback::of(replies.filter_map(|at| outcome.replies.get(at)));
                    match setback.filter(|setback| setback.is_possible(node.is_cluster, unit.slot))
                    {
                        Some(setback) => Some(self.after_setback(wave, unit, setback, node)),
                        None if primary_may_do => self.after_readers_error(last, node),
                        None => None,
                    }
                }
                (None, Some(failure)) => {
                    let repeatable = unit.access.is_repeatable();
                    progress
                        .answers
                        .say(index, failure_reply(failure, node, repeatable));
                    if primary_may_do && matches!(failure, Failure::Refused(_)) {
                        self.avoid(node);
                        Some(Place::Primary)
                    } else {
                        self.after_failure(failure, node, repeatable)
                    }
                }
                (None, None) => unreachable!("a batch without failure has all its replies"),
            };
            match (&unit.place, next_place) {
                (Place::Pinned(_), Some(_)) if self.watch.is_some() => {
                    progress.answers.say(index, self.watch_broken())
                }
                (Place::Node(_) | Place::Pinned(_), _) | (_, None) => {}
                (_, Some(place)) => turned_away.push((index, place)),
            }
        }
        if !turned_away.is_empty() {
            for (index, place) in safe_retries(wave, &lane.units, turned_away, self.view.is_cluster)
            {
                wave.units[index].place = place;
                progress.again.push(index);
            }
        }
        progress.answers.add_batch(outcome.replies);
    }

    /// Call when `node` has answered `units`, or failed to, and before the client hears of it.
    #[inline]
    pub(super) fn note_served(
        &mut self,
        wave: &Wave,
        units: impl Iterator<Item = usize>,
        node: &Node,
        writes: bool,
    ) {
        self.served_by = match writes || self.view.is_primary(node) {
            true => Route::Primary,
            false => Route::Replica,
        };
        if writes {
            self.stamp_writes(units.flat_map(|unit| wave.commands(&wave.units[unit])));
        }
    }

    fn after_setback(&self, wave: &Wave, unit: &Unit, setback: Setback, node: &Arc<Node>) -> Place {
        // A script can write and then answer in the server's words. A server that meant them will
        // cease to be the primary, so only another one gets the script again.
        let could_be_forged = unit.access == Access::Write
            && wave.spec(unit.commands.start).is_script()
            && matches!(setback, Setback::Moved(..) | Setback::Unfit)
            && !unit.is_asking();
        let place = self.follow(setback, node);
        if could_be_forged {
            Place::Elsewhere(node.clone())
        } else {
            place
        }
    }

    /// A reader may lack a script, a user or a module that the primary has.
    fn after_readers_error(&mut self, error: Reply<'_>, reader: &Node) -> Option<Place> {
        match error.error_code()? {
            b"WRONGTYPE" => return None,
            b"NOAUTH" => self.avoid(reader),
            _ => {}
        }
        Some(Place::Primary)
    }

    /// Tells the topology of a setback at `node`, and returns where to go next.
    pub fn follow(&self, setback: Setback, node: &Node) -> Place {
        let topology = &self.worker.shared.topology;
        match setback {
            Setback::Moved(to) => drop(topology.redirected(&to, node)),
            Setback::Ask(to) => match topology.redirected(&to, node) {
                Some(target) => return Place::Asking(target),
                None => topology.suspect(node),
            },
            Setback::TryAgain => {}
            Setback::Unfit | Setback::ClusterDown => topology.suspect(node),
        }
        Place::Primary
    }

    /// Where to try a command again that `node` did not answer, if anywhere.
    pub fn after_failure(
        &mut self,
        failure: &Failure,
        node: &Node,
        repeatable: bool,
    ) -> Option<Place> {
        match failure {
            Failure::Withheld(_) => {}
            Failure::Overflow => self.drop_over_limit(),
            Failure::Refused(reply) => self.note_refusal(reply.view()),
            Failure::NotSent(_) | Failure::Unknown(_) => {
                self.worker.shared.topology.suspect(node);
                return (repeatable || !failure.may_have_run()).then_some(Place::Primary);
            }
        }
        None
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

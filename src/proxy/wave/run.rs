//! Runs one piece of a wave: sends each server its part, and tries again what has not run.

use std::sync::Arc;

use super::answers::Answers;
use super::lane::Lane;
use super::route::{NoRoute, Router};
use super::{Piece, Retry, Unit, Wave, unavailable_reply};
use crate::backend::{Failure, Outcome};
use crate::proxy::session::Session;
use crate::resp::OwnedReply;
use crate::topology::Node;

/// The replies that one piece of reads may gather before it is cut smaller.
pub const READ_BUDGET: usize = 16 << 20;

/// The replies to a piece of reads outgrew their budget. This many of them would have fitted.
pub struct TooMuch(pub usize);

/// The state of a piece between attempts.
pub(super) struct Progress {
    pub writes: bool,
    pub answers: Answers,
    /// The units for the next attempt.
    pub again: Vec<usize>,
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
        let budget = if may_shrink { READ_BUDGET } else { usize::MAX };
        let reply_limit = budget.min(self.view.settings.limits.max_output_buffer);
        let mut first_attempt = None;
        // Nearly always, one server takes the whole wave and answers it without an error.
        if let Some(node) = self.sole_destination(wave, &piece) {
            let outcome = self
                .send_whole(wave, &node, piece.writes, reply_limit)
                .await;
            if outcome.is_clean() {
                self.note_served(wave, piece.units.clone(), &node, piece.writes);
                let mut answers = Answers::new(piece);
                answers.set_all(outcome.replies, self.served_by);
                return Ok(answers);
            }
            let units = piece.units.clone().collect();
            first_attempt = Some((vec![Lane { node, units }], vec![outcome]));
        }
        let attempts = self.run_attempts(wave, piece, first_attempt, may_shrink, reply_limit);
        Box::pin(attempts).await
    }

    fn sole_destination(&mut self, wave: &Wave, piece: &Piece) -> Option<Arc<Node>> {
        self.refresh();
        if self.tracking.is_some() || piece.units.len() < wave.units.len() || !wave.cuts.is_empty()
        {
            return None;
        }
        self.router(piece.writes).route_all(&wave.units).cloned()
    }

    /// `made` is the first attempt, if that has been made already.
    async fn run_attempts(
        &mut self,
        wave: &mut Wave,
        piece: Piece,
        mut made: Option<(Vec<Lane>, Vec<Outcome>)>,
        may_shrink: bool,
        reply_limit: usize,
    ) -> Result<Answers, TooMuch> {
        let mut progress = Progress {
            writes: piece.writes,
            again: piece.units.clone().filter(|_| made.is_none()).collect(),
            answers: Answers::new(piece),
            retry: Retry::default(),
        };
        loop {
            let (lanes, outcomes) = match made.take() {
                Some(attempt) => attempt,
                None => {
                    self.refresh();
                    if self.tracking.is_some() {
                        Box::pin(self.keep_tracking()).await;
                    }
                    let lanes = self.assign(wave, &mut progress);
                    let sending = self.send_lanes(wave, &lanes, progress.writes, reply_limit);
                    let outcomes = sending.await;
                    (lanes, outcomes)
                }
            };
            for (lane, outcome) in lanes.iter().zip(outcomes) {
                if may_shrink && matches!(outcome.failure, Some(Failure::Overflow)) {
                    return Err(TooMuch(outcome.replies.len()));
                }
                self.settle(wave, lane, outcome, &mut progress);
            }
            if progress.again.is_empty() || !Box::pin(self.pause(&mut progress.retry)).await {
                return Ok(progress.answers);
            }
            progress.again.sort_unstable();
        }
    }

    /// Waits until another attempt is worth making. False if it is time to give up.
    pub async fn pause(&self, retry: &mut Retry) -> bool {
        retry.pause(&self.worker.shared.topology, &self.view).await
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
        if !progress.retry.has_retried()
            && let Some(node) = router.route_all(&wave.units[progress.answers.units()])
        {
            return vec![Lane {
                node: node.clone(),
                units: std::mem::take(&mut progress.again),
            }];
        }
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
                Ok(node) => match lanes.iter_mut().find(|lane| lane.node == *node) {
                    Some(lane) => lane.units.push(index),
                    None => lanes.push(Lane::starting_with(index, node, due.len())),
                },
                Err(NoRoute::SamePrimary) => progress.again.push(index),
                Err(NoRoute::PrimaryMoved) => {
                    let reply = match self.watch {
                        Some(_) => self.watch_broken(),
                        None => OwnedReply::error(
                            "MASTERDOWN the primary changed; the transaction did not run",
                        ),
                    };
                    progress.answers.say(index, reply);
                }
                Err(NoRoute::Unavailable(unavailable)) => {
                    progress.answers.say(index, unavailable_reply(unavailable));
                    progress.again.extend(unavailable.wait.then_some(index));
                }
            }
        }
        lanes
    }
}

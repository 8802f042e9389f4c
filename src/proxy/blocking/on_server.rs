//! Lets a command block in Redis, on a borrowed connection.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;

use super::Interruption;
use super::timeout::Timeout;
use crate::backend::{Batch, Failure, Outcome, Pipeline, Profile};
use crate::command::{Access, Spec, TimeoutArg};
use crate::metrics::Route;
use crate::proxy::server::{Private, Purpose, Unblock};
use crate::proxy::session::Session;
use crate::proxy::wave::{Place, Retry, Setback, failure_reply, slot_of};
use crate::replicate::capture::Context;
use crate::resp::{OwnedReply, Request, Requests};
use crate::topology::{Node, Topology};

const UNBLOCK_PAUSE: Duration = Duration::from_millis(20);

/// How one stay on one server ended.
pub(super) struct Stay {
    pub outcome: Outcome,
    pub interruption: Option<Interruption>,
    /// The primary changed, and the command was called off here.
    pub displaced: bool,
}

impl Session {
    pub(super) async fn block_on_server(
        &mut self,
        request: Request<'_>,
        spec: &Spec,
        at: TimeoutArg,
    ) -> Option<OwnedReply> {
        let timeout = Timeout::starting(Instant::now(), request, at);
        let slot = slot_of(request, spec);
        let (mut command, mut place, mut retry) =
            (Requests::from(request), Place::Primary, Retry::default());
        let _blocked = self.mark_blocked();
        self.served_by = Route::Primary;
        loop {
            let primary = match self.await_primary(slot).await {
                Ok(primary) => primary,
                Err(error) => return Some(error),
            };
            let mut requests = Requests::new();
            let node = match &place {
                Place::Asking(target) => {
                    requests.push_args(&["ASKING"]);
                    target
                }
                _ => &primary,
            };
            requests.push(command.get(0));
            let connection = self.borrow(node, Purpose::Blocking);
            let (node, began) = (node.clone(), Instant::now());
            let stay = self
                .stay(
                    connection,
                    requests,
                    (slot, &primary),
                    timeout.deadline,
                    spec.access == Access::Write,
                )
                .await;
            if spec.access == Access::Write {
                self.stamp_writes([(request, spec)].into_iter());
            }

            let (reply, next) = match (&stay.outcome.failure, stay.outcome.replies.last()) {
                (Some(failure), _) => (
                    failure_reply(failure, &node, spec.access.is_repeatable()),
                    self.after_lost_stay(failure, &node, spec),
                ),
                (None, Some(reply)) if stay.displaced && reply.is_nil() => {
                    (reply.to_owned(), Some(Place::Primary))
                }
                (None, reply) => {
                    let setback = Setback::of(reply.into_iter(), node.address());
                    (
                        reply?.to_owned(),
                        setback.map(|setback| self.follow(setback, &node)),
                    )
                }
            };
            match stay.interruption {
                Some(interruption)
                    if stay.outcome.failure.is_some() && interruption == Interruption::Leaving
                        || next.is_some() =>
                {
                    return self.interrupted(interruption);
                }
                _ => {}
            }
            // A command that had been waiting for long has not used up its patience.
            if began.elapsed()
                > self
                    .view
                    .settings
                    .timeouts
                    .request
                    .min(self.view.settings.timeouts.failover_wait)
                    / 2
            {
                retry = Retry::default();
            }
            match next {
                Some(next) if retry.pause(&self.worker.shared.topology, &self.view).await => {
                    place = next
                }
                _ => return Some(reply),
            }
            command = timeout.remaining(request, Instant::now());
        }
    }

    fn after_lost_stay(&mut self, failure: &Failure, node: &Node, spec: &Spec) -> Option<Place> {
        match failure {
            Failure::Refused(reply) => {
                self.note_refusal(reply.view());
                None
            }
            Failure::Withheld(_) | Failure::Overflow => None,
            Failure::NotSent(_) | Failure::Unknown(_) => {
                self.worker.shared.topology.suspect(node);
                (spec.access.is_repeatable() || !failure.may_have_run()).then_some(Place::Primary)
            }
        }
    }

    /// Runs `requests` until they are answered, or must be called off. `home` is their slot and the
    /// primary that it has now.
    pub(super) async fn stay(
        &mut self,
        connection: Private,
        requests: Requests,
        home: (Option<u16>, &Arc<Node>),
        deadline: Option<Instant>,
        may_write: bool,
    ) -> Stay {
        let (shared, routes, profile) = (
            self.worker.shared.clone(),
            self.view.routes.clone(),
            connection.profile.clone(),
        );
        let (node, pipeline) = (connection.node.clone(), connection.pipeline.clone());
        let patience = self.view.settings.timeouts.request;
        let greeted = tokio::time::timeout(patience, pipeline.server_side_id()).await;
        let Ok(id) = greeted else {
            pipeline.abort("it does not answer");
            let outcome = Batch::new(requests)
                .fail(Failure::NotSent(format!("no answer within {patience:?}")));
            return Stay {
                outcome,
                interruption: None,
                displaced: false,
            };
        };
        let mut answered = Box::pin(async {
            let batch = Batch::new(requests);
            match shared.replicator.as_ref().filter(|_| may_write) {
                Some(replicator) => {
                    replicator
                        .capture()
                        .write(
                            &pipeline,
                            batch,
                            Context {
                                node: &node,
                                profile: &profile,
                                routes: &routes,
                            },
                        )
                        .await
                }
                None => pipeline.submit(batch).await,
            }
        });
        // Even for a client that has left, the command is sent, and runs if it need not block.
        if let Some(outcome) = (&mut answered).now_or_never() {
            return Stay {
                outcome,
                interruption: None,
                displaced: false,
            };
        }
        let event = self
            .wait_for(async {
                tokio::select! {
                    outcome = &mut answered => Some(outcome),
                    () = primary_leaves(&shared.topology, home) => None,
                    () = overdue(deadline, patience) => {
                        pipeline.abort("it did not answer when the timeout was over");
                        Some((&mut answered).await)
                    }
                }
            })
            .await;
        let (interruption, displaced) = (event.as_ref().err().copied(), matches!(event, Ok(None)));
        let outcome = match (event, id) {
            (Ok(Some(outcome)), _) => {
                // After some errors, such as UNBLOCKED, the server closes the connection.
                if !outcome.replies.iter().any(|reply| reply.is_error()) {
                    self.worker.pool.give_back(connection);
                }
                outcome
            }
            (Err(Interruption::Leaving), _) | (_, None) => {
                pipeline.hang_up();
                answered.await
            }
            (event, Some(id)) => {
                let how = if matches!(event, Err(Interruption::Unblocked(Unblock::Error))) {
                    "ERROR"
                } else {
                    "TIMEOUT"
                };
                let control = self.worker.pool.shared(
                    &node,
                    Profile::of(node.login.clone()),
                    Purpose::Read,
                    self.view.patience(),
                );
                tokio::select! {
                    outcome = &mut answered => outcome,
                    () = unblock(&control, id, how) => {
                        pipeline.hang_up();
                        answered.await
                    }
                }
            }
        };
        Stay {
            outcome,
            interruption,
            displaced,
        }
    }
}

async fn overdue(deadline: Option<Instant>, patience: Duration) {
    match deadline {
        Some(deadline) => {
            tokio::time::sleep_until((deadline.max(Instant::now()) + patience).into()).await
        }
        None => std::future::pending().await,
    }
}

/// Resolves when another node has taken over, or the primary has left the topology.
async fn primary_leaves(topology: &Topology, (slot, primary): (Option<u16>, &Arc<Node>)) {
    let mut routes = topology.routes();
    while routes
        .write
        .shard_of(slot.unwrap_or(0))
        .primary
        .as_ref()
        .map_or_else(|_| !primary.is_retired(), |now| now == primary)
    {
        routes = topology.changed(routes.version).await;
    }
}

/// Keeps asking the server to unblock `id`, whose command may still be on its way. Returns only if
/// the server cannot be asked.
async fn unblock(control: &Pipeline, id: i64, how: &str) {
    loop {
        let outcome = control
            .submit(Batch::new(Requests::of(&[
                "CLIENT",
                "UNBLOCK",
                &id.to_string(),
                how,
            ])))
            .await;
        if outcome.replies.last().is_none_or(|reply| reply.is_error()) {
            return;
        }
        tokio::time::sleep(UNBLOCK_PAUSE).await;
    }
}

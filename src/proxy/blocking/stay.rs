//! One stay of a blocking command on one server, and calling it off without losing what it took.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;

use super::Interruption;
use crate::backend::{Batch, Failure, Outcome, Profile};
use crate::proxy::server::{Private, Purpose, Unblock};
use crate::proxy::session::Session;
use crate::replicate::capture::Context;
use crate::resp::Requests;
use crate::topology::{Node, Routes, Topology};

const UNBLOCK_PAUSE: Duration = Duration::from_millis(20);

#[derive(Clone, Copy)]
pub(super) struct Booking<'a> {
    pub slot: Option<u16>,
    /// The stay ends when the slot gets another primary than this.
    pub primary: &'a Arc<Node>,
    /// When the server should answer by itself.
    pub deadline: Option<Instant>,
    pub changes_data: bool,
}

pub(super) struct Stay {
    pub outcome: Outcome,
    pub interruption: Option<Interruption>,
    /// The primary changed, and the command was called off here.
    pub displaced: bool,
}

impl From<Outcome> for Stay {
    fn from(outcome: Outcome) -> Self {
        Self {
            outcome,
            interruption: None,
            displaced: false,
        }
    }
}

impl Session {
    pub(super) async fn stay(
        &mut self,
        connection: Private,
        requests: Requests,
        booking: Booking<'_>,
    ) -> Stay {
        let (shared, routes) = (self.worker.shared.clone(), self.view.routes.clone());
        let Private {
            node,
            pipeline,
            profile,
            ..
        } = &connection;
        let (batch, patience) = (Batch::new(requests), self.view.settings.timeouts.request);
        let Ok(id) = tokio::time::timeout(patience, pipeline.server_side_id()).await else {
            pipeline.abort("it does not answer");
            return batch
                .fail(Failure::NotSent(format!("no answer within {patience:?}")))
                .into();
        };
        let write = booking.changes_data.then_some(Context {
            node,
            profile,
            routes: &routes,
        });
        let mut answered = Box::pin(shared.send(pipeline, batch, write));
        // Even for a client that has left, the command is sent, and runs if it need not block.
        if let Some(outcome) = (&mut answered).now_or_never() {
            return outcome.into();
        }
        let answered_or_displaced = async {
            tokio::select! {
                outcome = &mut answered => Some(outcome),
                () = primary_leaves(&shared.topology, booking) => None,
                () = overdue(booking.deadline, patience) => {
                    pipeline.abort("it did not answer when the timeout was over");
                    Some((&mut answered).await)
                }
            }
        };
        let interruption = match self.wait_for(answered_or_displaced).await {
            Ok(Some(outcome)) => {
                drop(answered);
                // After some errors, such as UNBLOCKED, the server closes the connection.
                if !outcome.replies.has_error() {
                    self.worker.pool.give_back(connection);
                }
                return outcome.into();
            }
            Ok(None) => None,
            Err(interruption) => Some(interruption),
        };
        let outcome = tokio::select! {
            outcome = &mut answered => outcome,
            () = self.unblock(node, id, interruption) => {
                pipeline.hang_up();
                answered.await
            }
        };
        Stay {
            outcome,
            interruption,
            displaced: interruption.is_none(),
        }
    }

    /// Keeps asking `node` to unblock its client `id`, whose command may still be on its way.
    /// Returns only if that is of no use, or the server cannot be asked.
    async fn unblock(&self, node: &Arc<Node>, id: Option<i64>, why: Option<Interruption>) {
        let (id, how) = match (id, why) {
            (None, _) | (_, Some(Interruption::Leaving)) => return,
            (Some(id), Some(Interruption::Unblocked(Unblock::Error))) => (id.to_string(), "ERROR"),
            (Some(id), _) => (id.to_string(), "TIMEOUT"),
        };
        let control = self.worker.pool.borrow(
            node,
            &Profile::of(node.login.clone()),
            Purpose::Private,
            self.view.patience(),
        );
        let ask = || {
            control
                .pipeline
                .submit(Batch::new(Requests::of(&["CLIENT", "UNBLOCK", &id, how])))
        };
        while ask()
            .await
            .replies
            .last()
            .is_some_and(|reply| !reply.is_error())
        {
            tokio::time::sleep(UNBLOCK_PAUSE).await;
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
async fn primary_leaves(topology: &Topology, Booking { slot, primary, .. }: Booking<'_>) {
    let has_left = |routes: &Routes| match &routes.write.shard_of(slot.unwrap_or(0)).primary {
        Ok(current) => current != primary,
        Err(_) => primary.is_retired(),
    };
    let mut routes = topology.routes();
    while !has_left(&routes) {
        routes = topology.changed(routes.version).await;
    }
}

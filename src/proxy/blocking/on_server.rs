//! Lets a command block in Redis, following its key from server to server.

use std::time::{Duration, Instant};

use super::Interruption;
use super::stay::{Booking, Stay};
use super::timeout::Timeout;
use crate::command::{Access, Spec, TimeoutArg};
use crate::metrics::Route;
use crate::proxy::server::Purpose;
use crate::proxy::session::Session;
use crate::proxy::wave::{Place, Retry, Setback, failure_reply, slot_of};
use crate::resp::{OwnedReply, Request, Requests};
use crate::topology::Node;

/// A command that has been blocked for this long was accepted, so earlier setbacks no longer count.
const SETTLED_IN: Duration = Duration::from_millis(500);

impl Session {
    pub(super) async fn block_on_server(
        &mut self,
        request: Request<'_>,
        spec: &Spec,
        at: TimeoutArg,
    ) -> Option<OwnedReply> {
        let timeout = Timeout::starting(Instant::now(), request, at);
        let (slot, changes_data) = (slot_of(request, spec), spec.access == Access::Write);
        let (mut command, mut place) = (Requests::from(request), Place::Primary);
        let mut retry = Retry::default();
        let _blocked = self.mark_blocked();
        self.served_by = Route::Primary;
        loop {
            let primary = match self.await_primary(slot).await {
                Ok(primary) => primary,
                Err(error) => return Some(error),
            };
            let (node, mut requests) = match place {
                Place::Asking(target) => (target, Requests::of(&["ASKING"])),
                _ => (primary.clone(), Requests::new()),
            };
            requests.push(command.get(0));
            let booking = Booking {
                slot,
                primary: &primary,
                deadline: timeout.deadline,
                changes_data,
            };
            let began = Instant::now();
            let stay = self
                .stay(self.borrow(&node, Purpose::Blocking), requests, booking)
                .await;
            if changes_data {
                self.stamp_writes([(request, spec)].into_iter());
            }

            let (reply, next) = self.after_stay(&stay, &node, spec)?;
            let left_unanswered =
                stay.outcome.failure.is_some() && stay.interruption == Some(Interruption::Leaving);
            if let Some(interruption) = stay
                .interruption
                .filter(|_| left_unanswered || next.is_some())
            {
                return self.interrupted(interruption);
            }
            if began.elapsed() > SETTLED_IN && stay.outcome.failure.is_none() {
                retry = Retry::default();
            }
            match next {
                Some(next) if self.pause(&mut retry).await => place = next,
                _ => return Some(reply),
            }
            command = timeout.remaining(request, Instant::now());
        }
    }

    /// The reply, and where to go on waiting if that is not final.
    fn after_stay(
        &mut self,
        stay: &Stay,
        node: &Node,
        spec: &Spec,
    ) -> Option<(OwnedReply, Option<Place>)> {
        if let Some(failure) = &stay.outcome.failure {
            let repeatable = spec.access.is_repeatable();
            return Some((
                failure_reply(failure, node, repeatable),
                self.after_failure(failure, node, repeatable),
            ));
        }
        let reply = stay.outcome.replies.last()?;
        let next = match Setback::of_reply(reply) {
            Some(setback) => Some(self.follow(setback, node)),
            None => (stay.displaced && reply.is_nil()).then_some(Place::Primary),
        };
        Some((reply.to_owned(), next))
    }
}

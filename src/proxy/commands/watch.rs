//! `WATCH`, and running a transaction on the connection that holds the watch.

use crate::command::{Handling, Spec};
use crate::proxy::server::Purpose;
use crate::proxy::session::Session;
use crate::proxy::wave::{Place, Retry, Setback, Wave, slot_of};
use crate::resp::{OwnedReply, Replies, Reply, Request, Requests, encode};

pub(super) const CROSS_SLOT: &str = "CROSSSLOT Keys in request don't hash to the same slot";

/// The watch itself is on [`Session::pinned`].
pub struct Watch {
    slot: Option<u16>,
    /// Some keys could not be watched, so the transaction must not run.
    broken: bool,
}

impl Session {
    pub(super) async fn watch(&mut self, request: Request<'_>, spec: &Spec) -> OwnedReply {
        let slot = slot_of(request, spec).filter(|_| self.view.routes.write.is_cluster);
        if self.watch.as_ref().is_some_and(|watch| watch.slot != slot) {
            return OwnedReply::error(CROSS_SLOT);
        }
        let mut retry = Retry::default();
        loop {
            let connection = match self.pinned.take() {
                Some(connection) => connection,
                None => match self.await_primary(slot).await {
                    Ok(primary) => self.borrow(&primary, Purpose::Private),
                    Err(error) => return error,
                },
            };
            let answer = self.call_own(&connection, request.into()).await;
            let setback = answer
                .as_ref()
                .ok()
                .and_then(|reply| Setback::of_reply(reply.view()));
            let moving = matches!(setback, Some(Setback::Ask(..) | Setback::TryAgain));
            let lost = answer.is_err() || setback.is_some();
            if let Some(setback) = setback {
                self.follow(setback, &connection.node);
            }
            let reply = answer.unwrap_or_else(|error| error);

            // Where a watch cannot be had, the client is told by EXEC, as if a key had changed.
            if !lost && reply.view().is_ok() || lost && (moving || self.watch.is_some()) {
                self.watch
                    .get_or_insert(Watch {
                        slot,
                        broken: false,
                    })
                    .broken |= lost;
                self.pinned = Some(connection);
                return OwnedReply::ok();
            }
            self.pinned = self.watch.is_some().then_some(connection);
            if !lost || self.closing || !self.pause(&mut retry).await {
                return reply;
            }
        }
    }

    pub(super) fn unwatch(&mut self) {
        self.watch = None;
        if let Some(connection) = self.pinned.take() {
            self.give_back_after(connection, "UNWATCH");
        }
    }

    /// What `EXEC` answers when the watch is lost: the client knows to try again.
    pub fn watch_broken(&self) -> OwnedReply {
        Reply::new(encode::nil_array(self.profile.protocol)).to_owned()
    }

    /// Runs `MULTI` to `EXEC`, ends the watch, and returns a reply for each command.
    pub async fn run_transaction(&mut self, commands: &Requests) -> Replies {
        let view = self.view.clone();
        let specs = || {
            commands
                .iter()
                .map(|request| (request, view.catalog.lookup(request)))
        };
        let slot = specs()
            .find_map(|(request, spec)| slot_of(request, spec))
            .filter(|_| view.routes.write.is_cluster);
        let selects = specs().any(|(_, spec)| spec.handling == Handling::Select);

        let verdict = match &self.watch {
            Some(watch) if slot.is_some() && slot != watch.slot => {
                Some(OwnedReply::error(CROSS_SLOT))
            }
            Some(watch) if watch.broken => Some(self.watch_broken()),
            // SELECT would change a shared connection for everyone.
            None if selects => {
                let primary = self.await_primary(slot).await;
                self.pinned = primary
                    .as_ref()
                    .ok()
                    .map(|primary| self.borrow(primary, Purpose::Private));
                primary.err()
            }
            _ => None,
        };
        let replies = match verdict {
            Some(verdict) => unsent(commands.len(), &verdict),
            None => {
                let place = self
                    .pinned
                    .as_ref()
                    .map_or(Place::Anywhere, |pinned| Place::Pinned(pinned.node.clone()));
                let mut wave = Wave::new(view.catalog.clone());
                wave.push_transaction(
                    commands,
                    slot.or(self.watch.as_ref().and_then(|watch| watch.slot)),
                    place,
                );
                self.errand(&mut wave).await
            }
        };
        if self.pinned.is_some()
            && specs().any(|(_, spec)| spec.access == crate::command::Access::Read)
        {
            // These reads ran on a connection that does not track.
            self.invalidate_everything();
        }
        if selects {
            self.pinned = None;
        }
        self.unwatch();
        replies
    }
}

fn unsent(commands: usize, verdict: &OwnedReply) -> Replies {
    let mut replies = Replies::new();
    replies.push(Reply::new(encode::OK));
    (2..commands).for_each(|_| replies.push(Reply::new(encode::QUEUED)));
    replies.push(verdict.view());
    replies
}

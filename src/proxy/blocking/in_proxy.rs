//! Holds a blocking write in the proxy, and runs it without blocking whenever its keys have changed.

use std::time::{Duration, Instant};

use super::lines::{Interest, PlaceInLine};
use super::timeout::Timeout;
use crate::command::{Spec, TimeoutArg};
use crate::proxy::session::Session;
use crate::proxy::wave::{Place, Wave, slot_of};
use crate::resp::{OwnedReply, Reply, Request, Requests};

/// The first in line looks this often by itself, in case a notice was lost.
const BACKSTOP: Duration = Duration::from_secs(1);
/// And this often where the server gives no notice of changes.
const POLL: Duration = Duration::from_millis(25);

/// Lets those already in line take what has just come. It ends, so that errors show without delay.
const HEAD_START: Duration = Duration::from_millis(20);

impl Session {
    pub(super) async fn block_in_proxy(
        &mut self,
        request: Request<'_>,
        spec: &Spec,
        at: TimeoutArg,
    ) -> Option<OwnedReply> {
        let timeout = Timeout::starting(Instant::now(), request, at);
        let slot = slot_of(request, spec);
        // Inside MULTI nothing blocks. The short timeout is for a user who may not run MULTI.
        let mut attempt = Requests::of(&["MULTI"]);
        attempt.push(timeout.shortest(request).get(0));
        attempt.push_args(&["EXEC"]);

        let shared = self.worker.shared.clone();
        let moves = matches!(&*spec.name, "blmove" | "brpoplpush");
        let keys: Vec<&[u8]> = spec
            .keys(request)
            .take(if moves { 1 } else { usize::MAX })
            .collect();
        let interest = Interest::of(request, spec, self.profile.db);
        let place = shared
            .lines
            .has_line(&keys, &interest)
            .then(|| shared.lines.join(&keys, interest.clone()));
        if let Some(place) = place.as_ref().filter(|place| !place.is_first()) {
            let _not_called = tokio::time::timeout(HEAD_START, place.called()).await;
        }
        let reply = self.attempt(&attempt, slot).await;
        if !reply.view().is_nil() {
            // There was enough even for a newcomer, so nobody needs to wait for their turn.
            place
                .iter()
                .filter(|_| !reply.view().is_error())
                .for_each(PlaceInLine::call_all);
            return Some(reply);
        }
        let place = place.unwrap_or_else(|| shared.lines.join(&keys, interest));
        let mut was_called = false;
        let _blocked = self.mark_blocked();
        loop {
            self.refresh();
            // Asking for notice comes before looking, so that no change falls in between.
            let is_noticed = match self.view.primary(slot) {
                Ok(primary) => {
                    shared
                        .lines
                        .ask_for_notice(primary, &keys, self.view.patience())
                        .await
                }
                Err(_) => false,
            };
            if was_called || place.is_first() {
                let reply = self.attempt(&attempt, slot).await;
                // Redis leaves a blocked pop waiting when its key turns into another type.
                let still_waits = reply.view().error_code() == Some(b"WRONGTYPE")
                    && !moves
                    && at != TimeoutArg::Block;
                if !reply.view().is_nil() && !still_waits {
                    return Some(reply);
                }
            }
            let left = timeout
                .deadline
                .map(|deadline| deadline.saturating_duration_since(Instant::now()));
            let nap = left
                .unwrap_or(BACKSTOP)
                .min(if is_noticed { BACKSTOP } else { POLL });
            match self
                .wait_for(tokio::time::timeout(nap, place.called()))
                .await
            {
                Err(interruption) => return self.interrupted(interruption),
                Ok(_)
                    if timeout
                        .deadline
                        .is_some_and(|deadline| deadline <= Instant::now()) =>
                {
                    return Some(self.timed_out());
                }
                Ok(call) => was_called = call.is_ok(),
            }
        }
    }

    /// Runs `MULTI`, a command and `EXEC`, and returns the command's reply.
    async fn attempt(&mut self, commands: &Requests, slot: Option<u16>) -> OwnedReply {
        let mut wave = Wave::new(self.view.catalog.clone());
        wave.push_transaction(commands, slot, Place::Anywhere);
        let replies = self.errand(&mut wave).await;
        let [multi, queued, exec] = [0, 1, 2].map(|index| {
            replies
                .get(index)
                .expect("an errand has a reply for each command")
        });
        match exec
            .error()
            .and_then(|error| error.strip_prefix(b"EXECABORT Transaction discarded because of: "))
        {
            _ if multi.is_error() || queued.is_error() => queued.to_owned(),
            Some(cause) => OwnedReply::error(&String::from_utf8_lossy(cause)),
            None => Reply::to_owned(exec.item(0).unwrap_or(exec)),
        }
    }
}

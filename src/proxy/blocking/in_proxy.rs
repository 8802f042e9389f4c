//! Holds a blocking write in the proxy, and runs it without blocking whenever its keys have changed.

use std::time::{Duration, Instant};

use super::lines::Interest;
use super::timeout::Timeout;
use crate::command::{Spec, TimeoutArg};
use crate::proxy::session::Session;
use crate::proxy::wave::{Place, Wave, slot_of};
use crate::resp::{OwnedReply, Reply, Request, Requests};

/// The first in line looks this often by itself, in case a notice was lost.
const BACKSTOP: Duration = Duration::from_secs(1);
/// And this often where the server gives no notice of changes.
const POLL: Duration = Duration::from_millis(25);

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

        let reply = self.attempt(&attempt, slot).await;
        if !reply.view().is_nil() {
            return Some(reply);
        }
        let shared = self.worker.shared.clone();
        let keys: Vec<&[u8]> = spec
            .keys(request)
            .take(
                if spec.name.contains("move") || &*spec.name == "brpoplpush" {
                    1
                } else {
                    usize::MAX
                },
            )
            .collect();
        let place = shared
            .lines
            .join(&keys, Interest::of(request, spec, self.profile.db));
        let _blocked = self.mark_blocked();
        loop {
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
            if place.is_first() {
                let reply = self.attempt(&attempt, slot).await;
                // Redis leaves a blocked pop waiting when its key turns into another type.
                let still_waits = reply.view().error_code() == Some(b"WRONGTYPE")
                    && keys.len() == spec.keys(request).count()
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
                Ok(_) => self.refresh(),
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

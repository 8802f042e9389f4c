//! `WAIT` and `WAITAOF`.
//!
//! Redis waits for the writes of the connection that asks, and the client's went over a shared one.
//! So a borrowed connection first makes a write of its own, which comes later in the replication
//! stream than all of the client's.

use std::time::Instant;

use super::stay::Booking;
use super::timeout::Timeout;
use crate::backend::Profile;
use crate::command::{RESERVED_PREFIX, TimeoutArg};
use crate::proxy::server::Purpose;
use crate::proxy::session::Session;
use crate::proxy::wave::failure_reply;
use crate::resp::{OwnedReply, Reply, Request, Requests, key_slot};

impl Session {
    /// On a Cluster, the shards are waited for in turn, and the answer is the worst.
    pub async fn wait_for_replicas(&mut self, request: Request<'_>) -> Option<OwnedReply> {
        // Redis judges the client's rights, and the arguments, on a form that does not wait.
        let mut at_once: Vec<&[u8]> = request.args().collect();
        let last = at_once.len() - 1;
        for count in at_once[1..last]
            .iter_mut()
            .filter(|count| crate::resp::parse_int(count).is_some())
        {
            *count = b"0";
        }
        let permission = self.forward_args(&at_once).await;
        if permission.view().is_error() {
            return Some(permission);
        }

        let timeout = Timeout::starting(Instant::now(), request, TimeoutArg::LastMillis);
        let _blocked = self.mark_blocked();
        let mut worst: Option<OwnedReply> = None;
        for slot in self.view.shard_slots.clone() {
            let reply = self
                .wait_on_shard(
                    slot,
                    timeout.remaining(request, Instant::now()),
                    timeout.deadline,
                )
                .await;
            let counts =
                |reply: &OwnedReply| reply.view().int().or_else(|| reply.view().item(1)?.int());
            match reply {
                Some(reply) if counts(&reply).is_some() => {
                    worst = worst.into_iter().chain([reply]).min_by_key(counts)
                }
                failed => {
                    worst = failed;
                    break;
                }
            }
        }
        self.client.description().blocked = false;
        worst
    }

    async fn wait_on_shard(
        &mut self,
        slot: u16,
        wait: Requests,
        deadline: Option<Instant>,
    ) -> Option<OwnedReply> {
        let primary = match self.await_primary(Some(slot)).await {
            Ok(primary) => primary,
            Err(error) => return Some(error),
        };
        let mut requests = Requests::new();
        let mut profile = self.profile.clone();
        if self.has_written {
            // The client need not have the right to write this key; the proxy has.
            profile = Profile {
                protocol: profile.protocol,
                ..Profile::of(primary.login.clone())
            };
            let marker = self.marker_key(slot);
            [
                &["MULTI"][..],
                &["SET", &marker, ""],
                &["DEL", &marker],
                &["EXEC"],
            ]
            .iter()
            .for_each(|args| requests.push_args(args));
        }
        requests.push(wait.get(0));
        let connection =
            self.worker
                .pool
                .borrow(&primary, &profile, Purpose::Blocking, self.view.patience());
        let booking = Booking {
            slot: Some(slot),
            primary: &primary,
            deadline,
            changes_data: false,
        };
        let stay = self.stay(connection, requests, booking).await;
        match (&stay.outcome.failure, stay.interruption) {
            (Some(_), Some(interruption)) => self.interrupted(interruption),
            (Some(failure), None) => Some(failure_reply(failure, &primary, true)),
            (None, _) => {
                let replies = &stay.outcome.replies;
                replies
                    .iter()
                    .find(|reply| reply.is_error())
                    .or(replies.last())
                    .map(Reply::to_owned)
            }
        }
    }

    /// A key of Twinspan's own on the shard of `slot`.
    fn marker_key(&self, slot: u16) -> String {
        let deployment = &self.view.routes.write;
        let on_shard = |key: &String| {
            deployment.shard_index(key_slot(key.as_bytes())) == deployment.shard_index(slot)
        };
        (0..)
            .map(|number: u64| format!("{RESERVED_PREFIX}wait:{number}"))
            .find(on_shard)
            .expect("every slot has some key")
    }
}

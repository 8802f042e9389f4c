//! Commands that wait: blocking pops and reads, and `WAIT`.
//!
//! As a rule the command blocks in Redis, on a borrowed connection (`on_server`). Where the journal
//! must know the order of writes, Redis could serve a blocked pop at any moment between two others.
//! So there the client waits in the proxy instead, and tries again when its keys change (`in_proxy`).

mod in_proxy;
mod lines;
mod on_server;
mod stay;
mod timeout;
mod wait;

use std::future::poll_fn;

pub(super) use lines::Lines;
pub(super) use timeout::may_block;

use super::server::Unblock;
use super::session::Session;
use crate::command::{Access, Spec, TimeoutArg};
use crate::metrics::Held;
use crate::resp::{OwnedReply, Reply, Request, encode};

/// Why a client stops waiting before its time.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Interruption {
    /// It has gone, was killed, or the proxy is stopping.
    Leaving,
    Unblocked(Unblock),
}

impl Session {
    pub async fn block(
        &mut self,
        request: Request<'_>,
        spec: &Spec,
        at: TimeoutArg,
    ) -> Option<OwnedReply> {
        if !may_block(request, at) {
            return Some(self.forward(request).await);
        }
        let reply = if spec.access != Access::Write || !self.view.orders_writes() {
            self.block_on_server(request, spec, at).await
        } else if at == TimeoutArg::Unknown {
            Some(OwnedReply::error(&format!(
                "ERR the blocking command '{}' needs `capture: replication`",
                spec.name
            )))
        } else {
            self.block_in_proxy(request, spec, at).await
        };
        self.client.description().blocked = false;
        reply
    }

    /// Shows the client as blocked, in the metrics for as long as the result is held.
    fn mark_blocked(&mut self) -> Held {
        // An UNBLOCK that came too late for an earlier command must not end this one.
        self.client.post(|mail| mail.unblock = None);
        self.client.description().blocked = true;
        self.worker.shared.metrics.clients.block()
    }

    /// Keeps the client's socket going until `event` happens or the client stops waiting.
    async fn wait_for<T>(&mut self, event: impl Future<Output = T>) -> Result<T, Interruption> {
        let mut event = std::pin::pin!(event);
        loop {
            if self.closing || self.socket.at_end() || self.stopping {
                return Err(Interruption::Leaving);
            }
            tokio::select! {
                biased;
                happened = &mut event => return Ok(happened),
                () = poll_fn(|cx| self.poll_events(cx)) => self.enforce_limits().await,
            }
            if let Some(mail) = self.client.take_mail() {
                let unblock = mail.unblock;
                self.read_mail(mail).await;
                if let Some(how) = unblock {
                    return Err(Interruption::Unblocked(how));
                }
            }
        }
    }

    fn timed_out(&self) -> OwnedReply {
        Reply::new(encode::nil_array(self.profile.protocol)).to_owned()
    }

    /// What Redis answers when the wait is cut short. A client that leaves gets nothing more.
    fn interrupted(&mut self, interruption: Interruption) -> Option<OwnedReply> {
        match interruption {
            Interruption::Unblocked(Unblock::Timeout) => Some(self.timed_out()),
            Interruption::Unblocked(Unblock::Error) => Some(OwnedReply::error(
                "UNBLOCKED client unblocked via CLIENT UNBLOCK",
            )),
            Interruption::Leaving => {
                self.closing = true;
                None
            }
        }
    }
}

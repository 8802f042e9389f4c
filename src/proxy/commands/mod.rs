//! The commands that need more than a server to run on: they have state in the proxy, go to several
//! servers, or have replies that must be touched up.

mod broadcast;
mod client;
mod client_list;
mod cluster;
mod connection;
mod cursor;
mod info;
mod keyspace;
mod tracking;
mod transaction;
mod watch;

pub(super) use client::ReplyMode;
pub(super) use tracking::Tracking;
pub(super) use transaction::Transaction;
pub(super) use watch::Watch;

use super::session::{Session, refusal};
use crate::command::{Handling, Reach};
use crate::resp::{OwnedReply, Reply, Request};

impl Session {
    /// Runs any one command. `None` if it has no reply, or has written its own.
    pub async fn dispatch(&mut self, request: Request<'_>) -> Option<OwnedReply> {
        let view = self.view.clone();
        let spec = view.catalog.lookup(request);
        match spec.handling {
            Handling::Http => {
                tracing::warn!(client = %self.client.peer, "closing a client that speaks HTTP; a web page may be attacking Redis");
                self.socket.discard_output();
                self.closing = true;
                return None;
            }
            Handling::Quit => {
                self.closing = true;
                return Some(OwnedReply::ok());
            }
            Handling::Exec | Handling::Discard | Handling::Reset if !spec.fits(request) => {
                return Some(self.wrong_arity(spec));
            }
            Handling::Exec | Handling::Discard | Handling::Reset => {}
            _ if self.transaction.is_some() => {
                return self
                    .queue(&request.into())
                    .await
                    .last()
                    .map(Reply::to_owned);
            }
            _ => {}
        }
        if let Some(refusal) = refusal(request, spec, &view) {
            return Some(refusal.reply(spec));
        }
        if !spec.fits(request) {
            return Some(self.forward(request).await);
        }
        if let Some(reply) = self.answer_as_subscriber(request, spec) {
            return Some(reply);
        }
        Some(match spec.handling {
            Handling::Broadcast {
                reach: Reach::Shards,
                ..
            } if !view.is_cluster => self.forward(request).await,
            Handling::Broadcast { reach, merge } => self.broadcast(request, reach, merge).await,
            Handling::Blocking(at) => return self.block(request, spec, at).await,
            Handling::Wait => return self.wait_for_replicas(request).await,
            Handling::Scan | Handling::ScanKey => self.scan(request, spec).await,
            Handling::Keys => self.keys(request).await,
            Handling::RandomKey => self.random_key(request).await,
            Handling::Info => self.info(request).await,
            Handling::Cluster => self.cluster(request, spec).await,
            Handling::Auth => self.auth(request).await,
            Handling::Hello => self.hello(request).await,
            Handling::Select => self.select(request).await,
            Handling::Reset => {
                self.reset();
                OwnedReply::status("RESET")
            }
            Handling::Client(command) => return self.client_command(request, command).await,
            Handling::Multi => self.multi().await,
            Handling::Exec => self.exec().await,
            Handling::Discard => self.discard(),
            Handling::Watch => self.watch(request, spec).await,
            Handling::Unwatch => {
                self.unwatch();
                OwnedReply::ok()
            }
            Handling::Subscribe(kind) => return self.subscribe(kind, request).await,
            Handling::Unsubscribe(kind) => return self.unsubscribe(kind, request).await,
            Handling::Monitor => return self.monitor().await,
            Handling::Plain
            | Handling::PerSlot { .. }
            | Handling::Hijack
            | Handling::Http
            | Handling::Quit => self.forward(request).await,
        })
    }
}

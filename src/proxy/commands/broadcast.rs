//! Commands that concern every shard, or every node.

use crate::backend::Batch;
use crate::command::{Merge, Reach};
use crate::proxy::server::Purpose;
use crate::proxy::session::Session;
use crate::proxy::wave::{self, Wave};
use crate::resp::{OwnedReply, Replies, Reply, Request, Requests};

impl Session {
    pub(super) async fn broadcast(
        &mut self,
        request: Request<'_>,
        reach: Reach,
        merge: Merge,
    ) -> OwnedReply {
        let replies = match merge {
            Merge::AnySuccess => self.on_every_node_at_once(request).await,
            _ => self.on_every_shard(request).await,
        };
        // What the primary has refused does not go to replicas, whose rules may be laxer.
        if reach == Reach::Nodes
            && merge != Merge::AnySuccess
            && !replies.iter().any(Reply::is_error)
        {
            self.on_other_nodes(request).await;
        }
        let parts: Vec<_> = replies.iter().collect();
        let reply = OwnedReply::build(|out| wave::merge(out, merge, &parts, &[]));
        if request.is(0, "acl") && request.is(1, "deluser") && !reply.view().is_error() {
            self.kill_users(request.args().skip(2));
        }
        reply
    }

    /// One reply for each shard.
    pub(super) async fn on_every_shard(&mut self, request: Request<'_>) -> Replies {
        let view = self.view.clone();
        let spec = view.catalog.lookup(request);
        let mut wave = Wave::new(view.catalog.clone());
        for &slot in &view.shard_slots {
            wave.push(request, spec, Some(slot), view.place_for_whole_shard());
        }
        self.errand(&mut wave).await
    }

    /// For `SCRIPT KILL`, which on a shared connection would wait behind the script.
    async fn on_every_node_at_once(&mut self, request: Request<'_>) -> Replies {
        let view = self.view.clone();
        let mut replies = Replies::new();
        for node in view.primaries().chain(view.other_nodes()) {
            let connection = self.borrow(node, Purpose::Private);
            replies.push(
                self.call_own(&connection, request.into())
                    .await
                    .unwrap_or_else(|error| error)
                    .view(),
            );
        }
        if replies.is_empty() {
            self.on_every_shard(request).await
        } else {
            replies
        }
    }

    /// Repeats a command on the nodes that take no writes, as far as they accept it.
    pub(super) async fn on_other_nodes(&mut self, request: Request<'_>) {
        for node in self.view.clone().other_nodes() {
            let requests = Requests::from(request);
            let link = self.link(node, false, false, requests.bytes().len());
            self.send(&link, Batch::new(requests)).await;
        }
    }
}

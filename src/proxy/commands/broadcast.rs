//! Commands that concern every shard, or every node.

use crate::backend::Batch;
use crate::command::{Merge, Reach};
use crate::proxy::session::Session;
use crate::proxy::wave::{self, Wave};
use crate::resp::{OwnedReply, Replies, Request, Requests};

impl Session {
    pub(super) async fn broadcast(
        &mut self,
        request: Request<'_>,
        reach: Reach,
        merge: Merge,
    ) -> OwnedReply {
        let replies = self.on_every_shard(request).await;
        // What the primary has refused does not go to replicas, whose rules may be laxer.
        let accepted = replies
            .iter()
            .all(|reply| matches!(reply.error_code(), None | Some(b"NOTBUSY")));
        let others = if reach == Reach::Nodes && accepted {
            self.on_other_nodes(request).await
        } else {
            Replies::new()
        };
        let counted = others.iter().filter(|_| merge == Merge::AnySuccess);
        let parts: Vec<_> = replies.iter().chain(counted).collect();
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

    /// The replies of the nodes that take no writes, as far as they give any.
    pub(super) async fn on_other_nodes(&mut self, request: Request<'_>) -> Replies {
        let view = self.view.clone();
        let mut replies = Replies::new();
        let others = view
            .nodes()
            .into_iter()
            .filter(|node| node.is_up() && !view.primaries().any(|primary| primary == *node));
        for node in others {
            let requests = Requests::from(request);
            let link = self.link(node, false, false, &requests);
            self.send(&link, Batch::new(requests), false)
                .await
                .replies
                .iter()
                .for_each(|reply| replies.push(reply));
        }
        replies
    }
}

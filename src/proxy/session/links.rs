//! Which connection carries a client's commands to a server.

use std::sync::Arc;

use futures_util::future::join_all;

use super::Session;
use crate::backend::{Batch, Outcome, Pipeline, Profile};
use crate::proxy::server::{Private, Purpose};
use crate::proxy::wave::{Retry, failure_reply, unavailable_reply};
use crate::replicate::capture::Context;
use crate::resp::{OwnedReply, Protocol, Reply, Requests};
use crate::topology::Node;

/// The smallest `proto-max-bulk-len` that a server can have.
const BULKY: usize = 1 << 20;

pub struct Link {
    pub node: Arc<Node>,
    pub pipeline: Pipeline,
    /// Whether what is sent must go through capture.
    pub changes_data: bool,
}

/// Saves looking in the pool for each wave.
pub(super) struct CachedLink {
    key: (u32, Purpose),
    pipeline: Pipeline,
}

impl Session {
    /// The connection to `node` for a batch of this many bytes.
    pub fn link(&mut self, node: &Arc<Node>, writes: bool, pinned: bool, bytes: usize) -> Link {
        let own = match &self.tracking {
            _ if pinned => self.pinned.as_ref(),
            Some(tracking) => tracking.connection_to(node),
            None => None,
        };
        let pipeline = match own {
            Some(own) => own.pipeline.clone(),
            None if bytes > BULKY => self.shared_pipeline(node, Purpose::Bulky),
            None => self.shared_pipeline(
                node,
                if writes {
                    Purpose::Write
                } else {
                    Purpose::Read
                },
            ),
        };
        Link {
            node: node.clone(),
            pipeline,
            changes_data: false,
        }
    }

    fn shared_pipeline(&mut self, node: &Arc<Node>, purpose: Purpose) -> Pipeline {
        let key = (node.id, purpose);
        if let Some(cached) = self
            .links
            .iter()
            .find(|cached| cached.key == key && !cached.pipeline.is_closed())
        {
            return cached.pipeline.clone();
        }
        let ordered = purpose != Purpose::Read && self.view.orders_writes();
        let pool = if ordered {
            &self.worker.shared.ordered_pool
        } else {
            &self.worker.pool
        };
        let readonly = node.is_cluster && !self.view.is_primary(node);
        let pipeline = pool.shared(
            node,
            Profile {
                readonly,
                ..self.profile.clone()
            },
            purpose,
            self.view.patience(),
        );
        self.links.retain(|cached| cached.key != key);
        self.links.push(CachedLink {
            key,
            pipeline: pipeline.clone(),
        });
        pipeline
    }

    pub async fn send(&self, link: &Link, batch: Batch) -> Outcome {
        let context = Context {
            node: &link.node,
            profile: &self.profile,
            routes: &self.view.routes,
        };
        self.worker
            .shared
            .send(&link.pipeline, batch, link.changes_data.then_some(context))
            .await
    }

    /// Reads no more from a reader that does not accept this client's login.
    pub fn avoid(&mut self, node: &Node) {
        if !self.refused_by.contains(&node.id) {
            self.refused_by.push(node.id);
        }
    }

    pub fn borrow(&self, node: &Arc<Node>, purpose: Purpose) -> Private {
        self.worker
            .pool
            .borrow(node, &self.profile, purpose, self.view.patience())
    }

    /// Gives a borrowed connection back once `cleanup` has taken the client's state off it.
    pub fn give_back_after(&self, private: Private, cleanup: &'static str) {
        let worker = self.worker.clone();
        let cleaned = private
            .pipeline
            .submit(Batch::new(Requests::of(&[cleanup])));
        tokio::spawn(async move {
            if cleaned.await.replies.last().is_some_and(Reply::is_ok) {
                worker.pool.give_back(private);
            }
        });
    }

    /// Runs `requests` on a connection of the client's own, and returns the last reply.
    pub async fn call_own(
        &mut self,
        private: &Private,
        requests: Requests,
    ) -> Result<OwnedReply, OwnedReply> {
        let outcome = private.pipeline.submit(Batch::new(requests)).await;
        match &outcome.failure {
            Some(failure) => {
                self.after_failure(failure, &private.node, true);
                Err(failure_reply(failure, &private.node, true))
            }
            None => Ok(outcome
                .replies
                .last()
                .map_or_else(OwnedReply::ok, Reply::to_owned)),
        }
    }

    /// The primary of `slot`, waited for if one is expected.
    pub async fn await_primary(&mut self, slot: Option<u16>) -> Result<Arc<Node>, OwnedReply> {
        let mut retry = Retry::default();
        loop {
            self.refresh();
            match self.view.primary(slot) {
                Ok(primary) => return Ok(primary.clone()),
                Err(missing) if missing.wait && self.pause(&mut retry).await => {}
                Err(missing) => return Err(unavailable_reply(missing)),
            }
        }
    }

    /// Changes user, protocol or database, also on the connections that hold the client's state.
    pub async fn set_profile(&mut self, profile: Profile) {
        if profile == self.profile {
            return;
        }
        let tracked = self
            .tracking
            .iter_mut()
            .flat_map(|tracking| tracking.connections_mut());
        for private in self.pinned.iter_mut().chain(tracked) {
            realign(private, &profile).await;
        }
        self.links.clear();
        self.refused_by.clear();
        self.profile = profile;
        self.open_links().await;
    }

    /// Opens the shared connections that this client will need while its login is known to work.
    /// They outlive a change of password, as its own connection to Redis would.
    pub(super) async fn open_links(&mut self) {
        self.describe();
        self.worker.sweep_if_crowded();
        let view = self.view.clone();
        let wanted = view
            .primaries()
            .flat_map(|primary| [(primary, Purpose::Read), (primary, Purpose::Write)]);
        let opened = wanted.map(|(primary, purpose)| {
            self.shared_pipeline(primary, purpose)
                .submit(Batch::new(Requests::new()))
        });
        let opened = join_all(opened);
        if self.profile.login.is_some() {
            let _too_slow = tokio::time::timeout(view.settings.timeouts.connect, opened).await;
        }
    }

    pub fn forget_links(&mut self) {
        self.links.clear();
    }
}

/// A connection that cannot follow is closed, so that nothing runs there as the wrong user.
async fn realign(private: &mut Private, profile: &Profile) {
    let mut requests = Requests::new();
    if private.profile.login != profile.login {
        profile.authenticate(&mut requests);
    }
    if private.profile.protocol != profile.protocol {
        requests.push_args(&[
            "HELLO",
            if profile.protocol == Protocol::Resp3 {
                "3"
            } else {
                "2"
            },
        ]);
    }
    if private.profile.db != profile.db {
        requests.push_args(&["SELECT", &profile.db.to_string()]);
    }
    let outcome = private.pipeline.submit(Batch::new(requests)).await;
    if !outcome.is_clean() {
        private
            .pipeline
            .abort("it could not follow the client's change of state");
        private.pipeline.closed().await;
    }
    private.profile = profile.clone();
}

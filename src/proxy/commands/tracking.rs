//! `CLIENT TRACKING`: a client that tracks gets a connection of its own to each primary, and runs
//! everything there. Redis then knows what it has read, and the invalidations are passed on.

use std::sync::Arc;
use std::time::Duration;

use super::client::SYNTAX_ERROR;
use crate::backend::{Profile, PushSink};
use crate::proxy::server::{Client, Private, Purpose};
use crate::proxy::session::Session;
use crate::resp::{OwnedReply, Protocol, Replies, Reply, Request, Requests, encode};
use crate::topology::Node;

const INVALIDATE_EVERYTHING: &[u8] = b">2\r\n$10\r\ninvalidate\r\n_\r\n";
const RECONNECT_PAUSE: Duration = Duration::from_millis(50);

#[derive(Default)]
pub struct Tracking {
    /// The client that gets the invalidations, if not this one.
    pub redirect: Option<u64>,
    /// Each `CLIENT TRACKING ON` so far, less its `REDIRECT`. A later one may add prefixes.
    commands: Vec<Vec<Vec<u8>>>,
    trackers: Vec<Tracker>,
}

struct Tracker {
    connection: Private,
    /// With `REDIRECT`, the RESP3 connection that Redis is told to redirect to.
    listener: Option<Private>,
}

impl Tracker {
    fn is_open(&self) -> bool {
        !self.connection.pipeline.is_closed()
            && self
                .listener
                .as_ref()
                .is_none_or(|listener| !listener.pipeline.is_closed())
    }
}

impl Tracking {
    pub fn connection_to(&self, node: &Node) -> Option<&Private> {
        self.trackers
            .iter()
            .map(|tracker| &tracker.connection)
            .find(|connection| *connection.node == *node)
    }

    pub fn connections_mut(&mut self) -> impl Iterator<Item = &mut Private> {
        self.trackers
            .iter_mut()
            .map(|tracker| &mut tracker.connection)
    }
}

/// Wakes a client when the connection that owns this has ended.
struct WakeOnDrop(Arc<Client>);

impl Drop for WakeOnDrop {
    fn drop(&mut self) {
        self.0.post(|_| {});
    }
}

impl Session {
    pub(super) async fn client_tracking(&mut self, request: Request<'_>) -> OwnedReply {
        if request.is(2, "off") {
            self.tracking = None;
            return self.forward_args(&["CLIENT", "TRACKING", "OFF"]).await;
        }
        let (command, redirect) = match self.without_redirect(request) {
            Ok(parsed) => parsed,
            Err(error) => return OwnedReply::error(error),
        };
        if let Err(error) = self.await_primary(None).await {
            return error;
        }
        // Starting afresh, and keeping the old connections on an error, leaves nothing half done.
        let mut tracking = Tracking {
            redirect,
            ..Tracking::default()
        };
        tracking.commands = self
            .tracking
            .as_ref()
            .map(|old| old.commands.clone())
            .unwrap_or_default();
        if !tracking.commands.contains(&command) {
            tracking.commands.push(command);
        } else if self
            .tracking
            .as_ref()
            .is_some_and(|old| old.redirect == redirect)
        {
            return OwnedReply::ok();
        }
        for node in self.view.clone().primaries() {
            match self.open_tracker(node, &tracking).await {
                (tracker, Ok(())) => tracking.trackers.push(tracker),
                (_, Err(error)) => return error,
            }
        }
        if self.tracking.replace(Box::new(tracking)).is_some()
            && !request.args().any(|arg| arg.eq_ignore_ascii_case(b"bcast"))
        {
            self.invalidate_everything();
        }
        OwnedReply::ok()
    }

    fn without_redirect(
        &self,
        request: Request<'_>,
    ) -> Result<(Vec<Vec<u8>>, Option<u64>), &'static str> {
        let mut command: Vec<Vec<u8>> = request.args().take(3).map(Vec::from).collect();
        let (mut at, mut redirect) = (3, None);
        while at < request.len() {
            let width = if request.is(at, "prefix") || request.is(at, "redirect") {
                2
            } else {
                1
            };
            if !request.is(at, "redirect") {
                command.extend(request.args().skip(at).take(width).map(Vec::from));
            } else if redirect.is_some() {
                return Err("ERR A client can only redirect to a single other client");
            } else {
                request.get(at + 1).ok_or(SYNTAX_ERROR)?;
                let id = request
                    .int(at + 1)
                    .ok_or("ERR value is not an integer or out of range")?;
                let target = self.worker.shared.clients.get(id as u64);
                redirect = Some(
                    target
                        .ok_or("ERR The client ID you want redirect to does not exist")?
                        .id,
                );
            }
            at += width;
        }
        Ok((command, redirect))
    }

    /// A tracker that could not be set up is closed, so that nothing runs on it untracked.
    async fn open_tracker(
        &mut self,
        node: &Arc<Node>,
        tracking: &Tracking,
    ) -> (Tracker, Result<(), OwnedReply>) {
        let open = |profile: &Profile| {
            Private::open(
                node,
                profile,
                Purpose::Private,
                self.view.patience(),
                Some(self.invalidation_sink(tracking.redirect)),
            )
        };
        let listener = tracking.redirect.map(|_| {
            open(&Profile {
                protocol: Protocol::Resp3,
                ..self.profile.clone()
            })
        });
        let tracker = Tracker {
            connection: open(&self.profile),
            listener,
        };
        let redirect = match &tracker.listener {
            Some(listener) => vec![
                b"REDIRECT".to_vec(),
                listener
                    .pipeline
                    .server_side_id()
                    .await
                    .unwrap_or(0)
                    .to_string()
                    .into_bytes(),
            ],
            None => Vec::new(),
        };
        for command in &tracking.commands {
            let reply = self
                .call_own(
                    &tracker.connection,
                    Requests::of(&[command.as_slice(), &redirect].concat()),
                )
                .await
                .unwrap_or_else(|error| error);
            if !reply.view().is_ok() {
                tracker
                    .connection
                    .pipeline
                    .abort("tracking could not be turned on");
                tracker.connection.pipeline.closed().await;
                return (tracker, Err(reply));
            }
        }
        (tracker, Ok(()))
    }

    fn invalidation_sink(&self, redirect: Option<u64>) -> PushSink {
        let owner = WakeOnDrop(self.client.clone());
        let target = redirect
            .and_then(|id| self.worker.shared.clients.get(id))
            .as_ref()
            .map(Arc::downgrade);
        let limit = self.view.settings.limits.max_pubsub_output_buffer;
        Box::new(move |push| match &target {
            None if redirect.is_none() => owner.0.post_invalidation(push, limit),
            _ => target
                .iter()
                .filter_map(|target| target.upgrade())
                .for_each(|target| target.post_invalidation(push, limit)),
        })
    }

    /// Replaces trackers that ended or whose node is primary no more. What they knew is lost, and
    /// so is what was read in between, so the client is told to forget everything.
    pub async fn keep_tracking(&mut self) {
        let view = self.view.clone();
        let Some(mut tracking) = self.tracking.take() else {
            return;
        };
        let before = tracking.trackers.len();
        let is_current = |node: &Arc<Node>| {
            view.routes.write.shards.iter().any(|shard| {
                shard.primary.as_ref().map_or_else(
                    |_| node.is_up() && shard.nodes.contains(node),
                    |primary| primary == node,
                )
            })
        };
        tracking
            .trackers
            .retain(|tracker| tracker.is_open() && is_current(&tracker.connection.node));
        let mut changed = tracking.trackers.len() < before;
        for node in view.primaries() {
            if tracking.connection_to(node).is_none() {
                let (tracker, result) = self.open_tracker(node, &tracking).await;
                tracking.trackers.push(tracker);
                changed = true;
                if result.is_err() {
                    tokio::time::sleep(RECONNECT_PAUSE).await;
                }
            }
        }
        self.tracking = Some(tracking);
        if changed {
            self.invalidate_everything();
        }
    }

    pub(super) fn invalidate_everything(&self) {
        if let Some(tracking) = &self.tracking {
            self.invalidation_sink(tracking.redirect)(Reply::new(INVALIDATE_EVERYTHING));
        }
    }

    /// Writes out RESP3 invalidations in the form that this client's protocol has for them.
    pub fn deliver_invalidations(&mut self, pushes: &[u8]) {
        if self.profile.protocol == Protocol::Resp3 {
            return self.socket.output().extend_from_slice(pushes);
        }
        let listens = self.subscriptions.restricts(Protocol::Resp2);
        for keys in Replies::parse(pushes)
            .unwrap_or_default()
            .iter()
            .filter_map(|push| push.item(1))
            .filter(|_| listens)
        {
            let out = self.socket.output();
            encode::array(out, 3);
            encode::bulk(out, b"message");
            encode::bulk(out, b"__redis__:invalidate");
            out.extend_from_slice(if keys.is_nil() {
                encode::nil(Protocol::Resp2)
            } else {
                keys.frame()
            });
        }
    }

    pub(super) async fn client_caching(&mut self, request: Request<'_>) -> OwnedReply {
        // The next command's shard is not known yet, and on the others the switch would stay set.
        // Tracking a key too many is harmless; one too few is not.
        if self.tracking.is_some() && self.view.shard_slots.len() > 1 && request.is(2, "no") {
            return OwnedReply::ok();
        }
        self.on_every_shard(request)
            .await
            .last()
            .map_or_else(OwnedReply::ok, Reply::to_owned)
    }

    /// `GETREDIR` and `TRACKINGINFO`, with the id that the client knows.
    pub(super) async fn tracking_state(&mut self, request: Request<'_>) -> OwnedReply {
        let reply = self.forward(request).await;
        let Some(id) = self
            .tracking
            .as_ref()
            .and_then(|tracking| tracking.redirect)
        else {
            return reply;
        };
        match reply.view() {
            error if error.is_error() => reply,
            state if state.is_aggregate() => OwnedReply::with_fields(
                state,
                self.profile.protocol,
                &[("redirect", OwnedReply::int(id as i64))],
            ),
            _ => OwnedReply::int(id as i64),
        }
    }
}

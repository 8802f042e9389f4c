//! Subscriptions and `MONITOR`: messages that come unasked.
//!
//! The session remembers what its client wants, and has one [`Feed`] to each server that supplies
//! some of it. When a feed ends or the primary changes, the feeds are made to match again.

mod feed;
mod messages;
mod placement;

use std::collections::BTreeSet;
use std::sync::Arc;

use self::feed::Feed;
use self::placement::{Topic, suppliers};
use super::session::Session;
use super::wave::{Retry, Setback, unavailable_reply};
use crate::command::{Channels, Handling, Spec};
use crate::resp::{OwnedReply, Protocol, Request, encode};
use crate::topology::Node;

const KINDS: [Channels; 3] = [Channels::Plain, Channels::Pattern, Channels::Shard];

#[derive(Default)]
pub struct Subscriptions {
    /// In the order of [`KINDS`].
    wanted: [BTreeSet<Vec<u8>>; 3],
    monitors: bool,
    feeds: Vec<Feed>,
    /// Messages that came while a feed's confirmation was awaited.
    early: Vec<OwnedReply>,
    /// The version of the routes that the feeds match, if any.
    matched: Option<u64>,
}

impl Subscriptions {
    pub fn counts(&self) -> [usize; 3] {
        self.wanted.each_ref().map(BTreeSet::len)
    }

    pub fn monitors(&self) -> bool {
        self.monitors
    }

    fn is_subscribed(&self) -> bool {
        self.wanted.iter().any(|names| !names.is_empty())
    }

    #[inline]
    pub fn is_active(&self) -> bool {
        self.monitors || self.is_subscribed()
    }

    /// Whether only pub/sub commands are allowed, as they are for a subscriber in RESP2.
    #[inline]
    pub fn restricts(&self, protocol: Protocol) -> bool {
        protocol == Protocol::Resp2 && self.is_subscribed()
    }

    pub fn needs_repair(&self) -> bool {
        self.matched.is_none() && self.is_active()
    }

    /// The number in a confirmation. Sharded channels are counted apart.
    fn count(&self, kind: Channels) -> usize {
        let [plain, pattern, shard] = self.counts();
        if kind == Channels::Shard {
            shard
        } else {
            plain + pattern
        }
    }

    fn topics(&self) -> impl Iterator<Item = Topic> {
        let channels = KINDS
            .into_iter()
            .zip(&self.wanted)
            .flat_map(|(kind, names)| {
                names
                    .iter()
                    .map(move |name| Topic::Channel(kind, name.clone()))
            });
        channels.chain(self.monitors.then_some(Topic::Monitor))
    }
}

impl Session {
    pub async fn subscribe(&mut self, kind: Channels, request: Request<'_>) -> Option<OwnedReply> {
        let topics: Vec<Topic> = request
            .args()
            .skip(1)
            .map(|name| Topic::Channel(kind, name.into()))
            .collect();
        if let Err(error) = self.start_topics(&topics).await {
            return Some(error);
        }
        for name in request.args().skip(1) {
            self.subscriptions.wanted[kind as usize].insert(name.into());
            self.confirm(kind, "subscribe", Some(name));
        }
        self.deliver_early_messages();
        None
    }

    pub async fn monitor(&mut self) -> Option<OwnedReply> {
        if self.subscriptions.monitors {
            return None;
        }
        let started = self.start_topics(&[Topic::Monitor]).await;
        self.subscriptions.monitors = started.is_ok();
        Some(started.err().unwrap_or_else(OwnedReply::ok))
    }

    pub async fn unsubscribe(
        &mut self,
        kind: Channels,
        request: Request<'_>,
    ) -> Option<OwnedReply> {
        let names: Vec<Vec<u8>> = match request.len() {
            1 => self.subscriptions.wanted[kind as usize]
                .iter()
                .cloned()
                .collect(),
            _ => request.args().skip(1).map(Vec::from).collect(),
        };
        let topics: BTreeSet<Topic> = names
            .iter()
            .map(|name| Topic::Channel(kind, name.clone()))
            .collect();
        self.stop_topics(|_, topic| topics.contains(topic)).await;
        self.deliver_early_messages();
        for name in &names {
            self.subscriptions.wanted[kind as usize].remove(name);
            self.confirm(kind, "unsubscribe", Some(name));
        }
        if names.is_empty() {
            self.confirm(kind, "unsubscribe", None);
        }
        None
    }

    fn confirm(&mut self, kind: Channels, verb: &str, name: Option<&[u8]>) {
        let (protocol, count) = (self.profile.protocol, self.subscriptions.count(kind));
        let out = self.socket.output();
        encode::push(out, protocol, 3);
        encode::bulk(out, feed::command_name(kind, verb).as_bytes());
        match name {
            Some(name) => encode::bulk(out, name),
            None => out.extend_from_slice(encode::nil(protocol)),
        }
        encode::int(out, count as i64);
    }

    /// The reply to a command that a RESP2 subscriber may not run, or that answers it differently.
    pub fn answer_as_subscriber(&self, request: Request<'_>, spec: &Spec) -> Option<OwnedReply> {
        let allowed = matches!(
            spec.handling,
            Handling::Subscribe(_) | Handling::Unsubscribe(_) | Handling::Reset
        );
        if allowed || !spec.is_known() || !self.subscriptions.restricts(self.profile.protocol) {
            return None;
        }
        match &*spec.name {
            "ping" if request.len() > 2 => None,
            "ping" => Some(OwnedReply::build(|out| {
                encode::command(out, &[b"pong", request.arg(1)])
            })),
            name => Some(OwnedReply::error(&format!(
                "ERR Can't execute '{name}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context"
            ))),
        }
    }

    /// Starts all of `topics`, waiting out a failover, or none of them.
    async fn start_topics(&mut self, topics: &[Topic]) -> Result<(), OwnedReply> {
        let mut retry = Retry::default();
        loop {
            self.refresh();
            let (error, worth_waiting) = match self.try_start(topics).await {
                Ok(()) => return Ok(()),
                Err(failure) => failure,
            };
            if !worth_waiting || !self.pause(&mut retry).await {
                let wanted: BTreeSet<Topic> = self.subscriptions.topics().collect();
                self.stop_topics(|_, topic| !wanted.contains(topic)).await;
                self.deliver_early_messages();
                return Err(error);
            }
        }
    }

    /// Has each topic's suppliers supply it. An error comes with whether it may pass.
    async fn try_start(&mut self, topics: &[Topic]) -> Result<(), (OwnedReply, bool)> {
        let view = self.view.clone();
        let mut by_node: Vec<(&Arc<Node>, Vec<&Topic>)> = Vec::new();
        for topic in topics {
            for node in suppliers(&view, topic)
                .map_err(|missing| (unavailable_reply(missing), missing.wait))?
            {
                match by_node.iter_mut().find(|(known, _)| *known == node) {
                    Some((_, topics)) => topics.push(topic),
                    None => by_node.push((node, vec![topic])),
                }
            }
        }
        for (node, topics) in by_node {
            let Subscriptions { feeds, early, .. } = &mut self.subscriptions;
            let Err(error) =
                feed::start(feeds, node, &self.profile, view.patience(), &topics, early).await
            else {
                continue;
            };
            return Err(match error {
                crate::backend::Error::Refused(reply) => {
                    self.note_refusal(reply.view());
                    let setback = Setback::of_reply(reply.view());
                    let passing = setback.map(|setback| self.follow(setback, node)).is_some();
                    (reply, passing)
                }
                error => {
                    self.subscriptions.matched = None;
                    self.worker.shared.topology.suspect(node);
                    (
                        OwnedReply::error(&format!("MASTERDOWN cannot reach {node}: {error}")),
                        true,
                    )
                }
            });
        }
        Ok(())
    }

    async fn stop_topics(&mut self, unwanted: impl Fn(&Arc<Node>, &Topic) -> bool) {
        let Subscriptions {
            feeds,
            early,
            matched,
            ..
        } = &mut self.subscriptions;
        for mut feed in std::mem::take(feeds) {
            match feed.stop(&unwanted, early).await {
                Ok(()) => feeds.extend(feed.is_in_use().then_some(feed)),
                Err(_lost) => *matched = None,
            }
        }
    }

    /// Makes the feeds match what the client wants and where that is now.
    pub async fn keep_subscriptions(&mut self) {
        let view = self.view.clone();
        if !self.subscriptions.is_active()
            || self.subscriptions.matched == Some(view.routes.version)
        {
            return;
        }
        self.subscriptions.matched = Some(view.routes.version);
        // While a topic has no supplier, the feed that it has is better than none.
        let has_moved = |node: &Arc<Node>, topic: &Topic| {
            suppliers(&view, topic).is_ok_and(|nodes| !nodes.contains(&node))
        };
        self.subscriptions
            .feeds
            .retain(|feed| !feed.is_stale(has_moved));
        self.stop_topics(has_moved).await;

        let (ready, unready): (Vec<Topic>, Vec<Topic>) = self
            .subscriptions
            .topics()
            .partition(|topic| suppliers(&view, topic).is_ok());
        let result = self.try_start(&ready).await;
        // Redis too disconnects a subscriber that has lost the right to its channel.
        self.closing |= matches!(result, Err((_, false)));
        if result.is_err() || !unready.is_empty() {
            self.subscriptions.matched = None;
            self.reschedule_chores();
        }
        self.deliver_early_messages();
    }
}

//! One client's connection to one server for messages. It is RESP2, whatever the client speaks.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::Topic;
use crate::backend::{Connection, Credentials, Error, Patience, Profile, Receiver, Sender};
use crate::command::Channels;
use crate::resp::{OwnedReply, Reply, Requests, key_slot};
use crate::topology::Node;

pub(super) struct Feed {
    pub node: Arc<Node>,
    pub topics: BTreeSet<Topic>,
    /// A connection that monitors cannot subscribe, and cannot stop.
    pub monitors: bool,
    pub receiver: Receiver,
    sender: Sender,
    login: Option<Credentials>,
}

pub(super) fn command_name(kind: Channels, verb: &str) -> String {
    match kind {
        Channels::Plain => verb.to_owned(),
        Channels::Pattern => format!("p{verb}"),
        Channels::Shard => format!("s{verb}"),
    }
}

/// Makes `node` supply `topics`, on a feed of `feeds` or a new one.
pub(super) async fn start(
    feeds: &mut Vec<Feed>,
    node: &Arc<Node>,
    profile: &Profile,
    patience: Patience,
    topics: &[&Topic],
    early: &mut Vec<OwnedReply>,
) -> Result<(), Error> {
    for group in topics.chunk_by(|one, other| same_command(one, other, node.is_cluster)) {
        let monitors = *group[0] == Topic::Monitor;
        let is_supplied = |topic: &Topic| {
            feeds
                .iter()
                .any(|feed| feed.node == *node && feed.topics.contains(topic))
        };
        let new: Vec<&Topic> = group
            .iter()
            .copied()
            .filter(|topic| !is_supplied(topic))
            .collect();
        if new.is_empty() {
            continue;
        }
        let mut feed = match feeds.iter().position(|feed| {
            feed.node == *node && feed.monitors == monitors && feed.login == profile.login
        }) {
            Some(index) => feeds.swap_remove(index),
            None => {
                let profile = Profile {
                    login: profile.login.clone(),
                    ..Profile::default()
                };
                let (sender, receiver) = Connection::open(&node.endpoint, &profile, patience)
                    .await?
                    .split();
                Feed {
                    node: node.clone(),
                    topics: BTreeSet::new(),
                    monitors,
                    receiver,
                    sender,
                    login: profile.login,
                }
            }
        };

        let result = feed.run("subscribe", &new, early).await;
        if result.is_ok() {
            feed.topics.extend(new.into_iter().cloned());
        }
        if matches!(result, Ok(()) | Err(Error::Refused(_))) && feed.is_in_use() {
            feeds.push(feed);
        }
        result?;
    }
    Ok(())
}

fn same_command(one: &Topic, other: &Topic, is_cluster: bool) -> bool {
    match (one, other) {
        (Topic::Channel(Channels::Shard, one), Topic::Channel(Channels::Shard, other)) => {
            !is_cluster || key_slot(one) == key_slot(other)
        }
        (Topic::Channel(one, _), Topic::Channel(other, _)) => one == other,
        _ => false,
    }
}

impl Feed {
    pub fn is_in_use(&self) -> bool {
        !self.topics.is_empty()
    }

    /// Whether to drop it without a word: it has nothing left to supply, or might not answer.
    pub fn is_stale(&self, has_moved: impl Fn(&Arc<Node>, &Topic) -> bool) -> bool {
        let mut moved = self.topics.iter().map(|topic| has_moved(&self.node, topic));
        if self.node.is_up() {
            moved.all(|moved| moved)
        } else {
            moved.any(|moved| moved)
        }
    }

    pub async fn stop(
        &mut self,
        unwanted: impl Fn(&Arc<Node>, &Topic) -> bool,
        early: &mut Vec<OwnedReply>,
    ) -> Result<(), Error> {
        let stopped: Vec<Topic> = self
            .topics
            .extract_if(.., |topic| unwanted(&self.node, topic))
            .collect();
        let channels: Vec<&Topic> = stopped
            .iter()
            .filter(|topic| **topic != Topic::Monitor)
            .collect();
        let is_cluster = self.node.is_cluster;
        for group in channels.chunk_by(|one, other| same_command(one, other, is_cluster)) {
            self.run("unsubscribe", group, early).await?;
        }
        Ok(())
    }

    /// Sends one command for `topics` and awaits its confirmations. Messages in between go to `early`.
    async fn run(
        &mut self,
        verb: &str,
        topics: &[&Topic],
        early: &mut Vec<OwnedReply>,
    ) -> Result<(), Error> {
        let command = match topics.first() {
            None => return Ok(()),
            Some(Topic::Monitor) => "monitor".to_owned(),
            Some(Topic::Channel(kind, _)) => command_name(*kind, verb),
        };
        let names = topics.iter().filter_map(|topic| match topic {
            Topic::Channel(_, name) => Some(name.as_slice()),
            Topic::Monitor => None,
        });
        let args: Vec<&[u8]> = [command.as_bytes()].into_iter().chain(names).collect();
        self.sender.send(Requests::of(&args).bytes()).await?;

        let mut awaited = topics.len();
        while awaited > 0 {
            let frame = self.receiver.receive().await?;
            if frame.is_error() {
                return Err(Error::Refused(frame.to_owned()));
            } else if frame.is_ok() || frame.item(0).and_then(Reply::text) == Some(&command) {
                awaited -= 1;
            } else {
                early.push(frame.to_owned());
            }
        }
        Ok(())
    }
}

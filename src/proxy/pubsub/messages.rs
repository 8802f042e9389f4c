//! Passes what the feeds bring on to the client.

use std::task::{Context, Poll};

use super::Topic;
use crate::command::{Access, Channels, RESERVED_PREFIX, is_reserved};
use crate::proxy::server::View;
use crate::proxy::session::Session;
use crate::resp::{Protocol, Reply};

impl Session {
    /// Ready if a message was added to the output, or a feed has ended.
    pub fn poll_messages(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let (view, protocol, out) = (&self.view, self.profile.protocol, self.socket.output());
        let (mut progress, mut lost) = (Poll::Pending, false);
        self.subscriptions.feeds.retain_mut(|feed| {
            let Poll::Ready(mut result) = feed.receiver.poll_frame(cx) else {
                return true;
            };
            progress = Poll::Ready(());
            let only_reads = feed.monitors && !view.is_primary(&feed.node);
            while result.is_ok() {
                match feed.receiver.buffered() {
                    Ok(None) => break,
                    Ok(Some(line)) if feed.monitors => {
                        if is_a_clients_command(line, only_reads, view) {
                            out.extend_from_slice(line.frame());
                        }
                    }
                    Ok(Some(frame)) => match moved_channel(frame) {
                        Some(topic) => lost |= feed.topics.remove(&topic),
                        None => deliver(out, protocol, frame),
                    },
                    Err(error) => result = Err(error),
                }
            }
            lost |= result.is_err();
            result.is_ok()
        });
        if lost {
            self.subscriptions.matched = None;
            self.reschedule_chores();
        }
        progress
    }

    pub(super) fn deliver_early_messages(&mut self) {
        for frame in std::mem::take(&mut self.subscriptions.early) {
            if let Some(topic) = moved_channel(frame.view()) {
                self.subscriptions
                    .feeds
                    .iter_mut()
                    .for_each(|feed| drop(feed.topics.take(&topic)));
                self.subscriptions.matched = None;
            }
            deliver(self.socket.output(), self.profile.protocol, frame.view());
        }
    }
}

/// A server drops a sharded channel by itself when its slot leaves.
fn moved_channel(frame: Reply<'_>) -> Option<Topic> {
    let mut items = frame.items().map(Reply::bytes);
    (items.next()?? == b"sunsubscribe")
        .then(|| Some(Topic::Channel(Channels::Shard, items.next()??.into())))?
}

fn deliver(out: &mut Vec<u8>, protocol: Protocol, frame: Reply<'_>) {
    let mut items = frame.items().filter_map(Reply::bytes);
    let channel = match items.next() {
        Some(b"message" | b"smessage") => items.next(),
        Some(b"pmessage") => items.nth(1),
        _ => None,
    };
    if channel.is_some_and(|channel| !is_about_own_keys(channel, || items.next())) {
        out.push(if protocol == Protocol::Resp3 {
            b'>'
        } else {
            b'*'
        });
        out.extend_from_slice(&frame.frame()[1..]);
    }
}

fn is_about_own_keys<'a>(channel: &[u8], payload: impl FnOnce() -> Option<&'a [u8]>) -> bool {
    if channel.starts_with(b"__keyspace@") {
        channel
            .splitn(2, |&byte| byte == b':')
            .nth(1)
            .is_some_and(is_reserved)
    } else {
        is_reserved(channel)
            || (channel.starts_with(b"__keyevent@") && payload().is_some_and(is_reserved))
    }
}

/// Leaves out Twinspan's own traffic, and on a reader the writes that the primary has shown already.
fn is_a_clients_command(line: Reply<'_>, only_reads: bool, view: &View) -> bool {
    let text = String::from_utf8_lossy(line.bytes().unwrap_or_default());
    let Some((_, command)) = text.split_once("] \"") else {
        return false;
    };
    let name = command.split('"').next().unwrap_or_default();
    let is_own = command.contains(RESERVED_PREFIX) || command.starts_with("INFO\" \"replication\"");
    !is_own && (!only_reads || view.catalog.named(name.as_bytes()).access == Access::Read)
}

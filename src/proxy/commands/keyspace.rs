//! Listing keys: `SCAN` and its kin, `KEYS` and `RANDOMKEY`, with Twinspan's own keys left out.

use std::sync::Arc;

use super::cursor::{cursor_position, parse_cursor, tagged, untagged};
use crate::command::{Handling, Spec, is_reserved};
use crate::proxy::server::View;
use crate::proxy::session::Session;
use crate::proxy::wave::{Place, Retry, Setback, Wave, slot_of};
use crate::resp::{OwnedReply, Reply, Request, Requests, encode};
use crate::topology::Node;

const RANDOM_KEY_TRIES: usize = 4;

/// A scan as `node` must get it: from the start, unless the cursor is that node's.
pub(super) fn scan_request(
    view: &View,
    node: &Arc<Node>,
    request: Request<'_>,
    spec: &Spec,
) -> Requests {
    let position = cursor_position(spec);
    let Some(cursor) = parse_cursor(request.arg(position)) else {
        return request.into();
    };
    let own = untagged(view, cursor)
        .filter(|(on, _)| *on == node)
        .map_or(0, |(_, own)| own);
    request.with_arg(position, own.to_string().as_bytes())
}

/// `node`'s reply to a scan as the client gets it. `then` is the cursor for when `node` is through.
pub(super) fn scan_reply(
    view: &View,
    node: &Arc<Node>,
    reply: Reply<'_>,
    spec: &Spec,
    then: u64,
) -> OwnedReply {
    let parsed = |(cursor, items): (&str, _)| Some((parse_cursor(cursor.as_bytes())?, items));
    let Some((cursor, items)) = reply.page().and_then(parsed) else {
        return reply.to_owned();
    };
    let cursor = if cursor == 0 {
        then
    } else {
        tagged(view, node, cursor)
    };
    OwnedReply::build(|out| {
        encode::array(out, 2);
        encode::bulk(out, cursor.to_string().as_bytes());
        match spec.handling {
            Handling::Scan => visible_keys(out, items.items()),
            _ => out.extend_from_slice(items.frame()),
        }
    })
}

pub(super) fn visible_keys<'a>(out: &mut Vec<u8>, keys: impl Iterator<Item = Reply<'a>> + Clone) {
    let visible = keys.filter(|key| !key.bytes().is_some_and(is_reserved));
    encode::array(out, visible.clone().count());
    visible.for_each(|key| out.extend_from_slice(key.frame()));
}

impl Session {
    /// An iteration whose server is gone starts again elsewhere: it may repeat items, and misses none.
    pub(super) async fn scan(&mut self, request: Request<'_>, spec: &Spec) -> OwnedReply {
        let by_key = spec.handling == Handling::ScanKey;
        let mut cursor = parse_cursor(request.arg(cursor_position(spec))).unwrap_or(0);
        let mut retry = Retry::default();
        loop {
            self.refresh();
            let view = self.view.clone();
            let slot = if by_key {
                slot_of(request, spec)
            } else {
                view.shard_slots.first().copied()
            };
            let Some(node) = untagged(&view, cursor)
                .map(|(node, _)| node.clone())
                .or_else(|| self.scan_server(request, spec, slot))
            else {
                match self.await_primary(slot).await {
                    Ok(_) => continue,
                    Err(error) => return error,
                }
            };
            let own = scan_request(&view, &node, request, spec);
            let reply = self
                .forward_to(own.get(0), slot, Place::Node(node.clone()))
                .await;
            let is_final = match reply.view().error_code() {
                None | Some(b"WRONGTYPE" | b"NOPERM") => true,
                Some(b"ERR") => node.is_up(),
                Some(_) => false,
            };
            if is_final {
                return match if by_key {
                    Ok(0)
                } else {
                    self.next_shard_cursor(&node, request, spec, reply.view())
                        .await
                } {
                    Ok(then) => scan_reply(&view, &node, reply.view(), spec, then),
                    Err(error) => error,
                };
            }
            if reply.view().error_code() == Some(b"ASK") {
                return self.scan_moving_key(request, spec, &node, reply).await;
            }
            cursor = 0;
            if !self.pause(&mut retry).await {
                return reply;
            }
        }
    }

    async fn scan_moving_key(
        &mut self,
        request: Request<'_>,
        spec: &Spec,
        from: &Arc<Node>,
        ask: OwnedReply,
    ) -> OwnedReply {
        let setback = Setback::of_reply(ask.view());
        let Some(Place::Asking(target)) = setback.map(|setback| self.follow(setback, from)) else {
            return ask;
        };
        let view = self.view.clone();
        let own = scan_request(&view, &target, request, spec);
        let reply = self
            .forward_to(
                own.get(0),
                slot_of(request, spec),
                Place::Asking(target.clone()),
            )
            .await;
        scan_reply(&view, &target, reply.view(), spec, 0)
    }

    /// Where an iteration over `slot`, or over its shard, would start now.
    fn scan_server(
        &self,
        request: Request<'_>,
        spec: &Spec,
        slot: Option<u16>,
    ) -> Option<Arc<Node>> {
        let mut wave = Wave::new(self.view.catalog.clone());
        wave.push(
            request,
            self.view.catalog.lookup(request),
            slot,
            match spec.handling {
                Handling::Scan => self.view.place_for_whole_shard(),
                _ => Place::Anywhere,
            },
        );
        self.destination(&wave, &wave.units[0])
    }

    /// The cursor that starts on the shard after `node`'s if `reply` ends that one, or 0 after the last.
    async fn next_shard_cursor(
        &mut self,
        node: &Arc<Node>,
        request: Request<'_>,
        spec: &Spec,
        reply: Reply<'_>,
    ) -> Result<u64, OwnedReply> {
        let view = self.view.clone();
        let mut slots = view
            .shard_slots
            .iter()
            .skip_while(|&&slot| !view.write_shard(Some(slot)).nodes.contains(node));
        let Some(&slot) = slots
            .nth(1)
            .filter(|_| reply.item(0).and_then(Reply::int) == Some(0))
        else {
            return Ok(0);
        };
        let next = match self.scan_server(request, spec, Some(slot)) {
            Some(next) => next,
            None => self.await_primary(Some(slot)).await?,
        };
        Ok(tagged(&self.view, &next, 0))
    }

    pub(super) async fn keys(&mut self, request: Request<'_>) -> OwnedReply {
        let replies = self.on_every_shard(request).await;
        match replies.iter().find(|reply| reply.is_error()) {
            Some(error) => error.to_owned(),
            None => {
                OwnedReply::build(|out| visible_keys(out, replies.iter().flat_map(Reply::items)))
            }
        }
    }

    pub(super) async fn random_key(&mut self, request: Request<'_>) -> OwnedReply {
        for _ in 0..RANDOM_KEY_TRIES {
            let replies = self.on_every_shard(request).await;
            let is_visible = |reply: &Reply<'_>| {
                reply.is_error() || reply.bytes().is_some_and(|key| !is_reserved(key))
            };
            let visible: Vec<_> = replies.iter().filter(is_visible).collect();
            if let Some(key) = fastrand::choice(visible)
                .or(replies.last().filter(|_| replies.iter().all(Reply::is_nil)))
            {
                return key.to_owned();
            }
        }
        self.first_visible_key().await
    }

    /// For when nearly all keys are Twinspan's.
    async fn first_visible_key(&mut self) -> OwnedReply {
        let catalog = self.view.catalog.clone();
        let mut cursor = "0".to_owned();
        loop {
            let scan = Requests::of(&["SCAN", &cursor, "COUNT", "1000"]);
            let reply = self.scan(scan.get(0), catalog.lookup(scan.get(0))).await;
            let Some((next, keys)) = reply.view().page() else {
                return reply;
            };
            match fastrand::choice(keys.items().collect::<Vec<_>>()) {
                Some(key) => return key.to_owned(),
                None if next == "0" => {
                    return Reply::new(encode::nil(self.profile.protocol)).to_owned();
                }
                None => cursor = next.to_owned(),
            }
        }
    }
}

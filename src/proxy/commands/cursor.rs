//! The cursors that clients get from `SCAN` and its kin.
//!
//! A cursor only means something to the server that gave it, and a pooled client may continue on any
//! connection. So each cursor carries a tag of its server in its low bits.

use std::sync::Arc;

use crate::command::{Handling, Spec};
use crate::proxy::server::View;
use crate::topology::Node;

/// Few enough to keep cursors within the integers that JavaScript has.
const TAGS: u64 = 1024;

/// Each node's tag, from 1 up. It comes from the address, so that all proxies agree on it.
fn tags(view: &View) -> Vec<(u64, &Arc<Node>)> {
    let mut tags: Vec<(u64, &Arc<Node>)> = Vec::new();
    for node in view.nodes() {
        let hash = u64::from(crc32fast::hash(node.address().to_string().as_bytes()));
        let free = (0..TAGS)
            .map(|step| (hash + step) % (TAGS - 1) + 1)
            .find(|tag| tags.iter().all(|(taken, _)| taken != tag));
        tags.extend(free.map(|tag| (tag, node)));
    }
    tags
}

pub fn tagged(view: &View, node: &Arc<Node>, cursor: u64) -> u64 {
    let tag = tags(view)
        .into_iter()
        .find(|(_, tagged)| *tagged == node)
        .map_or(0, |(tag, _)| tag);
    cursor.wrapping_mul(TAGS) + tag
}

pub fn cursor_position(spec: &Spec) -> usize {
    if spec.handling == Handling::Scan {
        1
    } else {
        2
    }
}

pub fn parse_cursor(text: &[u8]) -> Option<u64> {
    str::from_utf8(text).ok()?.parse().ok()
}

/// The server that an iteration is on, if it can go on there, and that server's own cursor.
pub fn untagged(view: &View, cursor: u64) -> Option<(&Arc<Node>, u64)> {
    let (_, node) = tags(view)
        .into_iter()
        .find(|(tag, _)| *tag == cursor % TAGS)?;
    node.is_up().then_some((node, cursor / TAGS))
}

//! Which lane of a remote an item belongs in.

use super::layout::{Lane, Layout};
use crate::replicate::own_keys;
use crate::replicate::record::{Command, Expect, Item, Op, Traits};
use crate::resp::Requests;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    /// It is for the reconciler.
    Nowhere,
    Lane(Lane),
    /// Its keys lie in several slots.
    Slots,
    /// It concerns all lanes at once and fits in no transaction.
    Wide,
}

#[inline]
pub fn route(op: &Op<'_>, layout: &Layout) -> Route {
    match op {
        Op::Suspect { .. } | Op::Resync { .. } => Route::Nowhere,
        Op::Flush { slots, .. } if layout.is_cluster() || !slots.is_all() => Route::Wide,
        Op::Command(command) if layout.is_cluster() => route_in_cluster(command, layout),
        Op::Publish { frame } if layout.is_cluster() => {
            let publish = Requests::parse(frame).unwrap_or_default();
            let channel = publish.iter().next().map(|request| request.arg(1));
            Route::Lane(layout.lane_of(channel.unwrap_or_default()))
        }
        Op::Command(_) | Op::Flush { .. } | Op::Publish { .. } => Route::Lane(0),
    }
}

fn route_in_cluster(command: &Command<'_>, layout: &Layout) -> Route {
    let mut lanes = command.keys.iter().map(|key| layout.lane_of(key));
    match lanes.next() {
        Some(first) if lanes.all(|lane| lane == first) => Route::Lane(first),
        Some(_) => Route::Slots,
        None if command.facts.traits.contains(Traits::SCRIPT) => Route::Lane(0),
        None => Route::Wide,
    }
}

/// Whether `op` is wide, without working out the slot of an ordinary command.
#[inline]
pub fn is_wide(op: &Op<'_>, layout: &Layout) -> bool {
    match op {
        Op::Command(command) if !command.keys.is_empty() => false,
        _ => route(op, layout) == Route::Wide,
    }
}

/// One command for each key, where that means the same.
pub fn split_by_key(frame: &[u8]) -> Option<Requests> {
    let whole = Requests::parse(frame).ok()?;
    let request = whole.iter().next()?;
    // A conditional `MSETNX` is journalled only if it took place.
    let (name, width): (&[u8], _) = if request.is(0, "mset") || request.is(0, "msetnx") {
        (b"SET", 2)
    } else if request.is(0, "del") || request.is(0, "unlink") {
        (request.name(), 1)
    } else {
        return None;
    };
    let args: Vec<_> = request.args().skip(1).collect();
    let mut parts = Requests::new();
    for part in args.chunks(width) {
        parts.push_args(&[&[name], part].concat());
    }
    Some(parts)
}

/// The one command for a flush or a keyless command, in a form that leaves the checkpoints alone.
pub fn keyless_command(item: &Item<'_>) -> (Requests, Expect) {
    let (plain, expect) = match item.op {
        Op::Command(command) => (Requests::parse(command.frame).ok(), command.facts.expect),
        Op::Flush { all, .. } => {
            let name = if all { "FLUSHALL" } else { "FLUSHDB" };
            (Some(Requests::of(&[name, "ASYNC"])), Expect::Success)
        }
        _ => (None, Expect::Success),
    };
    // What is not one command is sent without a name, so that it is refused, counted and reported.
    let plain = plain
        .filter(|plain| plain.len() == 1)
        .unwrap_or_else(|| Requests::of(&[""]));
    (
        own_keys::preserving(plain.get(0), item.db).unwrap_or(plain),
        expect,
    )
}

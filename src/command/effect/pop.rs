//! Pops. The remote removes what was removed here, from the key that it came from, and never blocks.

use super::{Decimal, EXACT, Expect, Out, Ran, Translated};
use crate::resp::Reply;

pub fn set(ran: Ran<'_>, out: &mut Out<'_>) -> Translated {
    let members: Vec<&[u8]> = if ran.reply.is_aggregate() {
        ran.reply.items().filter_map(Reply::bytes).collect()
    } else {
        ran.reply.bytes().into_iter().collect()
    };
    out.send_counted(&[b"SREM", ran.key()], &members)
}

/// The members in a list of members and scores, be it flat or in pairs.
fn members(popped: Reply<'_>) -> Option<Vec<&[u8]>> {
    if popped.item(0).is_some_and(Reply::is_aggregate) {
        popped.items().map(|pair| pair.item(0)?.bytes()).collect()
    } else {
        popped.pairs().map(|(member, _)| member.bytes()).collect()
    }
}

/// The key that a pop from several keys chose, and what comes after it in the reply.
fn chosen(reply: Reply<'_>) -> Option<(&[u8], Reply<'_>)> {
    Some((reply.item(0)?.bytes()?, reply.item(1)?))
}

pub fn scored(ran: Ran<'_>, out: &mut Out<'_>) -> Translated {
    out.send_counted(&[b"ZREM", ran.key()], &members(ran.reply)?)
}

pub fn scored_blocking(ran: Ran<'_>, out: &mut Out<'_>) -> Translated {
    if ran.reply.is_nil() {
        return EXACT;
    }
    let (key, member) = chosen(ran.reply)?;
    out.send_counted(&[b"ZREM", key], &[member.bytes()?])
}

pub fn scored_any(ran: Ran<'_>, out: &mut Out<'_>) -> Translated {
    if ran.reply.is_nil() {
        return EXACT;
    }
    let (key, popped) = chosen(ran.reply)?;
    out.send_counted(&[b"ZREM", key], &members(popped)?)
}

pub fn list_blocking(name: &str, ran: Ran<'_>, out: &mut Out<'_>) -> Translated {
    if ran.reply.is_nil() {
        return EXACT;
    }
    let (key, item) = chosen(ran.reply)?;
    out.send(&[name.as_bytes(), key], Expect::Frame(item.frame()))
}

/// `[B]LMPOP .. LEFT|RIGHT [COUNT n]`
pub fn list_any(ran: Ran<'_>, out: &mut Out<'_>) -> Translated {
    if ran.reply.is_nil() {
        return EXACT;
    }
    let request = ran.request;
    let key_count = if request.is(0, "blmpop") { 2 } else { 1 };
    let side = key_count + 1 + usize::try_from(request.int(key_count)?).ok()?;
    let name = if request.is(side, "left") {
        b"LPOP"
    } else {
        b"RPOP"
    };
    let (key, items) = chosen(ran.reply)?;
    let count = Decimal::new(items.items().len());
    out.send(&[name, key, &count], Expect::Frame(items.frame()))
}

pub fn list_move_blocking(name: &str, ran: Ran<'_>, out: &mut Out<'_>) -> Translated {
    if ran.reply.is_nil() {
        return EXACT;
    }
    let mut args: Vec<&[u8]> = ran.request.args().collect();
    args[0] = name.as_bytes();
    args.pop(); // the timeout
    out.send(&args, ran.same_reply())
}

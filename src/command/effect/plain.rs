//! Commands that need only a small change, or a look at their options.

use super::{EXACT, Expect, ONE, Out, Ran, Translated, find, is_any};
use crate::resp::Request;

pub fn renamed(name: &str, ran: Ran<'_>, out: &mut Out<'_>) -> Translated {
    let mut args: Vec<&[u8]> = ran.request.args().collect();
    args[0] = name.as_bytes();
    out.send(&args, Expect::NoError)
}

pub fn get_del(ran: Ran<'_>, out: &mut Out<'_>) -> Translated {
    if ran.did_nothing() {
        return EXACT;
    }
    out.send(&[b"DEL", ran.key()], ONE)
}

pub fn copy(ran: Ran<'_>, out: &mut Out<'_>) -> Translated {
    let args: Vec<&[u8]> = ran.request.args().chain([&b"REPLACE"[..]]).collect();
    out.send(&args, ONE)
}

/// `MIGRATE host port key db timeout [COPY] [REPLACE] [AUTH ..] [KEYS key ..]` deletes what it moved.
pub fn migrate(ran: Ran<'_>, out: &mut Out<'_>) -> Translated {
    let request = ran.request;
    if !ran.reply.is_ok() {
        return EXACT;
    }
    let mut keys = vec![request.arg(3)];
    let mut index = 6;
    while index < request.len() {
        if request.is(index, "copy") {
            return EXACT;
        } else if request.is(index, "keys") {
            keys = request.args().skip(index + 1).collect();
            break;
        } else if request.is(index, "auth") {
            index += 1;
        } else if request.is(index, "auth2") {
            index += 2;
        }
        index += 1;
    }
    keys.insert(0, b"DEL");
    out.send(&keys, Expect::NoError)
}

/// `SORT` and `GEORADIUS` answer with a count only when they store their result.
pub fn if_stored(ran: Ran<'_>, out: &mut Out<'_>) -> Translated {
    if ran.reply.is_aggregate() {
        return EXACT;
    }
    out.forward(ran.request, ran.same_reply())
}

pub fn bit_field(ran: Ran<'_>, out: &mut Out<'_>) -> Translated {
    let request = ran.request;
    if !(2..request.len()).any(|index| is_any(request, index, &["set", "incrby"])) {
        return EXACT;
    }
    // RESP3 writes the nil of a refused overflow differently.
    let expect = if ran.reply.items().any(|item| item.is_nil()) {
        Expect::NoError
    } else {
        ran.same_reply()
    };
    out.forward(request, expect)
}

/// `ZADD` keeps its conditions, since its reply does not say which members met them.
pub fn add_scored(ran: Ran<'_>, out: &mut Out<'_>) -> Translated {
    const OPTIONS: [&str; 6] = ["nx", "xx", "gt", "lt", "ch", "incr"];
    let request = ran.request;
    let options = (2..request.len()).take_while(|&index| is_any(request, index, &OPTIONS));
    let has = |word| options.clone().any(|index| request.is(index, word));
    if ran.reply.is_nil() {
        EXACT
    } else if has("incr") {
        // Versions print the same score with different digits.
        out.forward(request, Expect::NoError)
    } else if ran.did_nothing() && (has("nx") || has("ch")) {
        EXACT
    } else {
        out.forward(request, ran.same_reply())
    }
}

/// Each shard of a Cluster reports the same change, so it has to be harmless when repeated.
pub fn library(request: Request<'_>, out: &mut Out<'_>) -> Translated {
    if request.is(0, "script") || request.is(1, "flush") {
        out.forward(request, Expect::NoError)
    } else if request.is(1, "load") {
        let code = request.args().next_back()?;
        out.send(&[b"FUNCTION", b"LOAD", b"REPLACE", code], Expect::NoError)
    } else if request.is(1, "restore") && find(request, 3, "flush").is_none() {
        let payload = request.arg(2);
        out.send(
            &[b"FUNCTION", b"RESTORE", payload, b"REPLACE"],
            Expect::NoError,
        )
    } else if request.is(1, "delete") {
        out.forward(request, Expect::Anything)
    } else {
        out.forward(request, Expect::NoError)
    }
}

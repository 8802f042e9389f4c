//! Hash commands that list their fields after `FIELDS count`, most of them about field deadlines.

use super::deadline::{Clock, has_lifetime};
use super::rule::{Probe, Rule};
use super::{Decimal, EXACT, Expect, Out, Ran, Translated, find};
use crate::resp::{Reply, Request};

/// The index of `FIELDS`, and the arguments after its count.
fn fields(request: Request<'_>) -> Option<(usize, impl Iterator<Item = &[u8]>)> {
    let marker = find(request, 2, "fields")?;
    Some((marker, request.args().skip(marker + 2)))
}

/// The fields whose part of the reply passes `test`.
fn fields_where<'a>(ran: Ran<'a>, test: impl Fn(Reply<'_>) -> bool) -> Option<Vec<&'a [u8]>> {
    let answered = fields(ran.request)?.1.zip(ran.reply.items());
    Some(
        answered
            .filter_map(|(field, reply)| test(reply).then_some(field))
            .collect(),
    )
}

pub fn probe(rule: Rule, request: Request<'_>) -> Option<Probe<'_>> {
    let (marker, rest) = fields(request)?;
    let relative = match rule {
        Rule::FieldExpire(clock) => clock.is_relative(),
        _ => has_lifetime(request, 2..marker),
    };
    let stride = if rule == Rule::FieldSetEx { 2 } else { 1 };
    relative.then(|| Probe::FieldDeadlines {
        key: request.arg(1),
        fields: rest.step_by(stride).collect(),
    })
}

fn send_fields(head: &[&[u8]], fields: &[&[u8]], out: &mut Out<'_>) -> Translated {
    if fields.is_empty() {
        return EXACT;
    }
    let count = Decimal::new(fields.len());
    out.send(
        &[head, &[b"FIELDS", &count], fields].concat(),
        Expect::NoError,
    )
}

/// Gives the deadline at argument `index` to the fields whose part of the reply passes `changed`.
fn expire_fields(
    clock: Clock,
    index: usize,
    changed: impl Fn(Reply<'_>) -> bool,
    ran: Ran<'_>,
    out: &mut Out<'_>,
) -> Translated {
    let first = ran.reply.items().position(&changed);
    let probed = first.and_then(|first| ran.probe?.item(first));
    let at = clock.deadline(ran.request.int(index)?, ran.now, probed);
    send_fields(
        &[b"HPEXPIREAT", ran.key(), &at],
        &fields_where(ran, changed)?,
        out,
    )
}

pub(super) fn expire(clock: Clock, ran: Ran<'_>, out: &mut Out<'_>) -> Translated {
    const SET: Option<i64> = Some(1);
    const DELETED: Option<i64> = Some(2);
    let deleted = fields_where(ran, |reply| reply.int() == DELETED)?;
    out.send_counted(&[b"HDEL", ran.key()], &deleted);
    expire_fields(clock, 2, |reply| reply.int() == SET, ran, out)
}

pub(super) fn get_ex(ran: Ran<'_>, out: &mut Out<'_>) -> Translated {
    let exists = |reply: Reply<'_>| !reply.is_nil();
    if ran.request.is(2, "fields") {
        EXACT
    } else if ran.request.is(2, "persist") {
        send_fields(&[b"HPERSIST", ran.key()], &fields_where(ran, exists)?, out)
    } else {
        expire_fields(Clock::named(ran.request, 2)?, 3, exists, ran, out)
    }
}

pub(super) fn set_ex(ran: Ran<'_>, out: &mut Out<'_>) -> Translated {
    let request = ran.request;
    let (marker, _) = fields(request)?;
    let at = match (2..marker).find_map(|index| Some((Clock::named(request, index)?, index + 1))) {
        Some((clock, index)) => {
            let probed = ran.probe.and_then(|deadlines| deadlines.item(0));
            Some(clock.deadline(request.int(index)?, ran.now, probed))
        }
        None => None,
    };
    let mut args: Vec<&[u8]> = vec![b"HSETEX", ran.key()];
    if let Some(at) = &at {
        args.extend([b"PXAT", &**at]);
    } else if (2..marker).any(|index| request.is(index, "keepttl")) {
        args.push(b"KEEPTTL");
    }
    for index in marker..request.len() {
        args.push(request.arg(index));
    }
    out.send(&args, Expect::NoError)
}

pub(super) fn get_del(ran: Ran<'_>, out: &mut Out<'_>) -> Translated {
    let deleted = fields_where(ran, |reply| !reply.is_nil())?;
    out.send_counted(&[b"HDEL", ran.key()], &deleted)
}

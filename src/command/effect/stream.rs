//! Streams: generated ids, approximate trims, and what consumer groups remember.

use super::{Decimal, EXACT, Expect, Fidelity, Out, Ran, Translated, is_any};
use crate::resp::{Reply, Request, encode};

/// A minimum idle time that no entry has reached.
const NEVER_IDLE: &[u8] = b"9223372036854775807";

/// The options of `XADD` and `XTRIM`.
struct Options {
    /// Whether the trim is `~`, which stops wherever this server's nodes happen to end.
    rough: bool,
    /// The index of `LIMIT`.
    limit: Option<usize>,
    /// The index of `XADD`'s id.
    end: usize,
}

impl Options {
    fn parse(request: Request<'_>) -> Self {
        let (mut rough, mut limit, mut end) = (false, None, 2);
        loop {
            end += if is_any(request, end, &["maxlen", "minid"]) {
                rough = request.is(end + 1, "~");
                2 + usize::from(is_any(request, end + 1, &["~", "="]))
            } else if request.is(end, "limit") {
                limit = Some(end);
                2
            } else if request.is(end, "nomkstream") {
                1
            } else {
                return Self { rough, limit, end };
            };
        }
    }
}

pub fn trims_roughly(request: Request<'_>) -> bool {
    Options::parse(request).rough
}

/// A master makes a rough trim exact for its replicas but leaves `LIMIT`, which a client may not.
pub(super) fn without_limit(request: Request<'_>, out: &mut Out<'_>) -> Translated {
    let limit = Options::parse(request).limit?;
    let args: Vec<&[u8]> = request
        .args()
        .take(limit)
        .chain(request.args().skip(limit + 2))
        .collect();
    out.send(&args, Expect::NoError)
}

/// The exact trim that leaves what the probe found.
fn exact_trim(probe: Option<Reply<'_>>) -> Option<[&[u8]; 2]> {
    let entries = probe.filter(|probe| probe.is_aggregate())?;
    match entries.item(0) {
        Some(oldest) => Some([b"MINID", oldest.item(0)?.bytes()?]),
        None => Some([b"MAXLEN", b"0"]),
    }
}

pub(super) fn add(ran: Ran<'_>, out: &mut Out<'_>) -> Translated {
    if ran.reply.is_nil() {
        return EXACT;
    }
    let options = Options::parse(ran.request);
    let mut args: Vec<&[u8]> = ran.request.args().collect();
    let id = args.get_mut(options.end)?;
    // What stands there is an option that is newer than this code.
    if !id
        .first()
        .is_some_and(|&byte| byte == b'*' || byte.is_ascii_digit())
    {
        return None;
    }
    *id = ran.reply.bytes()?;
    let mut fidelity = Fidelity::Exact;
    if options.rough {
        match exact_trim(ran.probe) {
            Some(trim) => drop(args.splice(2..options.end, trim)),
            None => fidelity = Fidelity::Doubtful,
        }
    }
    out.send(&args, Expect::NoError);
    Some(fidelity)
}

pub(super) fn trim(ran: Ran<'_>, out: &mut Out<'_>) -> Translated {
    if ran.did_nothing() {
        return EXACT;
    }
    if !trims_roughly(ran.request) {
        return out.forward(ran.request, ran.same_reply());
    }
    let Some([strategy, threshold]) = exact_trim(ran.probe) else {
        out.forward(ran.request, Expect::NoError);
        return Some(Fidelity::Doubtful);
    };
    out.send(
        &[b"XTRIM", ran.key(), strategy, threshold],
        ran.same_reply(),
    )
}

/// The remote reads as many entries from each stream as were read here. Unlike `XCLAIM`, that also
/// moves the group's `entries-read`, from which its lag is worked out.
pub(super) fn read_group(ran: Ran<'_>, out: &mut Out<'_>) -> Translated {
    let request = ran.request;
    let (mut reader, mut no_ack, mut index) = (None, false, 1);
    while !request.is(index, "streams") {
        index += if request.is(index, "group") {
            reader = Some((request.arg(index + 1), request.arg(index + 2)));
            3
        } else if is_any(request, index, &["count", "block"]) {
            2
        } else if request.is(index, "noack") {
            no_ack = true;
            1
        } else {
            return None;
        };
    }
    let (group, consumer) = reader?;
    let streams = (request.len() - index - 1) / 2;
    let mut served = served_streams(ran.reply)?.into_iter().peekable();

    for key_index in index + 1..=index + streams {
        let (key, from) = (request.arg(key_index), request.arg(key_index + streams));
        let entries = served
            .next_if(|(name, _)| *name == key)
            .map(|(_, entries)| entries);
        let ids = entries.map_or(Some(Vec::new()), entry_ids)?;
        let Some(entries) = entries.filter(|_| !ids.is_empty()) else {
            if entries.is_some() || ran.registers_idle_consumers {
                let args = [b"XGROUP", &b"CREATECONSUMER"[..], key, group, consumer];
                out.send(&args, Expect::NoError);
            }
            continue;
        };

        let count = Decimal::new(ids.len());
        let mut args: Vec<&[u8]> = vec![b"XREADGROUP", b"GROUP", group, consumer, b"COUNT", &count];
        args.extend(no_ack.then_some(&b"NOACK"[..]));
        args.extend([b"STREAMS", key, from]);
        out.send(&args, Expect::Frame(&resp2_read_reply(key, entries)?));
        if from == b">" && !no_ack {
            let now = Decimal::new(ran.now);
            let head: [&[u8]; 5] = [b"XCLAIM", key, group, consumer, b"0"];
            let args = [&head[..], &ids, &[b"TIME", &now, b"JUSTID"]].concat();
            out.send(&args, Expect::NoError);
        }
    }
    EXACT
}

/// Each stream's key and entries: pairs in RESP2, a map in RESP3.
fn served_streams(reply: Reply<'_>) -> Option<Vec<(&[u8], Reply<'_>)>> {
    if reply.item(0).is_some_and(Reply::is_aggregate) {
        reply
            .items()
            .map(|pair| Some((pair.item(0)?.bytes()?, pair.item(1)?)))
            .collect()
    } else {
        reply
            .pairs()
            .map(|(key, entries)| Some((key.bytes()?, entries)))
            .collect()
    }
}

fn resp2_read_reply(key: &[u8], entries: Reply<'_>) -> Option<Vec<u8>> {
    let mut frame = b"*1\r\n*2\r\n".to_vec();
    encode::bulk(&mut frame, key);
    encode::array(&mut frame, entries.items().len());
    for entry in entries.items() {
        if entry.item(1)?.is_nil() {
            encode::array(&mut frame, 2);
            frame.extend_from_slice(entry.item(0)?.frame());
            frame.extend_from_slice(b"*-1\r\n");
        } else {
            frame.extend_from_slice(entry.frame());
        }
    }
    Some(frame)
}

/// The ids in a list of entries, or of ids alone.
fn entry_ids(entries: Reply<'_>) -> Option<Vec<&[u8]>> {
    let present = entries.items().filter(|entry| !entry.is_nil());
    present
        .map(|entry| entry.item(0).unwrap_or(entry).bytes())
        .collect()
}

/// `XCLAIM key group consumer min-idle id .. [options]`
pub(super) fn claim(ran: Ran<'_>, out: &mut Out<'_>) -> Translated {
    let request = ran.request;
    let is_id = |id: &&[u8]| id.first().is_some_and(u8::is_ascii_digit);
    let asked: Vec<&[u8]> = request.args().skip(5).take_while(is_id).collect();
    let (mut time, mut options, mut last_id) = (ran.now, Vec::new(), Vec::new());
    let mut index = 5 + asked.len();
    while index < request.len() {
        if is_any(request, index, &["force", "justid"]) {
            options.push(request.arg(index));
            index += 1;
            continue;
        }
        let pair = [request.arg(index), request.arg(index + 1)];
        if request.is(index, "idle") {
            time = ran.now.saturating_sub(request.int(index + 1)?);
        } else if request.is(index, "time") {
            time = request.int(index + 1)?;
        } else if request.is(index, "retrycount") {
            options.extend(pair);
        } else if request.is(index, "lastid") {
            last_id = pair.to_vec();
        } else {
            return None;
        }
        index += 2;
    }
    take_over(ran, &entry_ids(ran.reply)?, time, &options, out);
    visit(ran, &asked, &last_id, out)
}

/// `XAUTOCLAIM key group consumer min-idle start [COUNT n] [JUSTID]`
pub(super) fn auto_claim(ran: Ran<'_>, out: &mut Out<'_>) -> Translated {
    let request = ran.request;
    let just_id = super::find(request, 6, "justid").map(|index| request.arg(index));
    let claimed = entry_ids(ran.reply.item(1)?)?;
    take_over(ran, &claimed, ran.now, just_id.as_slice(), out);
    let deleted = ran.reply.item(2).map_or(Some(Vec::new()), entry_ids)?;
    if !deleted.is_empty() || (claimed.is_empty() && ran.registers_idle_consumers) {
        return visit(ran, &deleted, &[], out);
    }
    EXACT
}

/// Claims entries however briefly they have been idle in the remote.
fn take_over(ran: Ran<'_>, ids: &[&[u8]], time: i64, options: &[&[u8]], out: &mut Out<'_>) {
    if !ids.is_empty() {
        let (request, time) = (ran.request, Decimal::new(time));
        let head: [&[u8]; 5] = [b"XCLAIM", ran.key(), request.arg(2), request.arg(3), b"0"];
        let args = [&head[..], ids, &[b"TIME", &time], options].concat();
        out.send(&args, Expect::NoError);
    }
}

/// Claims nothing, but has a claim's side effects: deleted entries stop being pending, and newer
/// servers register the consumer.
fn visit(ran: Ran<'_>, ids: &[&[u8]], options: &[&[u8]], out: &mut Out<'_>) -> Translated {
    let request = ran.request;
    let head: [&[u8]; 5] = [
        b"XCLAIM",
        ran.key(),
        request.arg(2),
        request.arg(3),
        NEVER_IDLE,
    ];
    let ids: &[&[u8]] = if ids.is_empty() { &[b"0-0"] } else { ids };
    out.send(&[&head[..], ids, options].concat(), Expect::NoError)
}

//! The table: how each command that changes something is replicated.

use super::deadline::{self, Clock};
use super::{EXACT, Expect, Fidelity, Out, Ran, Translated, hash, plain, pop, stream};
use crate::command::{Access, Spec};
use crate::resp::{Request, Requests};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rule {
    /// Runs unchanged.
    Repeat,
    /// Runs unchanged, and should give the same reply.
    Checked,
    /// Like `Checked`, unless the reply says that it did nothing.
    IfChanged,
    /// Runs under a name that has no condition or does not block, unless it did nothing.
    As(&'static str),
    Set,
    SetWithLifetime(Clock),
    SetMany,
    GetDel,
    GetEx,
    Expire(Clock),
    Restore,
    Copy,
    Migrate,
    Sort,
    GeoRadius,
    BitField,
    AddScored,
    FieldExpire(Clock),
    FieldGetEx,
    FieldSetEx,
    FieldGetDel,
    SetPop,
    ScoredPop,
    ScoredPopBlocking,
    ScoredPopAny,
    ListPopBlocking(&'static str),
    ListPopAny,
    ListMoveBlocking(&'static str),
    StreamAdd,
    StreamTrim,
    StreamRead,
    StreamClaim,
    StreamAutoClaim,
    /// `EVAL`, `EVALSHA`, `FCALL`.
    Script,
    /// Changes the scripts or functions, which every shard holds.
    Library,
    /// `FLUSHDB`, `FLUSHALL`, `SWAPDB`, `CLUSTER FLUSHSLOT`.
    Wholesale,
    Publish,
    /// A write that this table has not considered, such as a module's: repeated, then compared.
    Unknown,
}

/// No command in the table has a longer name.
const LONGEST_NAME: usize = 17;

impl Rule {
    /// The rule for a command, or `None` if it changes nothing that other DCs share.
    #[inline]
    pub fn for_command(request: Request<'_>, spec: &Spec) -> Option<Self> {
        if spec.access != Access::Write {
            return None;
        }
        // Each server's script cache is its own affair: scripts are replicated with their bodies.
        Self::of(request).or_else(|| (!request.is(0, "script")).then_some(Self::Unknown))
    }

    /// The rule for a command, or `None` if the table does not list it.
    pub(super) fn of(request: Request<'_>) -> Option<Self> {
        let mut buffer = [0; LONGEST_NAME];
        let name = buffer.get_mut(..request.name().len())?;
        name.copy_from_slice(request.name());
        name.make_ascii_lowercase();
        let sub = |words: &[&str]| super::is_any(request, 1, words);

        Some(match &*name {
            b"set" => Self::Set,
            b"mset" | b"hmset" | b"getset" | b"lset" | b"ltrim" | b"rename" | b"pfmerge"
            | b"pfdebug" | b"zincrby" | b"xsetid" => Self::Repeat,
            // Floats are added again rather than stored, so that sums from two DCs both count.
            // A server that rounds differently gives another reply, and the key is repaired.
            b"incr" | b"decr" | b"incrby" | b"decrby" | b"incrbyfloat" | b"hincrby"
            | b"hincrbyfloat" | b"append" | b"setrange" | b"setbit" | b"bitop" | b"lpush"
            | b"rpush" | b"hset" | b"geoadd" | b"geosearchstore" | b"sdiffstore"
            | b"sinterstore" | b"sunionstore" | b"zdiffstore" | b"zinterstore" | b"zunionstore"
            | b"zrangestore" | b"xgroup" | b"hpersist" | b"smove" => Self::Checked,
            b"del" | b"unlink" | b"persist" | b"move" | b"lpushx" | b"rpushx" | b"linsert"
            | b"lrem" | b"lpop" | b"rpop" | b"lmove" | b"rpoplpush" | b"hdel" | b"sadd"
            | b"srem" | b"zrem" | b"zremrangebylex" | b"zremrangebyrank" | b"zremrangebyscore"
            | b"pfadd" | b"xack" | b"xdel" => Self::IfChanged,
            b"setnx" => Self::As("SET"),
            b"msetnx" => Self::As("MSET"),
            b"hsetnx" => Self::As("HSET"),
            b"renamenx" => Self::As("RENAME"),
            b"setex" => Self::SetWithLifetime(Clock::IN_SECONDS),
            b"psetex" => Self::SetWithLifetime(Clock::IN_MILLISECONDS),
            b"msetex" => Self::SetMany,
            b"getdel" | b"delifeq" => Self::GetDel,
            b"getex" => Self::GetEx,
            b"expire" => Self::Expire(Clock::IN_SECONDS),
            b"pexpire" => Self::Expire(Clock::IN_MILLISECONDS),
            b"expireat" => Self::Expire(Clock::AT_SECOND),
            b"pexpireat" => Self::Expire(Clock::AT_MILLISECOND),
            b"restore" | b"restore-asking" => Self::Restore,
            b"copy" => Self::Copy,
            b"migrate" => Self::Migrate,
            b"sort" => Self::Sort,
            b"georadius" | b"georadiusbymember" => Self::GeoRadius,
            b"bitfield" => Self::BitField,
            b"zadd" => Self::AddScored,
            b"hexpire" => Self::FieldExpire(Clock::IN_SECONDS),
            b"hpexpire" => Self::FieldExpire(Clock::IN_MILLISECONDS),
            b"hexpireat" => Self::FieldExpire(Clock::AT_SECOND),
            b"hpexpireat" => Self::FieldExpire(Clock::AT_MILLISECOND),
            b"hgetex" => Self::FieldGetEx,
            b"hsetex" => Self::FieldSetEx,
            b"hgetdel" => Self::FieldGetDel,
            b"spop" => Self::SetPop,
            b"zpopmin" | b"zpopmax" => Self::ScoredPop,
            b"bzpopmin" | b"bzpopmax" => Self::ScoredPopBlocking,
            b"zmpop" | b"bzmpop" => Self::ScoredPopAny,
            b"blpop" => Self::ListPopBlocking("LPOP"),
            b"brpop" => Self::ListPopBlocking("RPOP"),
            b"lmpop" | b"blmpop" => Self::ListPopAny,
            b"blmove" => Self::ListMoveBlocking("LMOVE"),
            b"brpoplpush" => Self::ListMoveBlocking("RPOPLPUSH"),
            b"xadd" => Self::StreamAdd,
            b"xtrim" => Self::StreamTrim,
            b"xreadgroup" => Self::StreamRead,
            b"xclaim" => Self::StreamClaim,
            b"xautoclaim" => Self::StreamAutoClaim,
            b"eval" | b"evalsha" | b"fcall" => Self::Script,
            b"function" if sub(&["load", "delete", "flush", "restore"]) => Self::Library,
            b"script" if sub(&["load"]) => Self::Library,
            b"flushdb" | b"flushall" | b"swapdb" => Self::Wholesale,
            b"cluster" if sub(&["flushslot"]) => Self::Wholesale,
            b"publish" | b"spublish" => Self::Publish,
            _ => return None,
        })
    }

    /// The read, if any, whose answer right after the command makes the effect exact.
    pub fn probe(self, request: Request<'_>) -> Option<Probe<'_>> {
        let key = request.arg(1);
        let deadline_of = |key| Probe::Deadline { key };
        let relative = |clock: Clock| clock.is_relative();
        match self {
            Self::Set | Self::GetEx => {
                let first_option = if self == Self::Set { 3 } else { 2 };
                deadline::has_lifetime(request, first_option..request.len())
                    .then(|| deadline_of(key))
            }
            Self::SetWithLifetime(_) => Some(deadline_of(key)),
            Self::Expire(clock) => relative(clock).then(|| deadline_of(key)),
            Self::Restore => deadline::restores_with_lifetime(request).then(|| deadline_of(key)),
            Self::SetMany => {
                let options = deadline::pairs_end(request)?..request.len();
                deadline::has_lifetime(request, options).then(|| deadline_of(request.arg(2)))
            }
            Self::FieldExpire(_) | Self::FieldGetEx | Self::FieldSetEx => {
                hash::probe(self, request)
            }
            Self::StreamAdd | Self::StreamTrim => {
                stream::trims_roughly(request).then_some(Probe::OldestEntry { key })
            }
            _ => None,
        }
    }

    /// Redis's own commands change nothing when they fail. The others may have got halfway.
    pub(super) fn after_failure(self) -> Fidelity {
        match self {
            Self::Script | Self::Unknown | Self::Migrate => Fidelity::Doubtful,
            _ => Fidelity::Exact,
        }
    }

    pub(super) fn apply(self, ran: Ran<'_>, out: &mut Out<'_>) -> Translated {
        let request = ran.request;
        match self {
            Self::Repeat | Self::Wholesale | Self::Publish => out.forward(request, Expect::NoError),
            Self::IfChanged
            | Self::As(_)
            | Self::Copy
            | Self::Expire(_)
            | Self::SetMany
            | Self::FieldSetEx
                if ran.did_nothing() =>
            {
                EXACT
            }
            Self::Checked | Self::IfChanged => out.forward(request, ran.same_reply()),
            Self::As(name) => plain::renamed(name, ran, out),
            Self::Set => deadline::set(ran, out),
            Self::SetWithLifetime(clock) => deadline::set_with_lifetime(clock, ran, out),
            Self::SetMany => deadline::set_many(ran, out),
            Self::GetDel => plain::get_del(ran, out),
            Self::GetEx => deadline::get_ex(ran, out),
            Self::Expire(clock) => deadline::expire(clock, ran, out),
            Self::Restore => deadline::restore(ran, out),
            Self::Copy => plain::copy(ran, out),
            Self::Migrate => plain::migrate(ran, out),
            Self::Sort | Self::GeoRadius => plain::if_stored(ran, out),
            Self::BitField => plain::bit_field(ran, out),
            Self::AddScored => plain::add_scored(ran, out),
            Self::FieldExpire(clock) => hash::expire(clock, ran, out),
            Self::FieldGetEx => hash::get_ex(ran, out),
            Self::FieldSetEx => hash::set_ex(ran, out),
            Self::FieldGetDel => hash::get_del(ran, out),
            Self::SetPop => pop::set(ran, out),
            Self::ScoredPop => pop::scored(ran, out),
            Self::ScoredPopBlocking => pop::scored_blocking(ran, out),
            Self::ScoredPopAny => pop::scored_any(ran, out),
            Self::ListPopBlocking(name) => pop::list_blocking(name, ran, out),
            Self::ListPopAny => pop::list_any(ran, out),
            Self::ListMoveBlocking(name) => pop::list_move_blocking(name, ran, out),
            Self::StreamAdd => stream::add(ran, out),
            Self::StreamTrim => stream::trim(ran, out),
            Self::StreamRead => stream::read_group(ran, out),
            Self::StreamClaim => stream::claim(ran, out),
            Self::StreamAutoClaim => stream::auto_claim(ran, out),
            Self::Library => plain::library(request, out),
            Self::Script | Self::Unknown => {
                out.forward(request, Expect::NoError);
                Some(Fidelity::Doubtful)
            }
        }
    }
}

/// A read that tells what a command's reply does not.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Probe<'a> {
    Deadline {
        key: &'a [u8],
    },
    FieldDeadlines {
        key: &'a [u8],
        fields: Vec<&'a [u8]>,
    },
    OldestEntry {
        key: &'a [u8],
    },
}

impl Probe<'_> {
    pub fn push_to(&self, batch: &mut Requests) {
        match self {
            Self::Deadline { key } => batch.push_args(&[b"PEXPIRETIME", *key]),
            Self::FieldDeadlines { key, fields } => {
                let count = super::Decimal::new(fields.len());
                batch.push_args(
                    &[&[b"HPEXPIRETIME", *key, b"FIELDS", &count], &fields[..]].concat(),
                );
            }
            Self::OldestEntry { key } => {
                batch.push_args(&[b"XRANGE", *key, b"-", b"+", b"COUNT", b"1"]);
            }
        }
    }
}

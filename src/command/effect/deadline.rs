//! Commands that can give a key a deadline. The remote always gets it in Unix milliseconds.

use std::ops::Range;

use super::{Decimal, EXACT, Expect, ONE, Out, Ran, Translated, find, is_any};
use crate::resp::{Reply, Request};

/// How a command states a deadline.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Clock {
    milliseconds_per_unit: i16,
    relative: bool,
}

impl Clock {
    pub const IN_SECONDS: Self = Self::new(1000, true);
    pub const IN_MILLISECONDS: Self = Self::new(1, true);
    pub const AT_SECOND: Self = Self::new(1000, false);
    pub const AT_MILLISECOND: Self = Self::new(1, false);

    const fn new(milliseconds_per_unit: i16, relative: bool) -> Self {
        Self {
            milliseconds_per_unit,
            relative,
        }
    }

    /// The clock that the option at `index` names.
    pub fn named(request: Request<'_>, index: usize) -> Option<Self> {
        [
            ("ex", Self::IN_SECONDS),
            ("px", Self::IN_MILLISECONDS),
            ("exat", Self::AT_SECOND),
            ("pxat", Self::AT_MILLISECOND),
        ]
        .into_iter()
        .find_map(|(word, clock)| request.is(index, word).then_some(clock))
    }

    pub fn is_relative(self) -> bool {
        self.relative
    }

    /// The deadline that `amount` meant. What the server said about it beats our own clock.
    pub(super) fn deadline(self, amount: i64, now: i64, probed: Option<Reply<'_>>) -> Decimal {
        let milliseconds = amount.saturating_mul(self.milliseconds_per_unit.into());
        if !self.relative {
            return Decimal::new(milliseconds);
        }
        if milliseconds <= 0 {
            // The key is gone, whatever the remote's clock says.
            return Decimal::new(1);
        }
        let probed = probed.and_then(Reply::int).filter(|&at| at > 0);
        Decimal::new(probed.unwrap_or(now.saturating_add(milliseconds)))
    }

    fn deadline_in(self, ran: Ran<'_>, index: usize) -> Option<Decimal> {
        Some(self.deadline(ran.request.int(index)?, ran.now, ran.probe))
    }
}

/// Whether one of the `options` states a deadline relative to now.
pub fn has_lifetime(request: Request<'_>, mut options: Range<usize>) -> bool {
    options.any(|index| is_any(request, index, &["ex", "px"]))
}

pub fn restores_with_lifetime(request: Request<'_>) -> bool {
    request.arg(2) != b"0" && find(request, 4, "absttl").is_none()
}

/// Where the keys and values of `MSETEX count key value ..` end.
pub fn pairs_end(request: Request<'_>) -> Option<usize> {
    let pairs = usize::try_from(request.int(1)?).ok()?;
    pairs.checked_mul(2)?.checked_add(2)
}

/// The options of `SET` and `MSETEX`.
#[derive(Default)]
struct SetOptions<'a> {
    if_absent: bool,
    if_present: bool,
    if_equal: Option<&'a [u8]>,
    get: bool,
    keep_deadline: bool,
    deadline: Option<Decimal>,
}

impl<'a> SetOptions<'a> {
    fn parse(ran: Ran<'a>, mut index: usize) -> Option<Self> {
        let (request, mut options) = (ran.request, Self::default());
        while index < request.len() {
            if let Some(clock) = Clock::named(request, index) {
                index += 1;
                options.deadline = Some(clock.deadline_in(ran, index)?);
            } else if request.is(index, "nx") {
                options.if_absent = true;
            } else if request.is(index, "xx") {
                options.if_present = true;
            } else if request.is(index, "get") {
                options.get = true;
            } else if request.is(index, "keepttl") {
                options.keep_deadline = true;
            } else if request.is(index, "ifeq") {
                index += 1;
                options.if_equal = request.get(index);
            } else {
                return None;
            }
            index += 1;
        }
        Some(options)
    }

    /// With `GET`, the reply is the old value whether or not the condition held.
    fn took_effect(&self, reply: Reply<'_>) -> bool {
        match self {
            Self { get: false, .. } => !reply.is_nil(),
            Self {
                if_absent: true, ..
            } => reply.is_nil(),
            Self {
                if_present: true, ..
            } => !reply.is_nil(),
            Self { if_equal, .. } => if_equal.is_none() || reply.bytes() == *if_equal,
        }
    }

    fn store(&self, key: &[u8], value: &[u8], out: &mut Out<'_>) -> Translated {
        let expect = Expect::NoError;
        match &self.deadline {
            Some(at) => out.send(&[b"SET", key, value, b"PXAT", at], expect),
            None if self.keep_deadline => out.send(&[b"SET", key, value, b"KEEPTTL"], expect),
            None => out.send(&[b"SET", key, value], expect),
        }
    }
}

pub(super) fn set(ran: Ran<'_>, out: &mut Out<'_>) -> Translated {
    if ran.request.len() == 3 {
        return out.forward(ran.request, Expect::NoError);
    }
    let options = SetOptions::parse(ran, 3)?;
    if !options.took_effect(ran.reply) {
        return EXACT;
    }
    options.store(ran.key(), ran.request.arg(2), out)
}

pub(super) fn set_many(ran: Ran<'_>, out: &mut Out<'_>) -> Translated {
    let end = pairs_end(ran.request)?;
    let options = SetOptions::parse(ran, end)?;
    for index in (2..end).step_by(2) {
        options.store(ran.request.get(index)?, ran.request.get(index + 1)?, out);
    }
    EXACT
}

pub(super) fn set_with_lifetime(clock: Clock, ran: Ran<'_>, out: &mut Out<'_>) -> Translated {
    let (value, at) = (ran.request.arg(3), clock.deadline_in(ran, 2)?);
    out.send(&[b"SET", ran.key(), value, b"PXAT", &at], Expect::NoError)
}

pub(super) fn expire(clock: Clock, ran: Ran<'_>, out: &mut Out<'_>) -> Translated {
    out.send(&[b"PEXPIREAT", ran.key(), &clock.deadline_in(ran, 2)?], ONE)
}

pub(super) fn get_ex(ran: Ran<'_>, out: &mut Out<'_>) -> Translated {
    let request = ran.request;
    if ran.reply.is_nil() || request.len() == 2 {
        return EXACT;
    }
    if request.is(2, "persist") {
        return out.send(&[b"GETEX", ran.key(), b"PERSIST"], ran.same_reply());
    }
    // Redis lets an option be repeated, and takes the last.
    let at = Clock::named(request, 2)?.deadline_in(ran, request.len() - 1)?;
    out.send(&[b"PEXPIREAT", ran.key(), &at], ONE)
}

pub(super) fn restore(ran: Ran<'_>, out: &mut Out<'_>) -> Translated {
    let request = ran.request;
    let clock = if restores_with_lifetime(request) {
        Clock::IN_MILLISECONDS
    } else {
        Clock::AT_MILLISECOND
    };
    let (at, payload) = (clock.deadline_in(ran, 2)?, request.arg(3));
    out.send(
        &[b"RESTORE", ran.key(), &at, payload, b"REPLACE", b"ABSTTL"],
        Expect::NoError,
    )
}

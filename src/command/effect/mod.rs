//! What a remote DC must run to end up with the data that a command left here.
//!
//! Running the same command there is not always enough: `SPOP` picks at random, `EXPIRE` reads the
//! clock, `SET NX` depends on what is there. [`Rule::for_command`] says how a command is treated, and
//! [`Translator::translate`] turns the command and its reply into [`Effect`]s. Nothing here touches
//! a socket or a clock.

mod deadline;
mod hash;
mod plain;
mod pop;
mod rule;
mod stream;
#[cfg(test)]
mod tests;

use crate::resp::{Reply, Request, Requests};

pub use rule::Rule;

/// A command that Redis has answered.
#[derive(Clone, Copy)]
pub struct Ran<'a> {
    pub request: Request<'a>,
    /// In RESP2 or RESP3.
    pub reply: Reply<'a>,
    /// The answer to what [`Rule::probe`] asked for. Without it, the effect is only an estimate.
    pub probe: Option<Reply<'a>>,
    /// Unix time in milliseconds.
    pub now: i64,
    /// Whether the server registers a stream consumer that reads nothing, as it does since Redis 7.2.
    pub registers_idle_consumers: bool,
}

/// One command for the remote.
#[derive(Clone, Copy, Debug)]
pub struct Effect<'a> {
    pub command: Request<'a>,
    pub expect: Expect<'a>,
}

/// What a remote that holds the same data answers, in RESP2.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expect<'a> {
    NoError,
    /// Even an error.
    Anything,
    Frame(&'a [u8]),
}

/// Whether the effects alone are sure to give the same data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub enum Fidelity {
    Exact,
    /// The command's keys have to be compared afterwards.
    Doubtful,
}

/// Turns commands into effects, with one buffer for all that have to be rewritten.
#[derive(Default)]
pub struct Translator {
    rewritten: Requests,
}

impl Translator {
    /// Calls `emit` for each effect of a command, in order. A command that did nothing has none.
    pub fn translate(
        &mut self,
        rule: Rule,
        ran: Ran<'_>,
        emit: &mut dyn FnMut(Effect<'_>),
    ) -> Fidelity {
        let out = &mut Out::new(&mut self.rewritten, emit);
        if ran.reply.is_error() {
            return rule.after_failure();
        }
        let fidelity = rule.apply(ran, out).unwrap_or(Fidelity::Doubtful);
        let is_estimate =
            ran.probe.is_none_or(Reply::is_error) && rule.probe(ran.request).is_some();
        if is_estimate && out.emitted {
            Fidelity::Doubtful
        } else {
            fidelity
        }
    }

    /// The same for a command from a replication stream. That is an effect already, but it may
    /// still carry a condition that held there, or syntax that only a replica accepts.
    pub fn relay(&mut self, rule: Rule, request: Request<'_>, emit: &mut dyn FnMut(Effect<'_>)) {
        let out = &mut Out::new(&mut self.rewritten, emit);
        let ran = Ran {
            request,
            reply: Reply::new(b":1\r\n"),
            probe: None,
            now: 0,
            registers_idle_consumers: false,
        };
        let rewritten = match rule {
            Rule::Set
            | Rule::As(_)
            | Rule::Copy
            | Rule::Expire(_)
            | Rule::Restore
            | Rule::Library => rule.apply(ran, out),
            Rule::StreamAdd | Rule::StreamTrim => stream::without_limit(request, out),
            _ => None,
        };
        if rewritten.is_none() {
            out.forward(request, Expect::NoError);
        }
    }
}

/// `None` stands for a command or a reply of a shape that is not known here, such as a new option.
type Translated = Option<Fidelity>;

const EXACT: Translated = Some(Fidelity::Exact);
const ONE: Expect<'static> = Expect::Frame(b":1\r\n");

/// Where rules put their effects.
struct Out<'a> {
    rewritten: &'a mut Requests,
    emit: &'a mut dyn FnMut(Effect<'_>),
    emitted: bool,
}

impl<'a> Out<'a> {
    fn new(rewritten: &'a mut Requests, emit: &'a mut dyn FnMut(Effect<'_>)) -> Self {
        Self {
            rewritten,
            emit,
            emitted: false,
        }
    }

    fn forward(&mut self, command: Request<'_>, expect: Expect<'_>) -> Translated {
        self.emitted = true;
        (self.emit)(Effect { command, expect });
        EXACT
    }

    fn send(&mut self, args: &[&[u8]], expect: Expect<'_>) -> Translated {
        self.rewritten.clear();
        self.rewritten.push_args(args);
        self.emitted = true;
        (self.emit)(Effect {
            command: self.rewritten.get(0),
            expect,
        });
        EXACT
    }

    /// Sends a command that should answer with the number of its `items`, unless there are none.
    fn send_counted(&mut self, head: &[&[u8]], items: &[&[u8]]) -> Translated {
        if items.is_empty() {
            return EXACT;
        }
        let count = format!(":{}\r\n", items.len());
        self.send(&[head, items].concat(), Expect::Frame(count.as_bytes()))
    }
}

impl<'a> Ran<'a> {
    fn key(self) -> &'a [u8] {
        self.request.arg(1)
    }

    /// Expects the local reply, which must be of a type that RESP2 and RESP3 write alike.
    fn same_reply(self) -> Expect<'a> {
        Expect::Frame(self.reply.frame())
    }

    fn did_nothing(self) -> bool {
        self.reply.is_nil() || matches!(self.reply.frame(), b":0\r\n" | b":-1\r\n" | b"*0\r\n")
    }
}

/// The index of the first argument from `start` on that is `word`.
fn find(request: Request<'_>, start: usize, word: &str) -> Option<usize> {
    (start..request.len()).find(|&index| request.is(index, word))
}

fn is_any(request: Request<'_>, index: usize, words: &[&str]) -> bool {
    words.iter().any(|word| request.is(index, word))
}

/// A number as an argument.
struct Decimal {
    digits: [u8; 20],
    length: usize,
}

impl Decimal {
    fn new(value: impl itoa::Integer) -> Self {
        let mut buffer = itoa::Buffer::new();
        let text = buffer.format(value).as_bytes();
        let mut digits = [0; 20];
        digits[..text.len()].copy_from_slice(text);
        Self {
            digits,
            length: text.len(),
        }
    }
}

impl std::ops::Deref for Decimal {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.digits[..self.length]
    }
}

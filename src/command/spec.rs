//! All that is known about one command or subcommand.

use super::keys::KeyRun;
use super::{Handling, Keys};
use crate::metrics::CommandId;
use crate::resp::{Reply, Request};

/// What a command does to the data, and so where it may run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Touches no data and no server in particular: `PING`, `TIME`.
    None,
    /// Any copy that is fresh enough can answer.
    Read,
    /// Changes no data, but only the primary's answer counts: `INFO`, `OBJECT`.
    Inspect,
    /// Changes the server rather than the data: `CONFIG SET`.
    Admin,
    /// May change data or reach replicas: writes, scripts, `PUBLISH`, and whatever is unknown.
    Write,
}

impl Access {
    /// Whether running the command twice does no harm.
    pub fn is_repeatable(self) -> bool {
        matches!(self, Self::None | Self::Read | Self::Inspect)
    }
}

#[derive(Clone, Debug)]
pub struct Spec {
    /// In lower case, with a bar before a subcommand: `get`, `config|set`. Empty if unknown.
    pub name: Box<str>,
    pub id: CommandId,
    /// The position in its catalog; see [`Catalog::at`](super::Catalog::at).
    pub index: usize,
    pub access: Access,
    pub handling: Handling,
    /// Refused inside `MULTI`.
    pub no_multi: bool,
    /// It may touch keys beyond [`Self::keys`], as scripts, `SORT BY` and `FLUSHDB` do.
    pub hidden_keys: bool,
    arity: i64,
    key_runs: Vec<KeyRun>,
    only_key: Option<usize>,
}

impl Spec {
    pub(super) fn unknown() -> Self {
        Self {
            name: Box::default(),
            id: CommandId::OTHER,
            index: 0,
            access: Access::Write,
            handling: Handling::Plain,
            no_multi: false,
            hidden_keys: true,
            arity: -1,
            key_runs: Vec::new(),
            only_key: None,
        }
    }

    /// A command of our own table that the server has not described, or not yet.
    pub(super) fn undescribed(name: &str) -> Self {
        let access = own_access(name).unwrap_or(Access::Write);
        Self {
            name: name.into(),
            id: CommandId::of(name),
            access,
            handling: Handling::of(name),
            ..Self::unknown()
        }
    }

    /// Reads one entry of the `COMMAND` reply.
    pub(super) fn parse(entry: Reply<'_>) -> Option<Self> {
        let fields: Vec<Reply<'_>> = entry.items().collect();
        let name = fields.first()?.text()?.to_ascii_lowercase();
        let flags = *fields.get(2)?;
        let flagged = |flag: &str| flags.items().any(|item| item.text() == Some(flag));
        let number = |index: usize| fields.get(index)?.int();

        let (mut key_runs, mut hidden_keys): (Vec<KeyRun>, bool) = match fields.get(8) {
            Some(specs) => {
                let runs: Vec<KeyRun> = specs.items().filter_map(KeyRun::parse).collect();
                let incomplete = runs.len() < specs.items().len();
                (runs, incomplete)
            }
            None => (
                KeyRun::legacy(number(3)?, number(4)?, number(5)?)
                    .into_iter()
                    .collect(),
                flagged("movablekeys"),
            ),
        };
        if name == "sort" {
            key_runs.push(KeyRun::after_last("STORE"));
        }
        let is_script = is_script(&name);
        let touches_no_key = matches!(name.as_str(), "publish" | "script|load" | "script|flush");
        hidden_keys |= is_script || (key_runs.is_empty() && !touches_no_key);

        let access = own_access(&name).unwrap_or(if flagged("write") {
            Access::Write
        } else if flagged("readonly") {
            Access::Read
        } else if is_script || flagged("module") || flagged("may_replicate") {
            Access::Write
        } else {
            Access::Admin
        });
        let handling = match Handling::of(&name) {
            Handling::Plain if flagged("blocking") => {
                Handling::Blocking(super::TimeoutArg::Unknown)
            }
            handling => handling,
        };
        let only_key = match key_runs.as_slice() {
            [only] => only.fixed_position(),
            _ => None,
        };
        Some(Self {
            id: CommandId::of(&name),
            name: name.into(),
            index: 0,
            access,
            handling,
            no_multi: flagged("no_multi"),
            hidden_keys,
            arity: number(1)?,
            key_runs,
            only_key,
        })
    }

    pub fn is_script(&self) -> bool {
        is_script(&self.name)
    }

    pub fn is_known(&self) -> bool {
        !self.name.is_empty()
    }

    /// Whether the server would accept this many arguments.
    #[inline]
    pub fn fits(&self, request: Request<'_>) -> bool {
        let given = request.len() as i64;
        given == self.arity || (self.arity < 0 && given >= -self.arity)
    }

    /// The keys that the command names, or for sharded pub/sub the channels.
    #[inline]
    pub fn keys<'a>(&'a self, request: Request<'a>) -> Keys<'a> {
        Keys::new(request, self.only_key, &self.key_runs)
    }
}

fn is_script(name: &str) -> bool {
    name.starts_with("eval") || name.starts_with("fcall")
}

/// Where the server's flags do not tell enough.
fn own_access(name: &str) -> Option<Access> {
    let container = name.split('|').next().unwrap_or(name);
    Some(match (container, name) {
        ("ping" | "echo" | "time" | "command" | "lolwut" | "hello" | "select", _) => Access::None,
        // Access times and memory use are each server's own, and `TOUCH` is meant for the primary's.
        ("info" | "role" | "lastsave" | "object" | "touch" | "pubsub", _)
        | (
            _,
            "client|id" | "client|setname" | "client|getname" | "client|info" | "client|list"
            | "client|kill" | "client|unblock" | "client|reply" | "config|get" | "script|exists"
            | "function|list" | "acl|whoami" | "memory|usage",
        ) => Access::Inspect,
        ("publish" | "spublish", _) | (_, "script|load" | "script|flush") => Access::Write,
        _ => return None,
    })
}

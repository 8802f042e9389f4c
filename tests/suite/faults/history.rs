//! All that the checker gets to see of a run.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Instant;

use super::plan::Fault;
use crate::support::Snapshot;

/// What a client was told about a write.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Told {
    Done,
    Refused,
    Unknown,
}

/// Unique in a run. On the wire it is `client.number`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Item {
    pub client: usize,
    pub number: u64,
}

impl Item {
    pub fn parse(text: &str) -> Option<Self> {
        let (client, number) = text.split_once('.')?;
        Some(Self {
            client: client.parse().ok()?,
            number: number.parse().ok()?,
        })
    }
}

impl std::fmt::Display for Item {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "{}.{}", self.client, self.number)
    }
}

/// An item pushed on a list that only its DC writes: on `STEM:list` alone, or on `STEM:left` and
/// `STEM:right` in one transaction.
#[derive(Clone, Debug)]
pub struct Append {
    pub item: Item,
    pub dc: usize,
    /// For a transaction, the left one.
    pub key: String,
    pub told: Told,
    pub reply: String,
    pub sent: Instant,
    /// When the reply came.
    pub at: Instant,
}

/// A read of the client's own key, on another connection to the same proxy.
#[derive(Clone, Debug)]
pub struct Read {
    pub dc: usize,
    /// The last acknowledged write.
    pub expected: Item,
    pub seen: Option<Item>,
    /// From that acknowledgement to the read's reply.
    pub span: Range<Instant>,
}

#[derive(Clone, Debug)]
pub struct Incident {
    pub fault: Fault,
    /// Until every proxy served again.
    pub span: Range<Instant>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Event {
    Pushed {
        key: String,
        item: Item,
    },
    /// The key was deleted or restored: by a repair, or as its slot moved.
    Replaced {
        key: String,
    },
}

/// What one server ran for its clients, without a gap.
#[derive(Clone, Debug)]
pub struct Trace {
    pub dc: usize,
    pub since: Instant,
    pub events: Vec<Event>,
}

#[derive(Clone, Default)]
pub struct History {
    pub appends: Vec<Append>,
    pub reads: Vec<Read>,
    /// Replies that cannot have been to the command that got them.
    pub stray_replies: Vec<String>,
    pub incidents: Vec<Incident>,
    pub traces: Vec<Trace>,
    /// The data at the end, by DC.
    pub outcome: BTreeMap<usize, Snapshot>,
    /// What the proxies list as problems at the end.
    pub problems: String,
}

impl History {
    pub fn extend(&mut self, client: History) {
        self.appends.extend(client.appends);
        self.reads.extend(client.reads);
        self.stray_replies.extend(client.stray_replies);
    }
}

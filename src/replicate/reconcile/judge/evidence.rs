//! What is known about the writes to one key.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::journal::SourceId;
use crate::replicate::reconcile::trail::{Marks, Write};

/// The most bytes of commands that a span keeps.
const MAX_COMMANDS: usize = 64 << 10;

/// One source's writes on their way from the DC where they ran to another.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Link {
    pub source: SourceId,
    pub origin: String,
    pub target: String,
}

impl Link {
    /// One journal keeps its writes to one DC in order, so these are never concurrent.
    pub fn same_writer(&self, other: &Link) -> bool {
        self.source == other.source && self.origin == other.origin
    }
}

/// A run of writes to a key over one link. Times are microseconds since the Unix epoch.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Span {
    pub link: Arc<Link>,
    /// When the first of them ran in its own DC.
    pub first: u64,
    /// When the last did, by when it was applied in the target, and its number.
    pub written: u64,
    pub applied: u64,
    pub serial: u64,
    /// Those of all the writes, except that overwriting the key makes good a refusal or a doubt.
    pub marks: Marks,
    /// The writes from the last that overwrote the key, as commands, or nothing if any of them is unknown.
    #[serde(default, skip_serializing_if = "<[u8]>::is_empty")]
    pub commands: Box<[u8]>,
}

impl Span {
    pub fn new(link: &Arc<Link>, write: &Write<'_>) -> Self {
        Self {
            link: link.clone(),
            first: write.written,
            written: write.written,
            applied: write.applied,
            serial: write.serial,
            marks: write.marks,
            commands: write.commands.into(),
        }
    }

    pub fn absorb(&mut self, write: &Write<'_>) {
        self.applied = self.applied.max(write.applied);
        if write.serial <= self.serial {
            return;
        }
        self.serial = write.serial;
        if write.marks.has(Marks::COPY) {
            self.marks |= Marks::COPY;
            return;
        }
        self.written = self.written.max(write.written);
        if write.marks.has(Marks::OVERWRITES) {
            self.marks = self.marks.without(Marks::REFUSED | Marks::UNREPLAYED) | write.marks;
            self.commands = write.commands.into();
            return;
        }
        self.marks |= write.marks;
        let known = !self.commands.is_empty() && !write.commands.is_empty();
        self.commands = match known && self.commands.len() + write.commands.len() <= MAX_COMMANDS {
            true => [&self.commands, write.commands].concat().into(),
            false => Box::default(),
        };
    }

    /// Whether each began before the other had arrived, as far as clocks `skew` apart can tell.
    pub fn overlaps(&self, first: u64, applied: u64, skew: u64) -> bool {
        self.first <= applied.saturating_add(skew) && first <= self.applied.saturating_add(skew)
    }

    pub fn is_contested(&self) -> bool {
        self.marks.has(Marks::CONTESTED)
    }

    fn rivalry(&self) -> Marks {
        let found = [Marks::CONTESTED, Marks::RACED, Marks::AFTER_MOVE]
            .into_iter()
            .find(|&mark| self.marks.has(mark));
        found.unwrap_or_default()
    }

    pub fn weight(&self) -> usize {
        size_of::<Self>() + self.commands.len()
    }
}

/// A DC whose copy has been chosen.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pin {
    pub dc: String,
    pub since: u64,
    /// The other copies are known to miss something, so this one wins even against their writes.
    /// Otherwise it is only the choice of the last repair.
    pub firm: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Evidence {
    /// For each link, at most one span of contested writes, one of raced ones, one of those after
    /// a move, and one of others.
    pub spans: Vec<Span>,
    /// When the latest write of any kind ran.
    pub last_written: u64,
    pub pin: Option<Pin>,
    /// DCs that may have written the key without leaving a trail.
    pub unrecorded: BTreeSet<String>,
    /// By when they had, if that is known.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub unrecorded_until: Option<u64>,
    /// When the latest client's write that the trail has shown ran, and in which DC.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_writer: Option<(u64, String)>,
    /// It has shown one in another DC too.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub several_writers: bool,
}

impl Evidence {
    pub fn has(&self, marks: Marks) -> bool {
        self.marks().has(marks)
    }

    /// Those of all spans together.
    pub fn marks(&self) -> Marks {
        (self.spans.iter()).fold(Marks::NONE, |marks, span| marks | span.marks)
    }

    pub fn add_unrecorded(&mut self, dcs: &BTreeSet<String>, until: u64) {
        if !dcs.is_empty() {
            self.unrecorded.extend(dcs.iter().cloned());
            self.unrecorded_until = self.unrecorded_until.max(Some(until));
        }
    }

    /// The one DC that is known to write the key.
    pub fn sole_writer(&self) -> Option<&str> {
        let (_, dc) = self.last_writer.as_ref()?;
        let is_foreign = |span: &Span| span.link.origin != *dc && !span.marks.has(Marks::MOVED);
        (!self.several_writers && !self.spans.iter().any(is_foreign)).then_some(dc)
    }

    /// The DC whose write is later than any other, including those that left no trail.
    pub fn latest_despite_gaps(&self) -> Option<&str> {
        let (time, dc) = self.last_writer.as_ref()?;
        let is_later = |span: &Span| span.written > *time && !span.marks.has(Marks::MOVED);
        (*time > self.unrecorded_until? && !self.spans.iter().any(is_later)).then_some(dc)
    }

    /// Takes note of any write to the key.
    pub fn follow(&mut self, link: &Arc<Link>, write: &Write<'_>) {
        self.last_written = self.last_written.max(write.written);
        if write.marks.has(Marks::MOVED) {
            return;
        }
        self.several_writers |= (self.last_writer.iter()).any(|(_, dc)| *dc != link.origin);
        let is_latest = |(time, _): &(u64, String)| *time < write.written;
        if self.last_writer.as_ref().is_none_or(is_latest) {
            self.last_writer = Some((write.written, link.origin.clone()));
        }
        let moved = |span: &Span| span.marks.has(Marks::MOVED) && span.link.origin == link.origin;
        if self.spans.iter().any(moved) {
            self.add(&Span {
                marks: Marks::AFTER_MOVE,
                commands: Box::default(),
                ..Span::new(link, write)
            });
        }
    }

    pub fn add(&mut self, span: &Span) {
        self.last_written = self.last_written.max(span.written);
        let like = |old: &&mut Span| old.link == span.link && old.rivalry() == span.rivalry();
        let Some(old) = self.spans.iter_mut().find(like) else {
            self.spans.push(span.clone());
            return;
        };
        // A contest or a race is judged by its latest writes alone.
        let marks = match (span.rivalry() != Marks::NONE, span.serial >= old.serial) {
            (true, true) => span.marks,
            (true, false) => old.marks,
            (false, _) => old.marks | span.marks,
        };
        if span.serial >= old.serial {
            old.clone_from(span);
        }
        old.marks = marks;
    }

    pub fn weight(&self) -> usize {
        self.spans.iter().map(Span::weight).sum()
    }
}

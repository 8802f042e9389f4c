//! Turns applied records into trail entries, and marks the writes that replay may not get right.

use foldhash::HashSet;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::journal::SourceId;
use crate::replicate::reconcile::trail::{Entry, Marks, Write};
use crate::replicate::record::{Command, Op, Reason, Record, Traits};

/// A write that took longer, in microseconds, may have outlived a deadline that nobody recalls.
const LATE: u64 = 1_000_000;
/// A write that took longer leaves time for two other sources to overwrite it everywhere.
const SLOW: u64 = 200_000;
const ENTRY_SIZE: usize = 32 << 10;
const MAX_REFUSED_COMMAND: usize = 64 << 10;
const MAX_SLOW_COMMAND: usize = 1 << 10;
const MAX_REFUSED_KEYS: usize = 4096;

/// The deadlines that recent writes have set: a table of fixed size that forgets on collision.
#[derive(Default)]
struct Deadlines(Vec<u64>);

impl Deadlines {
    const SLOTS: usize = 1 << 18;
    /// A slot holds milliseconds in these bits, and some of the key's hash in the others.
    const TIME: u64 = (1 << 44) - 1;

    fn set(&mut self, hash: u64, deadline: u64) {
        self.0.resize(Self::SLOTS, 0);
        self.0[hash as usize % Self::SLOTS] = hash & !Self::TIME | deadline.min(Self::TIME);
    }

    /// In microseconds.
    fn get(&self, hash: u64) -> Option<u64> {
        let slot = self.0.get(hash as usize % Self::SLOTS)?;
        ((slot ^ hash) & !Self::TIME == 0).then_some((slot & Self::TIME) * 1000)
    }
}

/// What is to be left in the remote.
#[derive(Default)]
pub struct Post {
    pub entries: Vec<Entry>,
    /// DCs whose writes were lost.
    pub unrecorded: Vec<String>,
}

pub struct Triage {
    source: SourceId,
    target: String,
    /// How far clocks may be apart, in microseconds.
    pub skew: u64,
    /// Three sources or more: enough for a write to be overwritten in every DC by older ones.
    pub crowded: bool,
    /// Another source is behind in the target, so its older writes may land on top of these.
    pub rival_lags: bool,
    deadlines: Deadlines,
    /// Keys whose writes the remote has refused lately.
    refused: HashSet<u64>,
}

impl Triage {
    pub fn new(source: SourceId, target: &str) -> Self {
        Self {
            source,
            target: target.to_owned(),
            skew: 0,
            crowded: false,
            rival_lags: false,
            deadlines: Deadlines::default(),
            refused: HashSet::default(),
        }
    }

    /// Takes a record whose items are numbered from `serial`, and were applied by `applied`.
    /// `doubts` has the shipper's marks for each of them.
    pub fn record(
        &mut self,
        record: Record<'_>,
        serial: u64,
        applied: u64,
        doubts: &[Marks],
        out: &mut Post,
    ) {
        let header = record.header;
        if !header.is_for(&self.target) {
            return;
        }
        let fits = |entry: &Entry| entry.origin == header.origin && entry.size() < ENTRY_SIZE;
        let mut entry = match out.entries.pop_if(|entry| fits(entry)) {
            Some(entry) => entry,
            None => Entry::new(self.source, header.origin),
        };
        for (index, item) in record.items().enumerate() {
            let mut write = Write {
                db: item.db,
                marks: doubts.get(index).copied().unwrap_or_default(),
                serial: serial + index as u64,
                written: header.time,
                applied: applied.max(header.time),
                ..Write::default()
            };
            match item.op {
                Op::Command(command) if command.keys.is_empty() && swaps_databases(command) => {
                    entry.push(&Write {
                        marks: Marks::ALL_KEYS,
                        ..write
                    });
                }
                Op::Command(command) => {
                    if header.only_to.is_some() {
                        write.marks |= Marks::COPY;
                    }
                    for key in command.keys.iter() {
                        entry.push(&self.judge(Write { key, ..write }, command));
                    }
                }
                Op::Suspect { key, reason } => entry.push(&Write {
                    key,
                    marks: match reason {
                        Reason::Moved => Marks::MOVED,
                        Reason::InDoubt | Reason::NotReplayed => Marks::UNREPLAYED,
                    },
                    ..write
                }),
                Op::Flush { .. } => entry.push(&Write {
                    marks: Marks::ALL_KEYS,
                    ..write
                }),
                Op::Resync { .. } => out.lose(header.origin),
                Op::Publish { .. } => {}
            }
        }
        if entry.size() > 0 {
            out.entries.push(entry);
        }
    }

    fn judge<'a>(&mut self, mut write: Write<'a>, command: Command<'a>) -> Write<'a> {
        let hash = xxh3_64_with_seed(write.key, write.db.into());
        let overwrites =
            command.facts.traits.contains(Traits::OVERWRITES) && !write.marks.has(Marks::COPY);
        let delay = write.applied - write.written;
        if command.facts.traits.contains(Traits::SCRIPT) {
            write.marks |= Marks::SCRIPT;
        } else if overwrites {
            // What the key held does not matter, so neither does the reply.
            write.marks = write.marks.without(Marks::UNOBSERVED) | Marks::OVERWRITES;
        } else if !write.marks.has(Marks::COPY) {
            let window = write.written.saturating_sub(self.skew)..=write.applied + self.skew;
            if delay > LATE
                || self
                    .deadlines
                    .get(hash)
                    .is_some_and(|at| window.contains(&at))
            {
                write.marks |= Marks::LATE;
            }
        }
        if let Some(deadline) = command.facts.deadline {
            self.deadlines.set(hash, deadline);
        }

        if write.marks.has(Marks::REFUSED) {
            if self.refused.len() >= MAX_REFUSED_KEYS {
                self.refused.clear();
            }
            self.refused.insert(hash);
        } else if overwrites && !self.refused.is_empty() {
            self.refused.remove(&hash);
        }
        let room = if self.refused.contains(&hash) {
            MAX_REFUSED_COMMAND
        } else if overwrites && self.crowded && (self.rival_lags || delay > SLOW) {
            MAX_SLOW_COMMAND
        } else {
            0
        };
        let stands_alone = || command.keys.iter().count() == 1 && !write.marks.has(Marks::SCRIPT);
        if command.frame.len() <= room && stands_alone() {
            write.commands = command.frame;
        }
        write
    }
}

impl Post {
    pub fn lose(&mut self, origin: &str) {
        if !self.unrecorded.iter().any(|dc| dc == origin) {
            self.unrecorded.push(origin.to_owned());
        }
    }

    pub fn size(&self) -> usize {
        self.entries.iter().map(Entry::size).sum()
    }
}

fn swaps_databases(command: Command<'_>) -> bool {
    let start = b"*3\r\n$6\r\nSWAPDB";
    command
        .frame
        .get(..start.len())
        .is_some_and(|frame| frame.eq_ignore_ascii_case(start))
}

//! Turns journal records into batches. It has no socket and no clock.

use std::collections::BTreeSet;
use std::time::Duration;

use super::batch::{Batch, Check};
use super::checkpoint::Stored;
use super::drafts::{Drafts, StreamIndex};
use super::history::History;
use super::layout::Lane;
use super::route::{self, Route};
use crate::command::RESERVED_PREFIX;
use crate::journal::{Chunk, Entry, Kind, Position};
use crate::replicate::feed::Doubt;
use crate::replicate::own_keys;
use crate::replicate::record::{BadRecord, Expect, Item, Op, Record, Traits};

/// An older message is not published: its subscribers would take it for news.
const MESSAGE_LIFE: Duration = Duration::from_secs(2);

/// What must happen before the next record can be planned.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Halt {
    /// Read this stream's checkpoints.
    Stream {
        id: String,
        origin: String,
    },
    /// Find out whether the remote has this database. A failed `SELECT` would not stop a
    /// transaction, whose writes would go to the wrong one.
    Database(u32),
    /// Deliver the record's wide items.
    Wide,
    /// Wait until a slot has been moved.
    Migrating,
    Unreadable(BadRecord),
}

#[derive(Default)]
pub struct Plan {
    /// One for each shard.
    pub batches: Vec<Batch>,
    /// The records before this are in the batches, or need no sending.
    pub end: Position,
    pub halt: Option<Halt>,
    /// When the first record for this DC ran.
    pub oldest: Option<u64>,
    pub doubts: Vec<(u64, Doubt)>,
    /// Why items were left out, for each that the remote cannot take.
    pub undeliverable: Vec<&'static str>,
    pub stale_messages: u64,
    pub findings: Findings,
}

/// What reading delivered records again has shown.
#[derive(Clone, Copy, Default)]
pub struct Findings {
    /// A slot has lost its checkpoint, though its shard has not gone back.
    pub evicted: bool,
    /// The remote has lost writes of a stream, and this journal may not be able to send them all.
    pub stream_went_back: bool,
}

pub struct Planner {
    pub dc: String,
    pub drafts: Drafts,
    pub history: History,
    /// Items that the remote has refused for good.
    pub refused: BTreeSet<u64>,
    /// The remote has the databases up to the first, and none from the second on.
    pub databases: (u32, u32),
    /// The record whose wide items have been delivered.
    pub wide_done: Option<Position>,
}

/// An item on its way into a transaction.
#[derive(Clone, Copy)]
struct Step<'a> {
    item: Item<'a>,
    number: u64,
    record_end: Position,
    stream: Option<StreamIndex>,
}

impl Planner {
    /// `now` is in microseconds since the Unix epoch.
    pub fn plan(&mut self, chunk: &Chunk, now: u64) -> Plan {
        let mut plan = Plan {
            end: chunk.end(),
            ..Plan::default()
        };
        for entry in chunk.entries() {
            if entry.kind == Kind::Record
                && !entry.payload.is_empty()
                && let Err(halt) = self.add_record(&entry, now, &mut plan)
            {
                (plan.end, plan.halt) = (entry.start, Some(halt));
                break;
            }
        }
        if self.drafts.layout.is_cluster() {
            self.drafts.move_anchors(plan.end);
        }
        plan.batches = self.drafts.finish();
        plan
    }

    fn add_record(&mut self, entry: &Entry<'_>, now: u64, plan: &mut Plan) -> Result<(), Halt> {
        let record = Record::parse_header(entry.payload).map_err(Halt::Unreadable)?;
        if !record.header.is_for(&self.dc) {
            return Ok(());
        }
        let find_stream = |id: &str| {
            self.drafts.stream(id).ok_or_else(|| Halt::Stream {
                id: id.into(),
                origin: record.header.origin.into(),
            })
        };
        let stream = record.header.stream.map(find_stream).transpose()?;
        let flushed = self.inspect(record, entry, stream)?;
        let is_stale = now.saturating_sub(record.header.time) > MESSAGE_LIFE.as_micros() as u64;
        plan.oldest.get_or_insert(record.header.time);

        for (item, number) in record.items().zip(entry.start.items..).skip(flushed) {
            let step = Step {
                item,
                number,
                record_end: entry.end,
                stream,
            };
            match route::route(&item.op, &self.drafts.layout) {
                Route::Nowhere | Route::Wide => {}
                Route::Lane(lane) => self.add_item(step, lane, is_stale, plan),
                Route::Slots => self.add_by_key(step, plan),
            }
        }
        Ok(())
    }

    /// Finds what stands in the way of a record before any of it is drafted, since it must go
    /// whole. Returns how many of its first items a wide flush has made pointless.
    fn inspect(
        &self,
        record: Record<'_>,
        entry: &Entry<'_>,
        stream: Option<StreamIndex>,
    ) -> Result<usize, Halt> {
        let (layout, (last_known, first_absent)) = (&self.drafts.layout, self.databases);
        let is_migrating = |lane: Lane| {
            self.drafts.own[lane] == Stored::Unknown
                || stream.is_some_and(|index| self.drafts.streams[index].1[lane] == Stored::Unknown)
        };
        let must_wait = self.drafts.has_unknown && entry.end > self.history.confirmed;
        let mut flushed = 0;
        for (index, item) in record.items().enumerate() {
            if last_known < item.db && item.db < first_absent {
                return Err(Halt::Database(item.db));
            }
            if route::is_wide(&item.op, layout) {
                if self.wide_done != Some(entry.start) {
                    return Err(Halt::Wide);
                }
                if matches!(item.op, Op::Flush { all, .. } if all || item.db == 0) {
                    flushed = index;
                }
            } else if must_wait {
                let blocked = match (route::route(&item.op, layout), item.op) {
                    (Route::Lane(lane), _) => is_migrating(lane),
                    (Route::Slots, Op::Command(command)) => command
                        .keys
                        .iter()
                        .any(|key| is_migrating(layout.lane_of(key))),
                    _ => false,
                };
                if blocked {
                    return Err(Halt::Migrating);
                }
            }
        }
        Ok(flushed)
    }

    #[inline]
    fn add_item(&mut self, step: Step<'_>, lane: Lane, is_stale: bool, plan: &mut Plan) {
        if !self.is_due(step, lane, plan) {
            return;
        }
        let Step { item, number, .. } = step;
        let check = |expect| Check {
            expect,
            item: Some(number),
        };
        let is_cluster = self.drafts.layout.is_cluster();
        let writes = &mut self.drafts.open(lane, step.record_end).writes;
        if is_cluster
            && matches!(item.op, Op::Command(it) if it.facts.traits.contains(Traits::SCRIPT))
        {
            // In a moving slot Redis would stop the script half-way, at the first key that is not
            // there. Naming such a key makes it turn the whole transaction away.
            let missing = format!("{RESERVED_PREFIX}missing:{{{}}}", own_keys::tag(lane));
            writes.push_args(0, &[b"GET", missing.as_bytes()], Check::OWN);
        }
        match item.op {
            Op::Publish { .. } if is_stale => plan.stale_messages += 1,
            Op::Publish { frame } => writes.push(0, frame, check(Expect::Anything)),
            _ if item.db >= self.databases.1 => {
                plan.leave_out(number, "it has no database of that number");
            }
            Op::Command(command) if !command.keys.is_empty() => {
                writes.push(item.db, command.frame, check(command.facts.expect));
            }
            _ => {
                let (requests, expect) = route::keyless_command(&item);
                writes.push(item.db, requests.bytes(), check(expect));
            }
        }
    }

    fn add_by_key(&mut self, step: Step<'_>, plan: &mut Plan) {
        let Op::Command(command) = step.item.op else {
            return;
        };
        let Some(parts) = route::split_by_key(command.frame).filter(|_| step.item.db == 0) else {
            // The first key's checkpoint remembers that this has been reported.
            let first = command.keys.iter().next().unwrap_or_default();
            if self.is_due(step, self.drafts.layout.lane_of(first), plan) {
                plan.leave_out(step.number, "a Cluster cannot run a command across slots");
            }
            return;
        };
        let check = Check {
            expect: Expect::Success,
            item: Some(step.number),
        };
        for part in parts.iter() {
            let lane = self.drafts.layout.lane_of(part.arg(1));
            if self.is_due(step, lane, plan) {
                let draft = self.drafts.open(lane, step.record_end);
                draft.writes.push(0, part.frame(), check);
            }
        }
    }

    /// Whether the lane still needs the item. If it has not passed it, its checkpoint will.
    #[inline]
    fn is_due(&mut self, step: Step<'_>, lane: Lane, plan: &mut Plan) -> bool {
        let Step {
            number, record_end, ..
        } = step;
        let was_delivered = self.history.was_delivered(record_end);
        match self.drafts.own[lane] {
            Stored::Unknown => return false,
            Stored::At(applied) if applied >= record_end => {
                if !self.history.was_observed(lane, record_end) {
                    plan.doubts.push((number, Doubt::Unobserved));
                }
                return false;
            }
            // Either a failover lost the slot's first write, or only its checkpoint is gone.
            Stored::Missing if was_delivered => {
                plan.doubts.push((number, Doubt::Contradicted));
                if self
                    .history
                    .had_reached(self.drafts.layout.shard_of(lane), record_end)
                {
                    plan.findings.evicted = true;
                    return false;
                }
            }
            Stored::At(_) | Stored::Missing => {}
        }
        self.drafts.open(lane, record_end);
        let claim = |stream| {
            self.drafts
                .claim(lane, record_end, stream, step.item.offset)
        };
        let is_lacking = step.stream.is_none_or(claim);
        if was_delivered && step.stream.is_some() {
            // If the stream's checkpoint is ahead, another journal may have stepped over the item.
            let shard = self.drafts.layout.shard_of(lane);
            plan.findings.stream_went_back |=
                !is_lacking || !self.history.has_kept_the_others(shard);
        }
        is_lacking && !self.refused.contains(&number)
    }
}

impl Plan {
    fn leave_out(&mut self, item: u64, why: &'static str) {
        self.doubts.push((item, Doubt::Contradicted));
        self.undeliverable.push(why);
    }
}

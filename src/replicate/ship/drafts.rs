//! Collects writes by lane, and turns each lane's into one guarded transaction.

use super::batch::{Batch, Guards, Writes};
use super::checkpoint::{Checkpoints, Stored};
use super::layout::{Lane, Layout};
use crate::journal::Position;

/// The memory that all lanes together keep for their next transactions.
const KEPT_BYTES: usize = 4 << 20;

/// An index into [`Drafts::streams`].
pub type StreamIndex = usize;

#[derive(Default)]
pub struct Draft {
    lane: Lane,
    /// The checkpoint to store.
    position: Position,
    marks: Vec<Mark>,
    pub writes: Writes,
}

/// How a transaction moves one stream's checkpoint.
struct Mark {
    stream: StreamIndex,
    offset: Stored<u64>,
    /// The record that last moved it, and where it was before that record.
    record: Position,
    before_record: Stored<u64>,
}

pub struct Drafts {
    pub layout: Layout,
    /// The remote's checkpoints as they will be once everything sent has run.
    pub own: Checkpoints<Position>,
    pub streams: Vec<(String, Checkpoints<u64>)>,
    /// Whether any of those checkpoints could not be read.
    pub has_unknown: bool,
    /// For each shard, the lane that stands for it.
    pub anchors: Vec<Option<Lane>>,
    /// For each lane, its place among the first `open` drafts. The others wait to be reused.
    index: Vec<Option<u16>>,
    drafts: Vec<Draft>,
    open: usize,
    guards: Guards,
}

impl Drafts {
    pub fn new(layout: Layout, own: Checkpoints<Position>) -> Self {
        Self {
            index: vec![None; layout.lanes()],
            has_unknown: own.has_unknown(),
            anchors: (0..layout.shards())
                .map(|shard| own.anchor(&layout, shard))
                .collect(),
            layout,
            own,
            streams: Vec::new(),
            drafts: Vec::new(),
            open: 0,
            guards: Guards::default(),
        }
    }

    pub fn add_stream(&mut self, id: String, checkpoints: Checkpoints<u64>) {
        self.has_unknown |= checkpoints.has_unknown();
        self.streams.push((id, checkpoints));
    }

    pub fn stream(&self, id: &str) -> Option<StreamIndex> {
        self.streams.iter().position(|(known, _)| known == id)
    }

    /// The lane's transaction, which will move its checkpoint at least to `position`.
    #[inline]
    pub fn open(&mut self, lane: Lane, position: Position) -> &mut Draft {
        let index = self.index[usize::from(lane)].get_or_insert_with(|| {
            if self.open == self.drafts.len() {
                self.drafts.push(Draft::default());
            }
            self.drafts[self.open].lane = lane;
            self.open += 1;
            (self.open - 1) as u16
        });
        let draft = &mut self.drafts[usize::from(*index)];
        draft.position = position;
        draft
    }

    /// Moves the lane's checkpoint for a stream to `offset`. False if it was there before this
    /// record: the remote has the item from another journal, or from earlier in this one.
    pub fn claim(
        &mut self,
        lane: Lane,
        record: Position,
        stream: StreamIndex,
        offset: u64,
    ) -> bool {
        let stored = self.streams[stream].1[lane];
        let marks = &mut self.open(lane, record).marks;
        let index = marks.iter().position(|mark| mark.stream == stream);
        let index = index.unwrap_or_else(|| {
            marks.push(Mark {
                stream,
                offset: stored,
                record,
                before_record: stored,
            });
            marks.len() - 1
        });
        let mark = &mut marks[index];
        if std::mem::replace(&mut mark.record, record) != record {
            mark.before_record = mark.offset;
        }
        mark.offset.raise_to(offset);
        !mark.before_record.covers(offset)
    }

    /// Moves the anchor of each shard that is written to up to `end`. A shard's newest checkpoint
    /// then shows how far it has come, even if those of the slots written to are evicted.
    pub fn move_anchors(&mut self, end: Position) {
        for index in 0..self.open {
            if let Some(anchor) = self.anchors[self.layout.shard_of(self.drafts[index].lane)] {
                self.open(anchor, end);
            }
        }
    }

    /// One batch for each shard, empty where it gets nothing.
    pub fn finish(&mut self) -> Vec<Batch> {
        let mut batches: Vec<_> = (0..self.layout.shards())
            .map(|_| Batch::default())
            .collect();
        for draft in &mut self.drafts[..std::mem::take(&mut self.open)] {
            let (lane, expected) = (draft.lane, self.own[draft.lane]);
            let position = expected.value().unwrap_or_default().max(draft.position);
            self.own[lane] = Stored::At(position);
            self.guards.push(
                |out| self.own.write_key(lane, out),
                |out| expected.encode(out),
                |out| self.own[lane].encode(out),
            );
            for mark in draft.marks.drain(..) {
                let stream = &mut self.streams[mark.stream].1;
                let expected = std::mem::replace(&mut stream[lane], mark.offset);
                // A journal that only passes what another has delivered need not race with it.
                if expected == mark.offset && draft.writes.is_empty() {
                    continue;
                }
                self.guards.push(
                    |out| stream.write_key(lane, out),
                    |out| expected.encode(out),
                    |out| mark.offset.encode(out),
                );
            }
            let batch = &mut batches[self.layout.shard_of(lane)];
            batch.push(lane, position, &mut self.guards, &mut draft.writes);
            draft.writes.shrink_to(KEPT_BYTES / self.layout.lanes());
            self.index[usize::from(lane)] = None;
        }
        batches
    }
}

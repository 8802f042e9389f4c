//! Delivers what concerns all lanes at once: a flush or a function library for a Cluster, and the
//! flush of one shard of a Cluster for any remote.
//!
//! Such an item is a barrier. Everything before it is confirmed first, and nothing after it is sent
//! until every shard has it. So a shard with any checkpoint past the item has run it. The reverse
//! does not hold, since slots move, so an item that was once delivered runs again only on proof.

use super::batch::Check;
use super::drafts::StreamIndex;
use super::layout::Lane;
use super::route;
use super::session::Session;
use super::stop::Stop;
use crate::command::is_reserved;
use crate::journal::{Entry, Position};
use crate::replicate::record::{Op, Record, Slots};
use crate::resp::{Requests, key_slot};

/// The checkpoints that a step of the barrier stores.
#[derive(Clone, Copy)]
struct Stage {
    position: Position,
    stream: Option<(StreamIndex, u64)>,
}

impl Session<'_> {
    pub(super) async fn deliver_wide(&mut self, entry: &Entry<'_>) -> Result<(), Stop> {
        self.drain().await?;
        let record = Record::parse_header(entry.payload);
        let record = record.map_err(|error| Stop::Trouble(error.to_string()))?;
        let stream = record
            .header
            .stream
            .and_then(|id| self.planner.drafts.stream(id));
        let offset = record.items().next().map_or(0, |item| item.offset);
        // Both lie between what precedes the record and the record's ordinary items.
        let before = Stage {
            position: entry.start,
            stream: stream.map(|stream| (stream, offset.saturating_sub(2))),
        };
        let done = Stage {
            position: Position {
                items: entry.start.items + 1,
                ..entry.start
            },
            stream: stream.map(|stream| (stream, offset.saturating_sub(1))),
        };

        let layout = self.remote.layout.clone();
        let wide = record.items().zip(entry.start.items..);
        let wide = wide.filter(|(item, _)| route::is_wide(&item.op, &layout));
        for shard in 0..layout.shards() {
            if layout.lanes_of(shard).next().is_none() || self.has_reached(shard, done) {
                continue;
            }
            // A slot on the move has its keys on two shards, and one of them could be missed.
            let anchor =
                self.planner.drafts.anchors[shard].filter(|_| !self.planner.drafts.has_unknown);
            let anchor = anchor.ok_or_else(Stop::migrating)?;
            let history = &self.planner.history;
            if layout.is_cluster()
                && history.was_delivered(entry.end)
                && !history.went_back_from(shard, done.position)
            {
                self.link
                    .writes_lost("a shard may lack an earlier flush or function library");
                self.enter(anchor, done);
                self.send_drafts().await?;
                continue;
            }
            if self.remote.is_moving_slots(shard).await? {
                return Err(Stop::migrating());
            }
            for (item, _) in wide.clone() {
                if let Op::Flush { slots, .. } = item.op
                    && !slots.is_all()
                {
                    self.sweep(shard, slots, before).await?;
                }
            }
            self.enter(anchor, done);
            let writes = &mut self.planner.drafts.open(anchor, done.position).writes;
            for (item, number) in wide.clone() {
                // A sweep has been done, and a Cluster has no other database to flush.
                let is_moot = matches!(item.op, Op::Flush { all, slots } if !slots.is_all() || (!all && item.db != 0));
                if !is_moot && !self.planner.refused.contains(&number) {
                    let (requests, expect) = route::keyless_command(&item);
                    let item = Some(number);
                    writes.push(0, requests.bytes(), Check { expect, item });
                }
            }
            self.send_drafts().await?;
        }
        Ok(())
    }

    fn has_reached(&self, shard: usize, stage: Stage) -> bool {
        let drafts = &self.planner.drafts;
        drafts.own.newest(&drafts.layout, shard) >= Some(stage.position)
            || stage.stream.is_some_and(|(stream, offset)| {
                drafts.streams[stream].1.newest(&drafts.layout, shard) >= Some(offset)
            })
    }

    fn enter(&mut self, lane: Lane, stage: Stage) {
        self.planner.drafts.open(lane, stage.position);
        if let Some((stream, offset)) = stage.stream {
            self.planner
                .drafts
                .claim(lane, stage.position, stream, offset);
        }
    }

    /// Deletes a shard's keys that belong to `slots`. Doing it twice does no harm.
    async fn sweep(&mut self, shard: usize, slots: Slots<'_>, stage: Stage) -> Result<(), Stop> {
        let mut cursor = "0".to_owned();
        loop {
            let scan = Requests::of(&["SCAN", &cursor, "COUNT", "2000"]);
            let replies = self.remote.primaries[shard].demand(&scan).await?;
            let page = replies.last().and_then(|reply| reply.page());
            let (next, keys) =
                page.ok_or_else(|| Stop::Trouble("its reply to SCAN is malformed".into()))?;
            for key in keys.items().filter_map(|key| key.bytes()) {
                if slots.contains(key_slot(key)) && !is_reserved(key) {
                    let lane = self.remote.layout.lane_of(key);
                    self.enter(lane, stage);
                    let draft = self.planner.drafts.open(lane, stage.position);
                    draft.writes.push_args(0, &[b"UNLINK", key], Check::OWN);
                }
            }
            self.send_drafts().await?;
            if next == "0" {
                return Ok(());
            }
            cursor = next.to_owned();
        }
    }

    async fn send_drafts(&mut self) -> Result<(), Stop> {
        let batches = self.planner.drafts.finish();
        self.launch(self.next, None, batches);
        self.drain().await
    }
}

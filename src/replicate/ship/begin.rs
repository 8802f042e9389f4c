//! Begins a session: connects, reads the checkpoints, and settles where to go on.

use futures_util::future::try_join_all;
use tokio::sync::mpsc;

use super::Link;
use super::checkpoint::Checkpoints;
use super::drafts::Drafts;
use super::history::History;
use super::plan::{Findings, Planner};
use super::remote::Remote;
use super::resume::{Resumption, resume};
use super::session::{Memory, Session};
use super::stop::Stop;
use super::window::Window;
use super::wire::Wire;
use crate::backend::Patience;
use crate::journal::{Cursor, Position};
use crate::replicate::feed::Doubt;

impl<'a> Session<'a> {
    pub async fn begin(link: &'a Link, memory: &'a mut Memory) -> Result<Self, Stop> {
        let routes = link.topology.routes();
        let deployment = routes.deployments.get(&link.dc);
        let deployment = deployment.ok_or_else(|| Stop::Again("it is not configured".into()))?;
        let patience = Patience::of(&link.live.borrow());
        let mut remote = Remote::new(deployment, patience)?;
        let layout = remote.layout.clone();
        let mut found = remote
            .read(Checkpoints::of_source(link.journal.source(), &layout))
            .await?;
        let newest = (0..layout.shards())
            .filter_map(|shard| found.newest(&layout, shard))
            .max();
        if newest > Some(link.journal.end()) {
            return Err(Stop::Trouble(format!(
                "it has applied more than the journal holds; is a copy of {} in use elsewhere?",
                link.journal.dir().display()
            )));
        }

        let cursor = link.cursor();
        let resumption = resume(&layout, &found, &memory.seen, cursor, link.journal.start());
        // Said first, since a crash or a lost reply after the next step would hide the loss.
        link.report_resumption(&resumption, cursor, memory.sent);
        if memory.seen.is_empty() && resumption.start < cursor.confirmed {
            // The replies to these went to an earlier process.
            let reread = resumption.start.items..cursor.confirmed.items;
            link.feed.doubt(reread, Doubt::Unobserved);
        }
        for &lane in &resumption.to_establish {
            remote.establish(&mut found, lane, cursor.confirmed).await?;
        }
        link.journal.update_cursor(&link.dc, |cursor| {
            cursor.floor = cursor.floor.max(resumption.floor);
            cursor.confirmed = resumption.start.max(cursor.floor);
            cursor.stored = newest.or(Some(resumption.start));
        });
        let seen = (0..layout.lanes()).map(|lane| {
            let before = memory.seen.get(lane).copied().flatten();
            found[lane as u16].seen_or(before)
        });
        let seen = seen.collect();
        let seen_before = std::mem::replace(&mut memory.seen, seen);
        let shared_until = link.capture.shared_until();
        let history = History::new(&layout, &found, seen_before, cursor, shared_until);

        let opening = remote
            .primaries
            .iter_mut()
            .map(|primary| primary.take_connection());
        let (sender, answers) = mpsc::unbounded_channel();
        let mut wires = Vec::new();
        for (shard, mut connection) in try_join_all(opening).await?.into_iter().enumerate() {
            connection.set_silence(patience.silence.saturating_mul(1 << memory.silences));
            wires.push(Wire::start(shard, connection, sender.clone()));
        }
        link.confirm(resumption.start);
        Ok(Self {
            link,
            routes_version: routes.version,
            window: Window::new(layout.shards()),
            next: resumption.start,
            planner: Planner {
                dc: link.dc.clone(),
                history,
                refused: memory.refused.clone(),
                databases: (0, if layout.is_cluster() { 1 } else { u32::MAX }),
                wide_done: None,
                drafts: Drafts::new(layout, found),
            },
            memory,
            remote,
            wires,
            answers,
            reported: Findings {
                evicted: resumption.evicted,
                ..Findings::default()
            },
        })
    }
}

impl Link {
    /// `sent` is the furthest that may ever have been sent.
    fn report_resumption(&self, resumption: &Resumption, cursor: Cursor, sent: Position) {
        let confirmed = cursor.confirmed.items;
        if resumption.start.items > confirmed {
            self.feed
                .doubt(confirmed..resumption.start.items, Doubt::Unobserved);
        }
        if resumption.lost || resumption.evicted {
            // Whatever was in flight is sent again, and may have run.
            if sent.items > confirmed {
                self.feed.doubt(confirmed..sent.items, Doubt::Contradicted);
            }

            self.checkpoint_lost();
        }
        if resumption.rolled_back {
            self.rolled_back(confirmed.saturating_sub(resumption.start.items));
        }
        if resumption.beyond_journal {
            self.writes_lost("it has gone back to before the oldest write in the journal");
        }
    }
}

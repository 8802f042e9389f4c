//! Tells the journal, the reconciler, the topology and the operator how a link is doing.

use std::collections::VecDeque;
use std::time::Duration;

use super::plan::{Findings, Plan};
use super::{Link, LinkStatus, LinkTotals};
use crate::journal::{Kind, Position};
use crate::replicate::clock::now_micros;
use crate::replicate::feed::Doubt;
use crate::replicate::incidents::Incidents;
use crate::replicate::record::{Header, Record, RecordBuilder};
use crate::topology::{LinkProgress, Tick};

/// A link that is further behind than this many ticks learns of its progress more coarsely.
const MAX_TICKS: usize = 1024;

#[derive(Default)]
pub struct State {
    up: bool,
    error: Option<String>,
    totals: LinkTotals,
    last_lag: Duration,
    incidents: Incidents,
    /// A confirmed position, and when the first undelivered write after it ran.
    oldest: Option<(Position, u64)>,
    /// Ticks that are not yet delivered, each with the journal's count of items at the time.
    ticks: VecDeque<(Tick, u64)>,
    delivered: Tick,
}

fn age(micros: u64) -> Duration {
    Duration::from_micros(now_micros().saturating_sub(micros))
}

impl Link {
    pub fn status(&self) -> LinkStatus {
        let (confirmed, end) = (self.cursor().confirmed, self.journal.end());
        let oldest = self.oldest_undelivered();
        let backlog_records = oldest.map_or(0, |_| end.items.saturating_sub(confirmed.items));
        let age = oldest.map(age).unwrap_or_default();
        let state = self.state.lock();
        LinkStatus {
            dc: self.dc.clone(),
            up: state.up,
            error: state.error.clone(),
            backlog_bytes: oldest.map_or(0, |_| self.journal.bytes_after(confirmed)),
            backlog_records,
            oldest_age_seconds: age.as_secs_f64(),
            lag_seconds: state.last_lag.max(age).as_secs_f64(),
            totals: state.totals,
        }
    }

    /// What has lately gone wrong for good.
    pub fn incidents(&self) -> Vec<String> {
        self.state.lock().incidents.recent()
    }

    /// When the first write that the DC lacks ran, if there is one.
    pub(super) fn oldest_undelivered(&self) -> Option<u64> {
        const LOOK_AHEAD: usize = 16 << 10;
        let confirmed = self.cursor().confirmed;
        if confirmed.items >= self.journal.end().items {
            return None;
        }
        let known = self.state.lock().oldest.filter(|&(at, _)| at == confirmed);
        known.map(|(_, time)| time).or_else(|| {
            let chunk = self.journal.read(confirmed, LOOK_AHEAD).unwrap_or_default();
            let records = chunk.entries().filter(|entry| entry.kind == Kind::Record);
            let mut records = records.filter_map(|entry| Record::parse_header(entry.payload).ok());
            let Some(record) = records.find(|record| record.header.is_for(&self.dc)) else {
                // The link is about to step over these, and what follows is no older.
                return (!self.takes_the_writes()).then(now_micros);
            };
            self.state.lock().oldest = Some((confirmed, record.header.time));
            Some(record.header.time)
        })
    }

    /// Tells the topology how far the DC has come. All writes stamped `tick` are before `end`.
    pub fn report_progress(&self, tick: Tick, end: Position) {
        let confirmed = self.cursor().confirmed;
        let lag = self.oldest_undelivered().map(age).unwrap_or_default();
        // Asked in this order, a write is either still open or already counted.
        let now = self.journal.end();
        let drained =
            !self.journal.has_open_note_before(now) && confirmed.items >= self.journal.end().items;

        let mut state = self.state.lock();
        let is_full = state.ticks.len() >= MAX_TICKS;
        match state.ticks.back_mut() {
            Some(last) if is_full || last.1 == end.items => *last = (tick, end.items),
            _ => state.ticks.push_back((tick, end.items)),
        }
        while let Some(&(tick, items)) = state.ticks.front()
            && items <= confirmed.items
        {
            state.delivered = tick;
            state.ticks.pop_front();
        }
        let delivered = state.delivered;
        drop(state);
        self.topology.report_link(
            &self.dc,
            LinkProgress {
                delivered,
                lag,
                drained,
            },
        );
    }

    pub(super) fn confirm(&self, position: Position) {
        self.journal.confirm(&self.dc, position);
        self.feed.confirmed(position);
    }

    pub(super) fn stored(&self, checkpoint: Position, delivered: u64, contradicted: usize) {
        self.journal
            .update_cursor(&self.dc, |cursor| cursor.stored = Some(checkpoint));
        let totals = &mut self.state.lock().totals;
        totals.delivered_records += delivered;
        totals.contradicted_records += contradicted as u64;
    }

    /// A write that ran at `time` has just been confirmed.
    pub(super) fn arrived(&self, time: u64) {
        self.state.lock().last_lag = age(time);
    }

    pub(super) fn doubt(&self, doubts: &[(u64, Doubt)]) {
        for &(item, doubt) in doubts {
            self.feed.doubt(item..item + 1, doubt);
        }
    }

    pub(super) fn is_working(&self) {
        let mut state = self.state.lock();
        if !std::mem::replace(&mut state.up, true) {
            state.error = None;
            tracing::info!(dc = self.dc, "the link is up");
        }
    }

    pub(super) fn is_failing(&self, why: String) {
        let mut state = self.state.lock();
        if state.error.is_none() {
            tracing::warn!(dc = self.dc, "the link is down: {why}");
        }
        (state.up, state.error) = (false, Some(why));
    }

    pub(super) fn left_out(&self, plan: &Plan) {
        if let Some(why) = plan.undeliverable.first() {
            self.refused(plan.undeliverable.len(), why);
        }
        if plan.stale_messages > 0 {
            self.state.lock().totals.stale_messages += plan.stale_messages;
        }
    }

    /// Reports what is not yet among the `reported`.
    pub(super) fn report_findings(&self, findings: Findings, reported: &mut Findings) {
        if findings.evicted && !std::mem::replace(&mut reported.evicted, true) {
            self.checkpoint_lost();
        }
        if findings.stream_went_back && !std::mem::replace(&mut reported.stream_went_back, true) {
            self.writes_lost("it went back, perhaps past writes that another proxy captured");
        }
    }

    pub(super) fn refused(&self, count: usize, why: &str) {
        let mut state = self.state.lock();
        state.totals.refused_records += count as u64;
        let dc = &self.dc;
        state.incidents.add(format!(
            "DC {dc} cannot take some writes, which were left out: {why}"
        ));
    }

    pub(super) fn rolled_back(&self, items: u64) {
        let mut state = self.state.lock();
        state.totals.rollbacks += 1;
        state.delivered = 0;
        state.ticks.clear();
        tracing::warn!(
            dc = self.dc,
            "the DC has gone back; sending up to {items} writes again"
        );
    }

    pub(super) fn checkpoint_lost(&self) {
        let mut state = self.state.lock();
        state.totals.lost_checkpoints += 1;
        state.incidents.add(format!(
            "DC {} lost its checkpoint, by a flush, a restart or eviction; earlier writes are not sent again",
            self.dc
        ));
    }

    /// Some writes will never reach the DC. A record says so too, since it outlives the process.
    pub(super) fn writes_lost(&self, why: &str) {
        self.feed.skipped();
        let settings = self.live.borrow().clone();
        let write_dc = self.topology.routes().write_dc.clone();
        let origins = [&write_dc, &settings.local_dc]
            .into_iter()
            .chain(settings.datacenters.keys());
        if let Some(origin) = origins.into_iter().find(|&origin| *origin != self.dc) {
            let mut record = RecordBuilder::new(Header {
                only_to: Some(&self.dc),
                ..Header::now(origin)
            });
            record.resync(why);
            self.journal.append(record.bytes(), record.items());
            // The journal reports its own failures, and tries again.
            let _ = self.journal.flush();
        }
        let mut state = self.state.lock();
        state.totals.gaps += 1;
        state
            .incidents
            .add(format!("DC {} has missed writes: {why}", self.dc));
    }
}

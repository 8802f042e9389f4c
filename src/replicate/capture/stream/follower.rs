//! Sees to it that one master's stream is captured: by this proxy, or by another that holds the lease.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio_util::task::AbortOnDropHandle;

use super::StreamCapture;
use super::claim::{Claim, Decision, Situation, Start, decide};
use super::master::{Master, Point};
use super::post::Post;
use super::progress::Milestones;
use super::psync::{self, Trouble};
use super::reader::Reader;
use super::store::{Store, Stored};
use super::timeline::Timeline;
use crate::journal::Position;
use crate::replicate::capture::items::slots_of;
use crate::replicate::clock::{now_micros, unix_ms};
use crate::replicate::record::SlotRange;
use crate::topology::Tick;

/// How often the holder stores its progress, and the others look at it.
pub const INTERVAL: Duration = Duration::from_millis(200);
/// A holder that only lost its connection is back sooner than this.
const ABSENCE: Duration = Duration::from_millis(500);
/// How long a master's new stream is left to the proxy that captured its old one.
const FIRST_REFUSAL: Duration = Duration::from_secs(2);

pub struct Follower {
    capture: Arc<StreamCapture>,
    post: Arc<Post>,
    term: Option<Term>,
    /// The master's replication id when it last answered.
    id: Option<String>,
    /// Since when it has had that id, and the claims could be read.
    claimable_since: Instant,
    holder_away_since: Option<Instant>,
    /// By the master's offset at the time.
    ticks: Milestones<u64, (Tick, Instant)>,
    /// The master's offset at the last few steps, the oldest first.
    offsets: [u64; 3],
}

/// One connection's worth of capturing.
struct Term {
    id: String,
    reader: AbortOnDropHandle<String>,
    last_heard: Instant,
    /// By the position that the links have to confirm.
    deliveries: Milestones<Position, Point>,
}

impl Follower {
    pub fn new(capture: Arc<StreamCapture>, post: Arc<Post>) -> Self {
        Self {
            capture,
            post,
            term: None,
            id: None,
            claimable_since: Instant::now(),
            holder_away_since: None,
            ticks: Milestones::new(),
            offsets: [0; 3],
        }
    }

    pub async fn run(mut self) {
        let stop = self.post.stop.clone();
        stop.run_until_cancelled(async {
            loop {
                let trouble = self.step().await.err();
                self.report(trouble);
                tokio::time::sleep(INTERVAL).await;
            }
        })
        .await;
        self.end_term();
    }

    fn report(&self, trouble: Option<Trouble>) {
        if self.post.state.borrow().trouble != trouble {
            if let Some(trouble) = &trouble {
                tracing::warn!("capture of {} is in trouble: {trouble}", self.post.node);
            }
            self.post.state.send_modify(|state| state.trouble = trouble);
        }
    }

    fn store(&self) -> Store<'_> {
        Store {
            shared: &self.capture.shared,
            dc: &self.post.node.dc,
        }
    }

    fn lease(&self) -> Duration {
        self.capture
            .shared
            .live
            .borrow()
            .dual_write
            .lease
            .max(INTERVAL * 3)
    }

    async fn step(&mut self) -> Result<(), Trouble> {
        if let Some(term) = self.term.as_mut().filter(|term| term.reader.is_finished()) {
            let cause = (&mut term.reader)
                .await
                .unwrap_or_else(|error| error.to_string());
            tracing::warn!("capture of {} stopped: {cause}", self.post.node);
            self.end_term();
        }
        let (shared, node) = (self.capture.shared.clone(), self.post.node.clone());
        let moment = (shared.topology.advance(), Instant::now());
        let asked_at = unix_ms().cast_signed();
        let mut master = Master::ask(&shared.own, &node).await?;
        let clock_lead = master.time - asked_at + 1;
        if master.oldest.is_none() {
            master = psync::start_backlog(&shared, &node).await?;
        }
        if self.id.as_ref() != Some(&master.id) {
            self.end_term();
            self.claimable_since = Instant::now();
            self.ticks = Milestones::new();
            self.offsets = [master.offset; 3];
        }
        self.offsets = [self.offsets[1], self.offsets[2], master.offset];
        // Another's claim is always older than the write that stored it, so it gets some grace.
        let due = self.offsets[if self.term.is_some() { 2 } else { 0 }];
        self.post
            .state
            .send_modify(|state| (state.due_offset, state.clock_lead) = (due, clock_lead));
        self.id = Some(master.id.clone());
        self.ticks.push(master.offset, moment);

        let result = match self.term {
            Some(_) => self.renew(&master).await,
            None => self.contend(&master).await,
        };
        self.follow_deliveries(&master);
        result
    }

    fn end_term(&mut self) {
        if let Some(term) = self.term.take() {
            self.post
                .state
                .send_modify(|state| state.is_capturing = false);
            self.remember(&term.id);
        }
    }

    fn remember(&self, id: &str) {
        if let Some(claim) = self.post.state.borrow().claim.clone() {
            self.capture
                .memory
                .lock()
                .insert((self.post.node.dc.clone(), id.to_owned()), claim);
        }
    }

    async fn renew(&mut self, master: &Master) -> Result<(), Trouble> {
        let (lease, slot) = (self.lease(), self.first_slot());
        let confirmed = self.capture.confirmed(&self.post.node.dc);
        let Some(term) = &mut self.term else {
            return Ok(());
        };
        if self.post.take_heard() {
            term.last_heard = Instant::now();
        }
        self.post.state.send_modify(|state| {
            if let Some(claim) = &mut state.claim {
                if claim.journalled.offset >= master.offset {
                    claim.journalled.time = now_micros();
                }
                term.deliveries
                    .push(state.journal_end, claim.journalled.clone());
                if let Some(delivered) = term.deliveries.reach(&confirmed) {
                    (claim.delivered, claim.owes_older) = (delivered, false);
                }
                (claim.until, claim.slot) = (master.time + milliseconds(lease), slot);
            }
        });
        let Some(claim) = self.post.state.borrow().claim.clone() else {
            return Ok(());
        };
        if master.offset <= claim.journalled.offset {
            term.last_heard = Instant::now();
        } else if term.last_heard.elapsed() > lease {
            self.end_term();
            return Err(Trouble::Passing(
                "its replication connection has gone silent".to_owned(),
            ));
        }
        self.remember(&master.id);
        // Others go by the claim, so it must not be ahead of what is stored.
        self.capture
            .shared
            .journal
            .flush()
            .map_err(|refused| refused.to_string())?;
        if !self
            .store()
            .put(&master.id, &claim, &Stored::default(), &[])
            .await?
        {
            tracing::info!(
                "another proxy has taken over the capture of {}",
                self.post.node
            );
            self.end_term();
            self.capture
                .memory
                .lock()
                .remove(&(self.post.node.dc.clone(), master.id.clone()));
        }
        Ok(())
    }

    async fn contend(&mut self, master: &Master) -> Result<(), Trouble> {
        let (shared, dc) = (self.capture.shared.clone(), self.post.node.dc.clone());
        let me = shared.journal.source();
        let read = self.store().read().await;
        if read.is_err() {
            self.claimable_since = Instant::now();
        }
        let nothing = Stored::default();
        let stored = read.as_ref().unwrap_or(&nothing);
        let claims = self.capture.claims(&dc, stored);
        let found = master.lineage().find_map(|id| Some((id, claims.get(id)?)));
        let claim = found.map(|(_, claim)| claim);
        self.post
            .state
            .send_modify(|state| state.claim = claim.cloned());
        if let Some((id, _)) = found {
            self.remember(id);
        }
        if claim.is_none_or(|claim| claim.holder != me) {
            *self.capture.shared_until.lock() = shared.journal.end();
            // The lease may be in a shard that is down. A holder carries on regardless.
            read.as_ref().map_err(String::clone)?;
        }

        let slots = self.slots();
        let was_this_shards = |(id, claim): &(&String, &Claim)| {
            **id != master.id
                && (master.lineage().any(|known| known == *id)
                    || slots.iter().any(|range| range.contains(&claim.slot)))
        };
        let obsolete: Vec<String> = claims
            .iter()
            .filter(was_this_shards)
            .map(|(id, _)| id.clone())
            .collect();
        let former = obsolete.iter().filter_map(|id| claims.get(id));
        let former_holder = former.max_by_key(|it| it.until).map(|it| it.holder);
        let is_near = shared.live.borrow().local_dc == dc;
        let situation = Situation {
            me,
            master,
            claim,
            holder_is_away: self.holder_is_away(claim).await,
            gathers: self.capture.gathers(&dc),
            has_lost_history: !obsolete.is_empty(),
            awaits_former_holder: former_holder.is_some_and(|holder| holder != me)
                && self.claimable_since.elapsed() < FIRST_REFUSAL,
            deference: if is_near {
                0
            } else {
                milliseconds(self.lease())
            },
        };
        match decide(&situation) {
            Decision::Wait => Ok(()),
            Decision::Take(start) => self.take(master, start, read.ok(), &obsolete).await,
        }
    }

    async fn holder_is_away(&mut self, claim: Option<&Claim>) -> bool {
        let Some(claim) = claim else {
            return false;
        };
        let question: [&[u8]; 4] = [b"CLIENT", b"LIST", b"TYPE", b"replica"];
        let replicas = self
            .capture
            .shared
            .own
            .call(&self.post.node, &question)
            .await;
        let name = psync::client_name(claim.holder);
        let is_away =
            replicas.is_ok_and(|list| list.view().text().is_some_and(|list| !list.contains(&name)));
        self.holder_away_since =
            is_away.then(|| self.holder_away_since.unwrap_or_else(Instant::now));
        self.holder_away_since
            .is_some_and(|since| since.elapsed() >= ABSENCE)
    }

    /// Connects before it claims, so that a proxy which cannot capture never holds the lease.
    async fn take(
        &mut self,
        master: &Master,
        start: Start,
        seen: Option<Stored>,
        obsolete: &[String],
    ) -> Result<(), Trouble> {
        let (shared, node) = (self.capture.shared.clone(), self.post.node.clone());
        shared.await_announcement().await;
        let from = match start.from {
            Some(from) => from,
            None => Master::end_of_stream(&shared.own, &node).await?,
        };
        let (stream, unread) = psync::attach(&shared, &node, master, &from).await?;
        if let Some(why) = start.gap {
            self.capture.report_gap(&self.post, why);
        }
        let before = self.post.state.borrow().claim.clone();
        let timeline = Timeline::new(
            &from,
            before.as_ref().map(|it| &it.journalled),
            master.offset,
        );
        let was_owing = |it: &Claim| it.holder == shared.journal.source() && it.owes_older;
        let claim = Claim {
            owes_older: start.gap.is_some() || before.as_ref().is_some_and(was_owing),
            holder: shared.journal.source(),
            until: master.time + milliseconds(self.lease()),
            slot: self.first_slot(),
            delivered: start.delivered.unwrap_or_else(|| from.clone()),
            journalled: from.clone(),
            last_write: start.last_write,
            stalled: None,
        };
        if let Some(seen) = seen
            && !self
                .store()
                .put(&master.id, &claim, &seen, obsolete)
                .await?
        {
            return Ok(());
        }
        tracing::info!("capturing the writes of {node} from offset {}", from.offset);
        self.capture
            .memory
            .lock()
            .retain(|(dc, id), _| *dc != node.dc || !obsolete.contains(id));
        self.post.state.send_modify(|state| {
            (state.claim, state.is_capturing) = (Some(claim), true);
            state.journal_end = shared.journal.end();
        });
        self.remember(&master.id);
        let reader = Reader::new(
            self.capture.clone(),
            self.post.clone(),
            master.clone(),
            &from,
            timeline,
        );
        self.holder_away_since = None;
        self.term = Some(Term {
            id: master.id.clone(),
            reader: AbortOnDropHandle::new(tokio::spawn(reader.run(stream, unread))),
            last_heard: Instant::now(),
            deliveries: Milestones::new(),
        });
        Ok(())
    }

    /// Works out from the claim which of this proxy's ticks the other DCs have caught up with.
    fn follow_deliveries(&mut self, master: &Master) {
        self.post.state.send_modify(|state| {
            state.claim_found_at = master.time;
            let claim = state
                .claim
                .as_ref()
                .filter(|claim| master.passed(&claim.delivered));
            if let Some((tick, _)) =
                claim.and_then(|claim| self.ticks.reach(&claim.delivered.offset))
            {
                state.delivered = tick;
            }
            // Storing the claim itself moves the stream on, so it is never quite delivered.
            let age = self
                .ticks
                .oldest()
                .map(|(_, at)| at.elapsed())
                .unwrap_or_default();
            state.lag = age.saturating_sub(INTERVAL * 2);
        });
    }

    fn first_slot(&self) -> u16 {
        (self.slots().first()).map_or(u16::MAX, |range| *range.start())
    }

    fn slots(&self) -> Vec<SlotRange> {
        let (routes, node) = (self.capture.shared.topology.routes(), &self.post.node);
        let deployment = routes.deployments.get(&node.dc).unwrap_or(&routes.write);
        slots_of(node, deployment).unwrap_or_else(|| vec![0..=u16::MAX])
    }
}

fn milliseconds(duration: Duration) -> i64 {
    duration.as_millis().try_into().unwrap_or(i64::MAX / 2)
}

//! Acts on a remote's answers: confirms what has run, and ends the session at the first failure.

use super::session::Session;
use super::stop::Stop;
use super::verdict::{Verdict, judge};
use super::window::Awaited;
use super::wire::Answer;
use crate::replicate::feed::Doubt;

/// Patience doubles at most this often.
const MAX_SILENCES: u32 = 4;

impl Session<'_> {
    /// Waits until everything sent has been applied.
    pub(super) async fn drain(&mut self) -> Result<(), Stop> {
        while !self.window.is_empty()
            && let Some(answer) = self.answers.recv().await
        {
            self.settle(answer)?;
        }
        Ok(())
    }

    pub(super) fn settle(&mut self, answer: Answer) -> Result<(), Stop> {
        let Answer {
            shard,
            replies,
            error,
        } = answer;
        let node = self.remote.primaries[shard].node.clone();
        let failure = error.map(|error| Stop::failed(node.address(), &error));
        let stop = match self.window.answered(shard) {
            Some(Awaited::Batch { flight, batch }) => {
                let stop = self.accept(judge(&batch, &replies));
                if matches!(failure, Some(Stop::Silent(_))) {
                    self.memory.silences = MAX_SILENCES.min(self.memory.silences + 1);
                } else if stop.is_none() && replies.len() == batch.replies() {
                    self.memory.silences = 0;
                    self.window.succeeded(flight);
                    self.link.is_working();
                    self.land();
                }
                stop
            }
            Some(Awaited::Probe(expected)) => replies.last().and_then(|reply| {
                if reply.is_error() {
                    return Some(Stop::refused(reply));
                }
                let changed = reply.bytes().unwrap_or_default() != expected;
                changed.then(Stop::overtaken)
            }),
            None => None,
        };
        let Some(stop) = failure.or(stop) else {
            return Ok(());
        };
        match &stop {
            Stop::Moved { slot, to } => self.link.topology.moved(*slot, to),
            Stop::Again(_) => {}
            Stop::Silent(_) | Stop::Trouble(_) => self.link.topology.suspect(&node),
        }
        Err(stop)
    }

    fn accept(&mut self, verdict: Verdict) -> Option<Stop> {
        let link = self.link;
        link.doubt(&verdict.doubts);
        if verdict.unguarded {
            let in_flight = link.cursor().confirmed.items..self.next.items;
            link.feed.doubt(in_flight, Doubt::Contradicted);
        }
        for (item, why) in verdict.refused {
            if self.memory.refused.insert(item) {
                link.doubt(&[(item, Doubt::Contradicted)]);
                link.refused(1, &why);
            }
        }
        for &(lane, position) in &verdict.applied {
            self.memory.seen[usize::from(lane)] = Some(position);
        }
        if let Some(&(_, position)) = verdict.applied.last() {
            link.stored(position, verdict.delivered, verdict.doubts.len());
        }
        verdict.stop
    }

    pub(super) fn land(&mut self) {
        let mut landed = None;
        while let Some(flight) = self.window.land() {
            landed = Some(flight.end);
            flight.oldest.inspect(|&time| self.link.arrived(time));
        }
        if let Some(end) = landed {
            self.link.confirm(end);
            while self
                .memory
                .refused
                .first()
                .is_some_and(|&item| item < end.items)
            {
                self.memory.refused.pop_first();
            }
        }
    }
}

//! Collects the replies to a piece from any servers and attempts, and puts them in order.

use std::ops::Range;
use std::time::Duration;

use super::{Piece, Wave, merge};
use crate::metrics::{CommandId, Route, Tally};
use crate::resp::{OwnedReply, Replies, Reply, encode};

#[derive(Clone)]
enum Answer {
    /// The unit's replies start at `first` in one of the batches.
    Replied {
        batch: usize,
        first: usize,
        route: Route,
    },
    /// The proxy's own word: the reply to the command, or to a transaction's `EXEC`.
    Said(OwnedReply),
}

/// A unit that is tried again keeps its last answer, for the case that time runs out.
pub struct Answers {
    piece: Piece,
    /// Set instead of the rest if one server has answered everything at once, without an error.
    all: Option<(Replies, Route)>,
    by_unit: Vec<Answer>,
    batches: Vec<Replies>,
}

impl Answers {
    pub fn new(piece: Piece) -> Self {
        Self {
            piece,
            all: None,
            by_unit: Vec::new(),
            batches: Vec::new(),
        }
    }

    pub fn units(&self) -> Range<usize> {
        self.piece.units.clone()
    }

    pub fn is_blank(&self) -> bool {
        self.by_unit.is_empty()
    }

    pub fn set_all(&mut self, replies: Replies, route: Route) {
        self.all = Some((replies, route));
    }

    #[inline]
    fn set(&mut self, unit: usize, answer: Answer) {
        if self.is_blank() {
            self.by_unit = vec![answer.clone(); self.piece.units.len()];
        }
        self.by_unit[unit - self.piece.units.start] = answer;
    }

    /// `unit`'s replies start at `first` in the batch that is added next.
    #[inline]
    pub fn replied(&mut self, unit: usize, first: usize, route: Route) {
        self.set(
            unit,
            Answer::Replied {
                batch: self.batches.len(),
                first,
                route,
            },
        );
    }

    pub fn add_batch(&mut self, replies: Replies) {
        self.batches.push(replies);
    }

    pub fn say(&mut self, unit: usize, reply: OwnedReply) {
        self.set(unit, Answer::Said(reply));
    }

    pub fn last_command(&self, wave: &Wave) -> CommandId {
        wave.spec(wave.units[self.piece.units.end - 1].commands.end - 1)
            .id
    }

    /// Counts the commands, in runs of the same command and route.
    pub fn record(&self, wave: &Wave, tally: &mut Tally, latency: Duration) {
        if let Some((replies, route)) = &self.all {
            let first = wave.units[self.piece.units.start].commands.start;
            for run in wave.specs[first..first + replies.len()].chunk_by(|one, other| one == other)
            {
                tally.record(
                    wave.catalog.at(run[0]).id,
                    *route,
                    run.len() as u64,
                    latency,
                );
            }
            return;
        }
        let mut run = None;
        let mut cuts = wave
            .cuts
            .iter()
            .skip_while(|cut| cut.units.start < self.piece.units.start)
            .peekable();
        for (index, answer) in self.piece.units.clone().zip(&self.by_unit) {
            cuts.next_if(|cut| cut.units.end <= index);
            if cuts.peek().is_some_and(|cut| cut.units.start < index) {
                continue;
            }
            let route = match answer {
                Answer::Replied { route, .. } => *route,
                Answer::Said(_) => Route::Proxy,
            };
            let commands = wave.units[index].commands.clone();
            for (offset, command) in commands.clone().enumerate() {
                let id = wave.spec(command).id;
                if self.reply(answer, offset, commands.len()).is_error() {
                    tally.error(id, route);
                }
                match &mut run {
                    Some((key, count)) if *key == (id, route) => *count += 1,
                    _ => run
                        .replace(((id, route), 1))
                        .into_iter()
                        .for_each(|((id, route), count)| tally.record(id, route, count, latency)),
                }
            }
        }
        run.into_iter()
            .for_each(|((id, route), count)| tally.record(id, route, count, latency));
    }

    /// The reply to the command at `offset` in a unit of `length`.
    #[inline]
    fn reply<'a>(&'a self, answer: &'a Answer, offset: usize, length: usize) -> Reply<'a> {
        match answer {
            Answer::Replied { batch, first, .. } => self.batches[*batch]
                .get(first + offset)
                .expect("a unit is marked replied only with all its replies"),
            Answer::Said(reply) if offset + 1 == length => reply.view(),
            Answer::Said(_) if offset == 0 => Reply::new(encode::OK),
            Answer::Said(_) => Reply::new(encode::QUEUED),
        }
    }

    /// One reply for each command that the client sent.
    pub fn into_replies(self, wave: &Wave) -> Replies {
        if let Some((replies, _)) = self.all {
            return replies;
        }
        let mut replies = Replies::with_capacity(
            self.batches.iter().map(|batch| batch.bytes().len()).sum(),
            self.by_unit.len(),
        );
        let start = self.piece.units.start;
        let mut cuts = wave
            .cuts
            .iter()
            .skip_while(|cut| cut.units.start < start)
            .peekable();
        let mut index = start;
        while index < self.piece.units.end {
            if let Some(cut) = cuts.next_if(|cut| cut.units.start == index) {
                let parts: Vec<_> = cut
                    .units
                    .clone()
                    .map(|part| self.reply(&self.by_unit[part - start], 0, 1))
                    .collect();
                replies.push_with(|out| merge(out, cut.merge, &parts, &cut.parts_of_keys));
                index = cut.units.end;
            } else {
                let length = wave.units[index].commands.len();
                (0..length).for_each(|offset| {
                    replies.push(self.reply(&self.by_unit[index - start], offset, length))
                });
                index += 1;
            }
        }
        replies
    }
}

//! Which copy of a quiet key wins.
//!
//! In order:
//! 1. A firm pin, from `sync` or a copy in line, unless a write has made it obsolete.
//! 2. After concurrent writes in several DCs, the policy names the winning write. The winning copy
//!    is the one where that write was applied last, which is in a DC that *received* it.
//! 3. Otherwise the copy of the one DC whose write explains the difference.
//! 4. Where several DCs have lost writes, the only one known to write the key, or the one whose
//!    write is sure to be the latest. The others' copies are logged.
//! 5. Otherwise the copies are left as they are.
//!
//! A DC that lacks another's data never replaces that DC's copy by one built on what it lacks.

use std::collections::BTreeSet;

use super::{Evidence, Span};
use crate::config::ConflictPolicy;
use crate::replicate::reconcile::trail::Marks;
use crate::resp::Requests;

/// One DC's side of the key.
#[derive(Clone, Copy, Debug)]
pub struct Side<'a> {
    pub dc: &'a str,
    pub exists: bool,
    /// The DCs whose data this one was never given, or has lost.
    pub lacks: &'a BTreeSet<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    /// The copies are equal, and stay.
    Keep,
    /// Give every DC this one's copy.
    CopyFrom(usize),
    /// The winning value is in no DC: make it in this one, from these commands.
    Rebuild(usize, Box<[u8]>),
    /// The copies differ, and stay.
    Leave,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Loss {
    /// What is replaced is only a bad replay of what stays.
    None,
    /// What is replaced might be worth having, though no write is known to have made it.
    Unexplained,
    /// Several DCs wrote the key. This one's write wins, if any does.
    Conflict(Option<String>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Verdict {
    pub action: Action,
    pub loss: Loss,
}

const LEAVE: Verdict = Verdict {
    action: Action::Leave,
    loss: Loss::None,
};

/// `equal` says whether all `copies` are. Every write up to when they were read must be in
/// `evidence`, and must have been delivered.
pub fn decide(
    evidence: &Evidence,
    copies: &[Side<'_>],
    equal: bool,
    policy: &ConflictPolicy,
) -> Verdict {
    let spans: Vec<&Span> = evidence.spans.iter().collect();
    let mut contested: Vec<&Span> = spans
        .iter()
        .copied()
        .filter(|span| span.is_contested())
        .collect();
    let is_contest = origins(&contested).len() > 1;
    // A value that raced one of those within its own DC can be the latest, and be buried by it.
    let raced = |span: &&Span| span.marks.has(Marks::RACED) && !span.is_contested();
    contested.extend(
        spans
            .iter()
            .copied()
            .filter(raced)
            .filter(|span| span.marks.has(Marks::OVERWRITES)),
    );
    let case = Case {
        evidence,
        copies,
        policy,
    };

    // Equal copies can hide a conflict only where a write was refused in favour of another.
    let refusal = is_contest && contested.iter().any(|span| span.marks.has(Marks::REFUSED));
    if equal && !refusal {
        return Verdict {
            action: Action::Keep,
            loss: Loss::None,
        };
    }
    match case.pinned(&spans, is_contest) {
        Some(from) if !equal => Verdict {
            action: Action::CopyFrom(from),
            loss: Loss::None,
        },
        _ if is_contest => case.contest(&contested, equal),
        _ => case.sequence(&spans),
    }
}

struct Case<'a> {
    evidence: &'a Evidence,
    copies: &'a [Side<'a>],
    policy: &'a ConflictPolicy,
}

impl Case<'_> {
    fn index(&self, dc: &str) -> Option<usize> {
        self.copies.iter().position(|copy| copy.dc == dc)
    }

    fn pinned(&self, spans: &[&Span], is_contest: bool) -> Option<usize> {
        let pin = self.evidence.pin.as_ref()?;
        let outdates = |span: &&Span| {
            let foreign = span.link.origin != pin.dc;
            if !pin.firm {
                return is_contest || (foreign && weight(span) > Weight::Symptom);
            }
            let only_there = foreign && span.marks.has(Marks::SCRIPT | Marks::UNREPLAYED);
            let fresh_start =
                is_contest && span.is_contested() && span.marks.has(Marks::OVERWRITES);
            span.written >= pin.since && (only_there || fresh_start)
        };
        let from = self.index(&pin.dc)?;
        // A pin from before its DC was emptied must not spread the emptiness.
        let emptied = self.would_wipe(from) && !(pin.firm && self.copies[from].exists);
        (!spans.iter().any(outdates) && !emptied).then_some(from)
    }

    /// The write that the policy favours.
    fn champion<'s>(&self, spans: &[&'s Span]) -> Option<&'s Span> {
        let preferred = |span: &Span| match self.policy {
            ConflictPolicy::Prefer(dc) => span.link.origin == *dc,
            _ => false,
        };
        let best = spans
            .iter()
            .max_by_key(|span| (preferred(span), span.written, &span.link.origin));
        best.copied()
            .filter(|_| *self.policy != ConflictPolicy::Report)
    }

    fn contest(&self, spans: &[&Span], equal: bool) -> Verdict {
        let undecided = if equal { Action::Keep } else { Action::Leave };
        let undecided = Verdict {
            action: undecided,
            loss: Loss::Conflict(None),
        };
        let starts_afresh = spans
            .iter()
            .any(|span| span.marks.has(Marks::OVERWRITES | Marks::REFUSED));
        if let Some(verdict) = self.fullest_copy().filter(|_| !starts_afresh) {
            return verdict;
        }
        let Some(champion) = self.champion(spans) else {
            return undecided;
        };
        // For each DC, the write that was applied last there.
        let last: Vec<Option<&Span>> = self
            .copies
            .iter()
            .map(|c| applied_last(spans, c.dc))
            .collect();
        let best = (0..last.len()).max_by_key(|&dc| {
            last[dc].map(|span| {
                let has_champion = span.link.origin == champion.link.origin;
                (
                    has_champion,
                    span.written,
                    span.link.origin != self.copies[dc].dc,
                )
            })
        });
        let Some((mut holder, mut held)) = best.and_then(|dc| Some((dc, last[dc]?))) else {
            return undecided;
        };
        let home = self.index(&champion.link.origin);
        if let Some(home) = home.filter(|_| champion.marks.has(Marks::UNREPLAYED)) {
            (holder, held) = (home, champion);
        }
        // With three writers, the order of arrival is too close to call.
        let writers: BTreeSet<_> = spans.iter().map(|span| span.link.source).collect();
        let lost = !held.link.same_writer(&champion.link) || writers.len() > 2;
        if let (true, Some(home), Some(commands)) = (lost, home, self.recipe(spans, champion)) {
            let loss = Loss::Conflict(Some(champion.link.origin.clone()));
            return Verdict {
                action: Action::Rebuild(home, commands),
                loss,
            };
        }
        if !equal && self.would_wipe(holder) && !held.marks.has(Marks::OVERWRITES) {
            return undecided;
        }
        Verdict {
            action: if equal {
                Action::Keep
            } else {
                Action::CopyFrom(holder)
            },
            loss: Loss::Conflict(Some(held.link.origin.clone())),
        }
    }

    /// Where writes only add up, the one DC that has something which the others never got.
    fn fullest_copy(&self) -> Option<Verdict> {
        let unreplayed = self
            .evidence
            .spans
            .iter()
            .filter(|span| span.marks.has(Marks::UNREPLAYED));
        let mut dcs = origins(&unreplayed.collect::<Vec<_>>());
        dcs.extend(self.evidence.unrecorded.iter().map(String::as_str));
        if dcs.is_empty() {
            return Some(self.complete_copy()).filter(|verdict| *verdict != LEAVE);
        }
        let from = self.index(dcs.first().filter(|_| dcs.len() == 1)?)?;
        let safe = self.copies[from].exists && !self.would_wipe(from);
        (safe && *self.policy != ConflictPolicy::Report).then_some(Verdict {
            action: Action::CopyFrom(from),
            loss: Loss::Unexplained,
        })
    }

    /// Commands that make the champion's value from nothing, if no later write builds on the key.
    fn recipe(&self, spans: &[&Span], champion: &Span) -> Option<Box<[u8]>> {
        const CREATE: [&str; 7] = ["RPUSH", "LPUSH", "SADD", "HSET", "HMSET", "ZADD", "XADD"];
        if spans
            .iter()
            .all(|span| span.written < self.evidence.last_written)
        {
            return None;
        }
        let same_write =
            |span: &&&Span| span.link.same_writer(&champion.link) && span.serial == champion.serial;
        let known = spans
            .iter()
            .filter(same_write)
            .find(|span| !span.commands.is_empty())?;
        let commands = Requests::parse(&known.commands).ok()?;
        let creates = commands
            .iter()
            .next()
            .is_some_and(|first| CREATE.iter().any(|name| first.is(0, name)));
        let teamwork = spans.iter().any(|span| {
            span.link.origin == champion.link.origin && span.link.source != champion.link.source
        });
        let refused = known.marks.has(Marks::REFUSED);
        (known.marks.has(Marks::OVERWRITES) || (refused && creates && !teamwork))
            .then(|| known.commands.clone())
    }

    /// No two DCs wrote at the same time, so the strongest cause decides.
    fn sequence(&self, spans: &[&Span]) -> Verdict {
        let unrecorded = &self.evidence.unrecorded;
        let top = spans
            .iter()
            .map(|span| weight(span))
            .max()
            .unwrap_or(Weight::Symptom);
        let mut causes: Vec<&Span> = spans
            .iter()
            .copied()
            .filter(|span| weight(span) == top)
            .collect();
        if top == Weight::Symptom && !unrecorded.is_empty() {
            causes.retain(|span| unrecorded.contains(&span.link.origin));
        }
        let mut writers = origins(&causes);
        writers.extend(unrecorded.iter().map(String::as_str));

        // Nearly every write after a move is in order, so what it replaces is kept.
        let is_a_guess = causes.iter().all(|span| span.marks.has(Marks::AFTER_MOVE));
        let (dc, loss) = match (writers.first(), writers.len()) {
            (None, _) => return LEAVE,
            (Some(&dc), 1) if top > Weight::Symptom && !is_a_guess => (Some(dc), Loss::None),
            (Some(&dc), 1) => (Some(dc), Loss::Unexplained),
            _ if top > Weight::Symptom && unrecorded.is_empty() => match self.champion(&causes) {
                Some(span) => (
                    Some(&*span.link.origin),
                    Loss::Conflict(Some(span.link.origin.clone())),
                ),
                None => {
                    return Verdict {
                        action: Action::Leave,
                        loss: Loss::Conflict(None),
                    };
                }
            },
            _ => {
                let winner = self.favourite_among(&writers);
                (winner, Loss::Conflict(winner.map(str::to_owned)))
            }
        };
        let from = dc.and_then(|dc| self.index(dc));
        let Some(from) = from.filter(|&from| !self.would_wipe(from)) else {
            return if top < Weight::Cause && unrecorded.is_empty() {
                self.complete_copy()
            } else {
                LEAVE
            };
        };
        // That a key is missing is no proof that anyone deleted it.
        let wrote_it = causes
            .iter()
            .any(|span| span.link.origin == self.copies[from].dc);
        if !self.copies[from].exists && !wrote_it {
            return LEAVE;
        }
        let explained = loss == Loss::Unexplained && self.others_lack(from);
        Verdict {
            action: Action::CopyFrom(from),
            loss: if explained { Loss::None } else { loss },
        }
    }

    /// The policy's choice where several DCs may each have something that the others lack.
    fn favourite_among(&self, writers: &BTreeSet<&str>) -> Option<&str> {
        match self.policy {
            ConflictPolicy::Prefer(dc) => Some(dc),
            ConflictPolicy::Latest => {
                // A write that left no copy may have been an expiry, which is no client's choice.
                let has_copy = |dc| self.index(dc).is_some_and(|at| self.copies[at].exists);
                let has_cause = |dc: &&str| self.has_own_cause(dc);
                let sole = self.evidence.sole_writer().filter(has_cause);
                sole.or(self.evidence.latest_despite_gaps())
                    .filter(|dc| writers.contains(dc) && has_copy(dc))
            }
            ConflictPolicy::Report => None,
        }
    }

    /// Whether the DC's own writes can account for the difference.
    fn has_own_cause(&self, dc: &str) -> bool {
        let is_cause = |span: &Span| {
            span.link.origin == dc
                && (weight(span) == Weight::Cause || span.marks.has(Marks::AFTER_MOVE))
        };
        self.evidence.unrecorded.contains(dc) || self.evidence.spans.iter().any(is_cause)
    }

    /// Every write was replayed everywhere, so a DC that lacked nothing to begin with is right.
    fn complete_copy(&self) -> Verdict {
        let complete = |dc: &usize| self.copies[*dc].lacks.is_empty() && self.copies[*dc].exists;
        let someone_lacks = self.copies.iter().any(|copy| !copy.lacks.is_empty());
        match (0..self.copies.len())
            .find(complete)
            .filter(|_| someone_lacks)
        {
            Some(from) if self.others_lack(from) => Verdict {
                action: Action::CopyFrom(from),
                loss: Loss::None,
            },
            Some(from) => Verdict {
                action: Action::CopyFrom(from),
                loss: Loss::Unexplained,
            },
            None => LEAVE,
        }
    }

    fn would_wipe(&self, from: usize) -> bool {
        let lacks = self.copies[from].lacks;
        self.copies
            .iter()
            .any(|copy| copy.exists && lacks.contains(copy.dc))
    }

    fn others_lack(&self, from: usize) -> bool {
        let dc = self.copies[from].dc;
        self.copies
            .iter()
            .all(|copy| copy.dc == dc || copy.lacks.contains(dc))
    }
}

/// How well a write explains a difference.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Weight {
    /// It ran on both sides, and only showed that they differed already.
    Symptom,
    /// It may have met an expired key on one side, or been out of order there.
    Chance,
    /// Only its own DC has its true effect.
    Cause,
}

fn weight(span: &Span) -> Weight {
    if span
        .marks
        .has(Marks::SCRIPT | Marks::UNREPLAYED | Marks::RACED)
    {
        Weight::Cause
    } else if span
        .marks
        .has(Marks::LATE | Marks::CONTESTED | Marks::AFTER_MOVE)
    {
        Weight::Chance
    } else {
        Weight::Symptom
    }
}

fn origins<'s>(spans: &[&'s Span]) -> BTreeSet<&'s str> {
    spans.iter().map(|span| span.link.origin.as_str()).collect()
}

fn applied_last<'s>(spans: &[&'s Span], dc: &str) -> Option<&'s Span> {
    let time = |span: &Span| {
        if span.link.origin == dc {
            return Some(span.written);
        }
        let arrivals = spans
            .iter()
            .filter(|s| s.link.same_writer(&span.link) && s.link.target == dc);
        let arrival = arrivals.max_by_key(|arrival| arrival.serial);
        match arrival {
            _ if span.marks.has(Marks::UNREPLAYED) => None,
            Some(arrival) if arrival.marks.has(Marks::REFUSED) => None,
            Some(arrival) => Some(arrival.applied.max(arrival.written)),
            // It arrived there before any rival ran.
            None => Some(span.written),
        }
    };
    let applied = spans.iter().filter_map(|&span| Some((time(span)?, span)));
    let last = applied.max_by_key(|(time, span)| (*time, span.link.origin != dc, span.written));
    last.map(|(_, span)| span)
}

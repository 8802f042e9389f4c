//! In dual-write, which DC takes this proxy's writes: its *home* (the latest switchover's DC, or
//! `primary_dc`, or the local one), or another while the fallback breaker is open.
//!
//! Writes never move while earlier ones are still on their way to the new DC, or those would
//! overtake them. So every move first holds the writes back and drains the link.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::drain::Drain;
use super::markers::Hold;
use super::{LinkProgress, Tick};

/// For how long a DC must be down before the breaker opens.
const TRIP_AFTER: Duration = Duration::from_secs(1);
/// For how long home must be up before the breaker closes. It doubles whenever home fails again
/// within `MAX_PROBATION` of the return.
const PROBATION: Duration = Duration::from_secs(5);
const MAX_PROBATION: Duration = Duration::from_secs(80);
/// The longest that the breaker holds writes back, and the lag at which it tries to return.
const BREAKER_PAUSE: Duration = Duration::from_secs(1);
/// The longest that writes are held back when home itself moves.
const MOVE_PAUSE: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    Up,
    /// Not heard from yet, or only some of its shards have a primary.
    Unsure,
    Down,
}

pub struct Sight<'a> {
    pub home: &'a str,
    pub local: &'a str,
    pub fallback: bool,
    pub conditions: BTreeMap<&'a str, Condition>,
    pub links: &'a BTreeMap<String, LinkProgress>,
    /// Home came back without its data.
    pub home_is_empty: bool,
    /// An answer that could change `home` or `home_is_empty` is still out.
    pub undecided: bool,
    pub hold: Option<&'a Hold>,
    pub tick: Tick,
    pub now: Instant,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Course {
    pub write_dc: String,
    /// Why writes are held back.
    pub pause: Option<String>,
    /// The token of the hold that is fully obeyed.
    pub held: Option<u64>,
    pub fallback: bool,
}

#[derive(Default)]
pub struct Steering {
    home: String,
    /// `None` until the first decision.
    current: Option<String>,
    conditions: BTreeMap<String, (Condition, Instant)>,
    drain: Option<Drain>,
    open: bool,
    /// How many times in a row home has failed soon after a return.
    relapses: u32,
    /// When the breaker last closed, or tried to.
    returned_at: Option<Instant>,
}

impl Steering {
    pub fn has_started(&self) -> bool {
        self.current.is_some()
    }

    pub fn steer(&mut self, sight: &Sight<'_>) -> Course {
        self.take_in(sight);
        let mut held = None;
        let pause = if sight.undecided {
            Some(format!("checking that DC {} takes the writes", sight.home))
        } else if let Some(hold) = sight.hold.filter(|hold| hold.to != sight.home) {
            let done = self.drain_to(&hold.to, Some(hold.token), sight).is_none();
            held = done.then_some(hold.token);
            Some(format!("switching over to DC {}", hold.to))
        } else {
            self.approach(&self.target(sight), sight)
        };
        Course {
            write_dc: self.current.clone().unwrap_or_else(|| sight.home.into()),
            pause,
            held,
            fallback: self.open,
        }
    }

    fn take_in(&mut self, sight: &Sight<'_>) {
        if self.home != sight.home || !sight.fallback {
            self.home = sight.home.into();
            self.open = false;
        }
        let exists = |dc: &String| sight.conditions.contains_key(dc.as_str());
        self.current.take_if(|dc| !exists(dc));
        self.conditions.retain(|dc, _| exists(dc));
        for (&dc, &condition) in &sight.conditions {
            if self.conditions.get(dc).is_none_or(|c| c.0 != condition) {
                self.conditions.insert(dc.into(), (condition, sight.now));
            }
        }
    }

    fn has_been(&self, dc: &str, condition: Condition, period: Duration, now: Instant) -> bool {
        let known = self.conditions.get(dc);
        known.is_some_and(|&(is, since)| is == condition && now - since >= period)
    }

    /// The local DC if it can, or else the first by name, so that proxies tend to agree.
    fn substitute<'a>(&self, sight: &Sight<'a>) -> Option<&'a str> {
        let mut candidates = [sight.local]
            .into_iter()
            .chain(sight.conditions.keys().copied());
        let is_up = |dc: &&str| *dc != sight.home && sight.conditions[dc] == Condition::Up;
        candidates.find(is_up).filter(|_| sight.fallback)
    }

    fn target(&self, sight: &Sight<'_>) -> String {
        let (home, now) = (sight.home, sight.now);
        let is_lost = |dc| self.has_been(dc, Condition::Down, TRIP_AFTER, now);
        let home_is_up =
            |period| !sight.home_is_empty && self.has_been(home, Condition::Up, period, now);
        let target = match self.current.as_deref().filter(|_| self.open) {
            None if is_lost(home) || sight.home_is_empty => self.substitute(sight).unwrap_or(home),
            None => home,
            Some(current) if is_lost(current) && home_is_up(Duration::ZERO) => home,
            Some(current) if is_lost(current) => self.substitute(sight).unwrap_or(current),
            Some(current) => {
                let probation = (PROBATION * (1 << self.relapses)).min(MAX_PROBATION);
                let rested = self.returned_at.is_none_or(|at| now - at >= PROBATION);
                let close = sight.links.get(home).is_some_and(|l| l.lag < BREAKER_PAUSE);
                let ready = home_is_up(probation) && rested && close;
                if ready { home } else { current }
            }
        };
        target.into()
    }

    /// Takes a step towards writing to `target`, and returns why writes must wait.
    fn approach(&mut self, target: &str, sight: &Sight<'_>) -> Option<String> {
        let starting = self.current.is_none();
        if starting && !sight.fallback {
            self.current = Some(target.into());
        }
        if self.current.as_deref() == Some(target) {
            self.drain = None;
            let about_to_trip = sight.conditions[target] == Condition::Down
                && self.substitute(sight).is_some_and(|other| other != target);
            return about_to_trip.then(|| format!("DC {target} is down; falling back"));
        }
        let homeward = target == sight.home;
        let by_breaker = starting || self.open || !homeward;
        let limit = if by_breaker {
            BREAKER_PAUSE
        } else {
            MOVE_PAUSE
        };
        match self.drain_to(target, None, sight) {
            None => self.arrive(target, sight),
            Some(waited) if waited < limit => {
                return Some(format!("moving the writes to DC {target}"));
            }
            // Home has not caught up, so keep away from it if there is a choice.
            Some(_) if homeward && by_breaker => {
                let backlog = sight.links.get(target).is_some_and(|l| !l.lag.is_zero());
                let current = self.current.clone();
                let refuge = match current.as_deref() {
                    Some(dc) => Some(dc).filter(|dc| sight.conditions[dc] != Condition::Down),
                    None => self.substitute(sight).filter(|_| backlog),
                };
                self.arrive(refuge.unwrap_or(target), sight);
                self.returned_at = Some(sight.now);
            }
            Some(_) => self.arrive(target, sight),
        }
        None
    }

    /// Returns for how long it has been draining, or `None` when done.
    fn drain_to(&mut self, dc: &str, token: Option<u64>, sight: &Sight<'_>) -> Option<Duration> {
        // The drain for a switchover's hold also serves the move that follows it.
        self.drain
            .take_if(|drain| drain.to != dc || (token.is_some() && drain.token != token));
        let drain = (self.drain).get_or_insert_with(|| Drain::new(dc, token, sight.now));
        let done = drain.is_done(sight.links.get(dc).copied(), sight.tick, sight.now);
        (!done).then(|| drain.age(sight.now))
    }

    fn arrive(&mut self, dc: &str, sight: &Sight<'_>) {
        let open = dc != sight.home;
        if open && !self.open {
            let soon = (self.returned_at).is_some_and(|at| sight.now - at < MAX_PROBATION);
            self.relapses = if soon { (self.relapses + 1).min(8) } else { 0 };
        } else if self.open && !open {
            self.returned_at = Some(sight.now);
        }
        self.open = open;
        self.current = Some(dc.into());
        self.drain = None;
    }
}

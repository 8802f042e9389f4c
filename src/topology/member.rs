//! What the probes have learnt about one server or sentinel.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::cluster::View;
use super::history::History;
use super::markers::{Epoch, Markers};
use super::report::{Identity, Replication};
use super::sentinel::Opinion;
use super::{Node, Tick};

/// The result of one probe.
pub struct Observation {
    pub asked_at: Instant,
    pub answered_at: Instant,
    /// The node's deployment had every write up to this tick before it was asked.
    pub tick: Tick,
    pub answer: Answer,
}

pub enum Answer {
    Server(Box<ServerAnswer>),
    Sentinel(Opinion),
    /// It is running a long script. Clients must still get through, to see `BUSY` or to kill it.
    Busy,
    /// It answered, but is of no use: it is loading, say, or the password is wrong.
    Refused(String),
    Unreachable(String),
}

pub struct ServerAnswer {
    pub identity: Identity,
    pub replication: Replication,
    /// Left out when the probe also asked for something slow.
    pub round_trip: Option<Duration>,
    pub markers: Option<Markers>,
    pub view: Option<View>,
    /// Something that it refused to tell.
    pub complaint: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Health {
    Unasked,
    Up,
    Down(String),
}

pub struct Member {
    pub node: Arc<Node>,
    pub health: Health,
    was_unreachable: bool,
    /// When its latest finished probe began.
    pub asked_at: Option<Instant>,
    /// When it last went up or down, or changed its role.
    pub changed_at: Instant,
    /// When it was first seen, or last restarted or changed its role: its data may have changed.
    pub began_at: Instant,
    /// When it last came back after being down.
    pub returned_at: Option<Instant>,
    /// The request path had trouble with it, which no probe has looked into yet.
    pub suspected_at: Option<Instant>,
    pub round_trip: Option<Duration>,
    // The rest is its last answer, which is kept while it is down.
    pub identity: Option<Identity>,
    pub replication: Option<Replication>,
    pub history: History,
    pub markers: Option<Markers>,
    /// The epoch in `markers`, remembered through a flush or an eviction.
    pub epoch: Option<Epoch>,
    /// When `epoch` last changed.
    pub epoch_at: Option<Instant>,
    pub view: Option<(Instant, View)>,
    /// When it was last seen giving or taking Cluster slots.
    pub resharded_at: Option<Instant>,
    /// Whether its offset had moved since the answer before.
    pub is_active: bool,
    pub opinion: Option<Opinion>,
    pub complaint: Option<String>,
}

impl Member {
    pub fn new(node: Arc<Node>, now: Instant) -> Member {
        Member {
            node,
            health: Health::Unasked,
            was_unreachable: false,
            asked_at: None,
            changed_at: now,
            began_at: now,
            returned_at: None,
            suspected_at: None,
            round_trip: None,
            identity: None,
            replication: None,
            history: History::default(),
            markers: None,
            epoch: None,
            epoch_at: None,
            view: None,
            resharded_at: None,
            is_active: false,
            opinion: None,
            complaint: None,
        }
    }

    pub fn is_up(&self) -> bool {
        self.health == Health::Up
    }

    pub fn is_unasked(&self) -> bool {
        self.health == Health::Unasked
    }

    /// By its last answer, however old.
    pub fn was_master(&self) -> bool {
        self.replication.as_ref().is_some_and(|r| r.is_master())
    }

    /// By its last answer, however old.
    pub fn was_replica(&self) -> bool {
        self.replication.as_ref().is_some_and(|r| !r.is_master())
    }

    pub fn is_master(&self) -> bool {
        self.is_up() && self.was_master()
    }

    pub fn is_replica(&self) -> bool {
        self.is_up() && self.was_replica()
    }

    /// Whether it replicates from `master`, directly or through others.
    pub fn follows(&self, master: &Member) -> bool {
        let both = self.replication.as_ref().zip(master.replication.as_ref());
        master.is_master() && both.is_some_and(|(own, theirs)| own.follows(&theirs.position))
    }

    /// The id of the replication stream that it holds.
    pub fn stream(&self) -> Option<&str> {
        Some(&self.replication.as_ref()?.position.id)
    }

    /// Why it is not up, as a sentence that starts with its address.
    pub fn trouble(&self) -> Option<String> {
        match &self.health {
            Health::Up => None,
            Health::Unasked => Some(format!("{} has not answered yet", self.node)),
            Health::Down(reason) => Some(format!("{} is unreachable: {reason}", self.node)),
        }
    }

    /// Returns whether it went up or down, or changed its role.
    pub fn observe(&mut self, observation: Observation) -> bool {
        let (was_up, was_master) = (self.is_up(), self.was_master());
        let was_down = matches!(self.health, Health::Down(_));
        let is_unreachable = matches!(observation.answer, Answer::Unreachable(_));
        self.health = match observation.answer {
            Answer::Server(mut answer) => {
                if let Some(view) = answer.view.take() {
                    if view.shows_resharding(self.view.as_ref().map(|(_, old)| old)) {
                        self.resharded_at = Some(observation.answered_at);
                    }
                    self.view = Some((observation.asked_at, view));
                }
                self.take_in(*answer, observation.tick, observation.answered_at);
                Health::Up
            }
            Answer::Sentinel(opinion) => {
                self.opinion = Some(opinion);
                Health::Up
            }
            Answer::Busy if was_master => Health::Up,
            Answer::Busy => Health::Down("it is busy with a script".into()),
            // One outage brings resets, refusals and timeouts in turn. The first stands for all.
            Answer::Unreachable(_) if self.was_unreachable => self.health.clone(),
            Answer::Refused(reason) | Answer::Unreachable(reason) => Health::Down(reason),
        };
        self.was_unreachable = is_unreachable;
        self.asked_at = Some(observation.asked_at);
        self.suspected_at.take_if(|at| *at <= observation.asked_at);
        self.node.set_up(self.is_up());
        if was_down && self.is_up() {
            self.returned_at = Some(observation.answered_at);
        }
        let changed = (was_up, was_master) != (self.is_up(), self.was_master());
        if changed {
            self.changed_at = observation.answered_at;
        }
        changed
    }

    fn take_in(&mut self, answer: ServerAnswer, tick: Tick, now: Instant) {
        let position = &answer.replication.position;
        if answer.replication.is_master() {
            self.history.record(position, tick, now);
        }
        let same_data = self.stream() == Some(&position.id);
        self.is_active = (self.replication.as_ref()).is_some_and(|r| r.position != *position);
        if let Some(markers) = &answer.markers
            && (markers.epoch.is_some() || !same_data)
        {
            if self.epoch != markers.epoch {
                self.epoch_at = Some(now);
            }
            self.epoch.clone_from(&markers.epoch);
        }
        if let Some(sample) = answer.round_trip {
            // Noise only ever adds delay, so follow a drop at once and a rise slowly.
            let rising = self.round_trip.filter(|&known| known < sample);
            self.round_trip = Some(rising.map_or(sample, |known| known + (sample - known) / 16));
        }
        if self.identity.as_ref() != Some(&answer.identity)
            || self.was_master() != answer.replication.is_master()
        {
            self.began_at = now;
        }
        self.identity = Some(answer.identity);
        self.replication = Some(answer.replication);
        self.markers = answer.markers;
        self.complaint = answer.complaint;
    }

    /// Whether all who might know of a newer primary have been asked since this one appeared.
    /// `incumbent` means that it already takes the writes, which a newly added node does not stop.
    pub fn is_confirmed_by<'a>(
        &self,
        witnesses: impl IntoIterator<Item = &'a Member>,
        incumbent: bool,
    ) -> bool {
        witnesses.into_iter().all(|witness| match witness.asked_at {
            _ if witness.node == self.node => true,
            None => incumbent,
            Some(asked_at) => self.returned_at.is_none_or(|back| asked_at >= back),
        })
    }
}

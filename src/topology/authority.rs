//! Reads the markers of all DCs, and sets the course of this proxy's writes by them.

use std::collections::BTreeMap;
use std::time::Instant;

use super::data_loss::{Data, LossDetector, Reading};
use super::election::Seat;
use super::group::{Group, Kind};
use super::markers::{Epoch, Markers};
use super::member::Member;
use super::steering::{Condition, Course, Sight, Steering};
use super::{LinkProgress, Tick};
use crate::config::{Mode, Settings};

/// A group with its elections done.
pub struct Site<'a> {
    pub group: &'a Group,
    pub seats: Vec<Seat<'a>>,
}

impl<'a> Site<'a> {
    /// The primary that has the markers.
    pub fn keeper(&self) -> Option<&'a Member> {
        self.seats[self.group.marker_shard()].primary.clone().ok()
    }

    fn markers(&self) -> Option<&'a Markers> {
        self.keeper()?.markers.as_ref()
    }

    /// Whether its markers have been read, or cannot be.
    pub fn has_spoken(&self) -> bool {
        match self.keeper() {
            Some(keeper) => keeper.markers.is_some() || keeper.complaint.is_some(),
            None => !self.group.members().any(Member::is_unasked),
        }
    }

    fn condition(&self) -> Condition {
        let serving = self.seats.iter().filter(|s| s.primary.is_ok()).count();
        if serving == self.seats.len() {
            Condition::Up
        } else if serving > 0 || self.group.members().any(Member::is_unasked) {
            Condition::Unsure
        } else {
            Condition::Down
        }
    }
}

pub type Sites<'a> = BTreeMap<&'a str, Site<'a>>;

#[derive(Default)]
pub struct Authority {
    pub epoch: Option<Epoch>,
    /// In dual-write, where writes belong when all is well.
    pub home: String,
    pub loss: LossDetector,
    steering: Steering,
}

/// Whether a DC may take over from another that is down.
pub fn has_fallback(settings: &Settings) -> bool {
    settings.mode == Mode::DualWrite
        && settings.dual_write.fallback
        && settings.datacenters.len() > 1
}

/// Whether the markers can matter to `group`.
pub fn reads_markers(settings: &Settings, group: &Group) -> bool {
    match settings.mode {
        Mode::Split => group.kind == Kind::Listed && settings.datacenters.len() > 1,
        Mode::DualWrite => settings.primary_dc.is_some() || has_fallback(settings),
    }
}

impl Authority {
    pub fn in_split(&mut self, settings: &Settings, site: &Site<'_>) -> Course {
        let servers = site.group.servers.values();
        self.epoch = servers.filter_map(|s| s.epoch.as_ref()).max().cloned();
        let leader = site.seats[0].leader;
        Course {
            write_dc: (leader.map_or(&settings.local_dc, |leader| &leader.node.dc)).clone(),
            ..Course::default()
        }
    }

    pub fn in_dual_write(
        &mut self,
        settings: &Settings,
        sites: &Sites<'_>,
        links: &BTreeMap<String, LinkProgress>,
        (tick, now): (Tick, Instant),
    ) -> Course {
        let standby = settings.primary_dc.is_some();
        let markers = || sites.values().filter_map(Site::markers);
        let newest = markers().filter_map(|m| m.epoch.as_ref()).max().cloned();
        self.epoch = self.epoch.take().max(newest).filter(|_| standby);
        let moved_to = self.epoch.as_ref().map(|epoch| &epoch.dc);
        let home = (moved_to.filter(|dc| sites.contains_key(dc.as_str())))
            .or(settings.primary_dc.as_ref())
            .unwrap_or(&settings.local_dc);
        self.home = home.clone();

        let fallback = has_fallback(settings);
        if self.loss.dc != self.home || !fallback {
            self.loss = LossDetector::new(&self.home);
        }
        let data_in_doubt = fallback && self.check_for_loss(sites, now);
        let sight = Sight {
            home: &self.home,
            local: &settings.local_dc,
            fallback,
            conditions: (sites.iter().map(|(dc, site)| (*dc, site.condition()))).collect(),
            links,
            home_is_empty: self.loss.verdict == Data::Lost,
            undecided: data_in_doubt || (standby && !self.is_home_confirmed(sites)),
            hold: (markers().find_map(|m| m.hold.as_ref()))
                .filter(|hold| standby && sites.contains_key(hold.to.as_str())),
            tick,
            now,
        };
        self.steering.steer(&sight)
    }

    /// Whether the other DCs, which may know of a switchover, were asked since home appeared.
    fn is_home_confirmed(&self, sites: &Sites<'_>) -> bool {
        if !self.steering.has_started() {
            return sites.values().all(Site::has_spoken);
        }
        let others = sites.iter().filter(|(dc, _)| **dc != self.home);
        let witnesses = others.flat_map(|(_, site)| site.group.servers.values());
        let keeper = sites[self.home.as_str()].keeper();
        keeper.is_none_or(|keeper| keeper.is_confirmed_by(witnesses, true))
    }

    /// Returns whether home is up, but it is too early to tell if it has its data.
    fn check_for_loss(&mut self, sites: &Sites<'_>, now: Instant) -> bool {
        let about_home = |site: &Site<'_>| {
            let markers = site.markers().filter(|markers| markers.home == self.home);
            markers.map(|markers| markers.intact)
        };
        let site = &sites[self.home.as_str()];
        let Some(keeper) = site.keeper() else {
            return false;
        };
        let (Some(has_key), Some(identity), Some(asked_at)) =
            (about_home(site), &keeper.identity, keeper.asked_at)
        else {
            return keeper.complaint.is_none() && self.loss.verdict == Data::Unknown;
        };
        let copied = sites.values().any(|site| about_home(site) == Some(true));
        let is_known = |site: &Site<'_>| match site.markers() {
            Some(markers) => markers.home == self.home,
            None => site.has_spoken(),
        };
        let copied = (copied || sites.values().all(is_known)).then_some(copied);
        let reading = Reading {
            has_key,
            run_id: &identity.run_id,
            asked_at,
        };
        self.loss.update(reading, copied, now);
        self.loss.verdict == Data::Unknown
    }
}

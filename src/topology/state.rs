//! Everything that the proxy knows of its servers. Observations go in, and a
//! [`Decision`](super::decision::Decision) and the probes' orders come out; no socket or clock is
//! touched here.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use super::authority::Authority;
use super::group::{Group, Kind};
use super::member::{Answer, Member, Observation};
use super::{LinkProgress, Node, Redirect, Tick};
use crate::command::Catalog;
use crate::config::{Address, Mode, Settings};

pub struct State {
    pub settings: Arc<Settings>,
    /// By DC in dual-write. In split there is one, under the local DC's name.
    pub groups: BTreeMap<String, Group>,
    pub links: BTreeMap<String, LinkProgress>,
    pub audit: Option<Audit>,
    pub authority: Authority,
    pub catalog: Option<KnownCatalog>,
    /// Nodes that have no probe yet.
    pub unwatched: Vec<Arc<Node>>,
}

/// The latest look at whether the local DC has the data of the DC that takes the writes.
#[derive(Clone, Copy)]
pub struct Audit {
    pub complete: bool,
    pub began_at: Instant,
}

impl Audit {
    /// Whether it was of the data that `master` has now.
    pub fn covers(&self, master: &Member) -> bool {
        master.began_at <= self.began_at
    }
}

pub struct KnownCatalog {
    pub catalog: Arc<Catalog>,
    /// A hash of the reply that it was read from.
    pub digest: u64,
    /// The run id of the server that was asked last.
    pub source: String,
    pub fetched_at: Instant,
}

impl State {
    pub fn new(settings: Arc<Settings>, now: Instant) -> State {
        let mut state = State {
            settings: settings.clone(),
            groups: BTreeMap::new(),
            links: BTreeMap::new(),
            audit: None,
            authority: Authority::default(),
            catalog: None,
            unwatched: Vec::new(),
        };
        state.configure(settings, now);
        state
    }

    pub fn configure(&mut self, settings: Arc<Settings>, now: Instant) {
        let dcs = settings.datacenters.clone();
        let spans: Vec<_> = match settings.mode {
            Mode::Split => vec![(settings.local_dc.clone(), dcs)],
            Mode::DualWrite => (dcs.into_iter())
                .map(|(name, dc)| (name.clone(), [(name, dc)].into()))
                .collect(),
        };
        let mut previous = std::mem::take(&mut self.groups);
        for (name, dcs) in spans {
            let mut group = previous.remove(&name).unwrap_or_default();
            group.configure(dcs);
            self.unwatched.extend(group.enrol(now));
            self.groups.insert(name, group);
        }
        previous.values().for_each(Group::retire);
        self.links.retain(|dc, _| self.groups.contains_key(dc));
        self.settings = settings;
    }

    pub fn members(&self) -> impl Iterator<Item = &Member> {
        self.groups.values().flat_map(Group::members)
    }

    /// The member, its group, and that group's name.
    pub fn find(&self, node: &Node) -> Option<(&str, &Group, &Member)> {
        self.groups.iter().find_map(|(name, group)| {
            let address = node.address();
            let mut members = [group.servers.get(address), group.sentinels.get(address)]
                .into_iter()
                .flatten();
            Some((name.as_str(), group, members.find(|m| *m.node == *node)?))
        })
    }

    pub fn observe(&mut self, node: &Node, observation: Observation) {
        let now = observation.answered_at;
        let mut returned = false;
        for group in self.groups.values_mut() {
            let Some(member) = group.member_mut(node) else {
                continue;
            };
            let discovered = match &observation.answer {
                Answer::Server(answer) => (answer.view.as_ref())
                    .is_some_and(|view| member.view.as_ref().is_none_or(|(_, old)| old != view)),
                Answer::Sentinel(opinion) => member.opinion.as_ref() != Some(opinion),
                Answer::Busy | Answer::Refused(_) | Answer::Unreachable(_) => false,
            };
            let first = member.is_unasked();
            let changed = member.observe(observation);
            returned = member.returned_at == Some(now);
            if group.drop_overruled_opinions() || changed || discovered {
                self.unwatched.extend(group.enrol(now));
            }
            if (changed || (discovered && group.kind == Kind::Sentinel)) && !first {
                group.views_doubted_at = Some(now);
                wake(group.members().filter(|member| member.is_up()));
            }
            break;
        }
        // Whoever came back is not trusted until the others have been asked again, and the end of
        // a partition brings several back at once.
        if returned {
            wake(self.members());
        }
    }

    pub fn suspect(&mut self, node: &Node, now: Instant) {
        let mut groups = self.groups.values_mut();
        let member = groups.find_map(|group| group.member_mut(node));
        // One that is down is being retried already.
        if let Some(member) = member.filter(|member| member.is_up()) {
            member.suspected_at = Some(now);
            if node.caught_up() != Tick::MAX {
                node.set_caught_up(0);
            }
            node.wake.notify_one();
        }
    }

    pub fn server_at(&self, address: &Address) -> Option<&Member> {
        let mut groups = self.groups.values();
        groups.find_map(|group| group.server_at(address))
    }

    /// The node that `from` means by a redirect.
    pub fn target_of(&self, redirect: &Redirect, from: &Node) -> Option<Arc<Node>> {
        let mut groups = self.groups.values();
        let group = groups.find(|group| group.servers.contains_key(from.address()))?;
        let target = match redirect.address() {
            Some(address) => group.server_at(&address),
            None => group.unnamed_target(redirect, from.address()),
        };
        target.map(|member| member.node.clone())
    }

    /// Has the slot map fetched again after a redirect to or from `address`.
    pub fn doubt_slots(&mut self, address: &Address, now: Instant) {
        let known = self.server_at(address).is_some();
        for group in self.groups.values_mut() {
            if group.kind == Kind::Cluster && (!known || group.server_at(address).is_some()) {
                group.views_doubted_at = Some(now);
                let masters = group.servers.values().filter(|server| server.is_master());
                wake(masters.chain(group.server_at(address).filter(|s| s.is_up())));
            }
        }
    }

    pub fn learn_catalog(&mut self, mut fresh: KnownCatalog) {
        if let Some(known) = self.catalog.take().filter(|k| k.digest == fresh.digest) {
            fresh.catalog = known.catalog;
        }
        self.catalog = Some(fresh);
    }
}

pub fn wake<'a>(members: impl Iterator<Item = &'a Member>) {
    members.for_each(|member| member.node.wake.notify_one());
}

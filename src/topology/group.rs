//! The servers and sentinels of one deployment: who belongs to it, and in which DC.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use super::cluster::{Entry, Layout, View};
use super::election::{self, Rules, Seat};
use super::markers;
use super::member::Member;
use super::{Node, Redirect};
use crate::backend::Endpoint;
use crate::config::{Address, ClientTls, Datacenter, Discovery, Login, Mode, Settings};

/// The DC of a discovered server that no DC lists or has in its `networks`.
pub const UNPLACED: &str = "(unplaced)";

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    #[default]
    Listed,
    Sentinel,
    Cluster,
}

#[derive(Default)]
pub struct Group {
    pub kind: Kind,
    /// All DCs in split, one in dual-write.
    pub dcs: BTreeMap<String, Datacenter>,
    pub servers: BTreeMap<Address, Member>,
    pub sentinels: BTreeMap<Address, Member>,
    pub layout: Option<Layout>,
    /// The views that were taken before this are out of date.
    pub views_doubted_at: Option<Instant>,
    /// The first shard's leader at the last decision, and whether it took writes.
    pub leader: Option<Address>,
    pub was_serving: bool,
}

/// How to reach a member, and where it is.
struct Wanted {
    dc: String,
    login: Option<Login>,
    tls: Option<ClientTls>,
}

impl Group {
    pub fn configure(&mut self, dcs: BTreeMap<String, Datacenter>) {
        let kind_of = |dc: &Datacenter| match dc.discovery {
            Discovery::Nodes(_) => Kind::Listed,
            Discovery::Sentinel(_) => Kind::Sentinel,
            Discovery::Cluster(_) => Kind::Cluster,
        };
        let kind = dcs.values().map(kind_of).max().unwrap_or_default();
        let listed = |dcs: &BTreeMap<String, Datacenter>| -> Vec<Address> {
            let addresses = dcs.values().flat_map(|dc| dc.discovery.addresses());
            addresses.cloned().collect()
        };
        // Discovered servers vouch for each other, and would outlive a move to another deployment.
        let (before, after) = (listed(&self.dcs), listed(&dcs));
        let known = |a: &Address| before.contains(a) || self.servers.contains_key(a);
        let renamed = master_name(&self.dcs) != master_name(&dcs);
        if kind != self.kind || renamed || !after.iter().any(known) {
            self.retire();
            *self = Group::default();
        }
        (self.kind, self.dcs) = (kind, dcs);
    }

    pub fn retire(&self) {
        self.members().for_each(|member| member.node.retire());
    }

    pub fn members(&self) -> impl Iterator<Item = &Member> {
        self.servers.values().chain(self.sentinels.values())
    }

    pub fn member_mut(&mut self, node: &Node) -> Option<&mut Member> {
        let server = self.servers.get_mut(node.address());
        let sentinel = self.sentinels.get_mut(node.address());
        (server.into_iter().chain(sentinel)).find(|member| *member.node == *node)
    }

    pub fn is_sentinel(&self, node: &Node) -> bool {
        let sentinel = self.sentinels.get(node.address());
        sentinel.is_some_and(|sentinel| *sentinel.node == *node)
    }

    /// The name under which the sentinels know the master.
    pub fn master_name(&self) -> Option<&str> {
        master_name(&self.dcs)
    }

    /// A Cluster node by either of its addresses.
    pub fn server_at(&self, address: &Address) -> Option<&Member> {
        let mut entries = self.layout.iter().flat_map(|layout| &layout.nodes);
        match entries.find(|e| e.address == *address || e.named.as_ref() == Some(address)) {
            Some(entry) => self.server_of(entry),
            None => self.servers.get(address),
        }
    }

    /// The target of a redirect that gives only a port. Clients are meant to keep their host, which
    /// suits a load balancer. The proxy reaches each node at its own, so it first goes by where
    /// `from` says that the slot is moving.
    pub fn unnamed_target(&self, redirect: &Redirect, from: &Address) -> Option<&Member> {
        let view = self.servers.get(from)?.view.as_ref();
        let importer = view.and_then(|(_, view)| view.importer_of(redirect.slot));
        let on_same_host = || match from {
            Address::Tcp { host, port } if *port != redirect.port => {
                self.server_at(&Address::tcp(host, redirect.port))
            }
            _ => None,
        };
        (importer.and_then(|entry| self.server_at(&entry.address))).or_else(on_same_host)
    }

    pub fn server_of(&self, entry: &Entry) -> Option<&Member> {
        self.servers.get(self.address_of(entry))
    }

    /// Certificates are made out to names, so with TLS an announced name is preferred.
    fn address_of<'e>(&self, entry: &'e Entry) -> &'e Address {
        let tls = self.dcs.values().any(|dc| dc.tls.is_some());
        (entry.named.as_ref().filter(|_| tls)).unwrap_or(&entry.address)
    }

    /// Brings the members in line with the settings and with what was discovered. Returns the new
    /// nodes, which need a probe.
    pub fn enrol(&mut self, now: Instant) -> Vec<Arc<Node>> {
        if self.kind == Kind::Cluster {
            self.merge_views();
        }
        let (servers, sentinels) = (self.wanted_servers(), self.wanted_sentinels());
        let mut added = replace(&mut self.servers, servers, self.kind == Kind::Cluster, now);
        added.extend(replace(&mut self.sentinels, sentinels, false, now));
        added
    }

    /// A sentinel that has stopped answering cannot take its word back, and epochs start again when
    /// a master is monitored anew. So its word ends once its master is seen following one that
    /// another names. Returns whether any has.
    pub fn drop_overruled_opinions(&mut self) -> bool {
        let master_of = |sentinel: &Member| self.servers.get(&sentinel.opinion.as_ref()?.master);
        let answering = self.sentinels.values().filter(|sentinel| sentinel.is_up());
        let current: Vec<&Member> = answering.filter_map(master_of).collect();
        let mut dropped = false;
        for lost in self.sentinels.values_mut().filter(|s| !s.is_up()) {
            let demoted = master_of(lost).filter(|m| m.asked_at > Some(lost.changed_at));
            if demoted.is_some_and(|m| m.is_up() && current.iter().any(|now| m.follows(now))) {
                (lost.opinion, dropped) = (None, true);
            }
        }
        dropped
    }

    fn merge_views(&mut self) {
        let up = self.servers.values().filter(|server| server.is_up());
        let mut views: Vec<&(Instant, View)> = up.filter_map(|s| s.view.as_ref()).collect();
        views.sort_by_key(|(taken_at, _)| *taken_at);
        let views: Vec<&View> = views.into_iter().map(|(_, view)| view).collect();
        if let Some(layout) = Layout::merge(&views) {
            self.layout = Some(layout);
        }
    }

    fn wanted_servers(&self) -> BTreeMap<Address, Wanted> {
        let mut found: Vec<(&Address, Option<IpAddr>, Option<&str>)> = Vec::new();
        for dc in self.dcs.values() {
            if let Discovery::Nodes(addresses) | Discovery::Cluster(addresses) = &dc.discovery {
                found.extend(addresses.iter().map(|a| (a, a.ip(), None)));
            }
        }
        let opinions = self.sentinels.values().filter_map(|s| s.opinion.as_ref());
        let any_up = self.sentinels.values().any(Member::is_up);
        let newest = opinions.max_by_key(|opinion| opinion.epoch);
        for sentinel in self.sentinels.values() {
            let Some(opinion) = &sentinel.opinion else {
                continue;
            };
            let is_needed = |address: &Address| {
                sentinel.is_up() || !any_up || newest.is_some_and(|n| n.master == *address)
            };
            let servers = opinion.servers.iter().filter(|s| is_needed(&s.address));
            found.extend(servers.map(|server| (&server.address, server.ip, None)));
        }
        for entry in self.layout.iter().flat_map(|layout| &layout.nodes) {
            found.push((self.address_of(entry), entry.address.ip(), Some(&entry.id)));
        }

        let mut wanted = BTreeMap::new();
        for (address, ip, cluster_id) in found {
            let placed = self.place(address, ip, cluster_id);
            let Some((_, access)) = placed.or(self.dcs.first_key_value()) else {
                continue;
            };
            let server = Wanted {
                dc: placed.map_or(UNPLACED, |(name, _)| name).into(),
                login: access.login.clone(),
                tls: access.tls.clone(),
            };
            wanted.insert(address.clone(), server);
        }
        wanted
    }

    /// The only DC that lists the server, or else the one with the narrowest network around it.
    fn place(
        &self,
        address: &Address,
        ip: Option<IpAddr>,
        cluster_id: Option<&str>,
    ) -> Option<(&String, &Datacenter)> {
        if self.dcs.len() == 1 {
            return self.dcs.first_key_value();
        }
        let is_same = |listed: &Address| {
            let view = self.servers.get(listed).and_then(|s| s.view.as_ref());
            let id = view.and_then(|(_, view)| view.myself()).map(|me| &*me.id);
            listed == address || (id.is_some() && id == cluster_id)
        };
        let listing: Vec<_> = (self.dcs.iter())
            .filter(|(_, dc)| dc.discovery.addresses().iter().any(is_same))
            .collect();
        if let [only] = listing[..] {
            return Some(only);
        }
        let networks = (self.dcs.iter())
            .flat_map(|(name, dc)| dc.networks.iter().map(move |net| (net, (name, dc))));
        networks
            .filter(|(network, _)| ip.is_some_and(|ip| network.contains(&ip)))
            .max_by_key(|(network, _)| network.prefix_len())
            .map(|(_, dc)| dc)
    }

    fn wanted_sentinels(&self) -> BTreeMap<Address, Wanted> {
        let mut wanted = BTreeMap::new();
        for (name, dc) in &self.dcs {
            let Discovery::Sentinel(sentinel) = &dc.discovery else {
                continue;
            };
            for address in &sentinel.nodes {
                let placed = self.place(address, address.ip(), None);
                let member = Wanted {
                    dc: placed.map_or(name, |(name, _)| name).clone(),
                    login: sentinel.login.clone(),
                    tls: sentinel.tls.clone(),
                };
                wanted.insert(address.clone(), member);
            }
        }
        wanted
    }

    /// One for each shard, and at least one.
    pub fn seats(&self, settings: &Settings, now: Instant) -> Vec<Seat<'_>> {
        let split = settings.mode == Mode::Split;
        let names: Vec<&str> = self.dcs.keys().map(String::as_str).collect();
        let place = names.join(" or ");
        let rules = Rules {
            place: &place,
            pinned_dc: settings.primary_dc.as_deref().filter(|_| split),
            heed_epochs: split,
            leader: self.leader.as_ref(),
            was_serving: self.was_serving,
            now,
        };
        let servers: Vec<&Member> = self.servers.values().collect();
        match (self.kind, &self.layout) {
            (Kind::Listed, _) => vec![election::among_listed(servers, rules)],
            (Kind::Sentinel, _) => {
                let sentinels: Vec<&Member> = self.sentinels.values().collect();
                vec![election::by_sentinels(servers, &sentinels, rules)]
            }
            (Kind::Cluster, None) => {
                let what = "no Cluster node has told its slots";
                vec![election::undiscovered(Vec::new(), &servers, what)]
            }
            (Kind::Cluster, Some(layout)) => (layout.shards.iter())
                .map(|shard| {
                    let entries = shard.master.iter().chain(&shard.replicas);
                    let members = entries.filter_map(|e| self.server_of(e)).collect();
                    match shard.master.as_ref().and_then(|e| self.server_of(e)) {
                        Some(master) => election::appointed(members, master, rules),
                        None => {
                            let what = format!("no node serves slot {}", shard.first_slot);
                            election::undiscovered(members, &servers, &what)
                        }
                    }
                })
                .collect(),
        }
    }

    /// The index of the shard that has the [`markers`].
    pub fn marker_shard(&self) -> usize {
        let slot = usize::from(markers::slot());
        (self.layout.as_ref()).map_or(0, |layout| layout.slots[slot].into())
    }
}

fn master_name(dcs: &BTreeMap<String, Datacenter>) -> Option<&str> {
    dcs.values().find_map(|dc| match &dc.discovery {
        Discovery::Sentinel(sentinel) => Some(sentinel.name.as_str()),
        _ => None,
    })
}

fn replace(
    members: &mut BTreeMap<Address, Member>,
    wanted: BTreeMap<Address, Wanted>,
    is_cluster: bool,
    now: Instant,
) -> Vec<Arc<Node>> {
    members.retain(|address, member| {
        let keep = wanted.contains_key(address);
        if !keep {
            member.node.retire();
        }
        keep
    });
    let mut added = Vec::new();
    for (address, Wanted { dc, login, tls }) in wanted {
        let is_current = |n: &Node| n.dc == dc && n.login == login && n.endpoint.tls == tls;
        if members.get(&address).is_some_and(|m| is_current(&m.node)) {
            continue;
        }
        let endpoint = Endpoint {
            address: address.clone(),
            tls,
        };
        let node = Arc::new(Node::new(endpoint, dc, login, is_cluster));
        match members.get_mut(&address) {
            // What is known about the server is kept, so that a new password causes no gap.
            Some(member) => {
                node.set_up(member.is_up());
                std::mem::replace(&mut member.node, node.clone()).retire();
            }
            None => drop(members.insert(address, Member::new(node.clone(), now))),
        }
        added.push(node);
    }
    added
}

//! A fresh look at every server, from which a plan is made.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use anyhow::{Context, Result};
use futures_util::future::join_all;

use super::clients::proxies;
use crate::config::{Address, Settings};
use crate::resp::{Reply, Requests};
use crate::topology::markers::{EPOCH_KEY, Epoch, Presence};
use crate::topology::report::{Info, Replication};
use crate::topology::{Node, Routes, Topology, patience};

pub struct Survey {
    pub routes: Arc<Routes>,
    /// Those that answered.
    pub servers: Vec<Server>,
    pub unreachable: Vec<Arc<Node>>,
    /// Those that answer, with the name of the master.
    pub sentinels: Vec<(Arc<Node>, String)>,
}

#[derive(Clone)]
pub struct Server {
    pub node: Arc<Node>,
    pub replication: Replication,
    pub epoch: Option<Epoch>,
    /// The proxies that are connected to it.
    pub proxies: Vec<Presence>,
    /// Its direct replicas, by the addresses that they announce.
    pub replicas: Vec<Address>,
    /// The ports and IP addresses that it may announce.
    pub ports: Vec<u16>,
    pub ips: Vec<IpAddr>,
    /// Whether `masterauth` is set, if it tells.
    pub has_master_password: Option<bool>,
}

/// Every server of every DC, once, in a fixed order.
pub fn servers(routes: &Routes) -> Vec<Arc<Node>> {
    let shards = routes.deployments.values().flat_map(|d| &d.shards);
    let nodes = shards.flat_map(|shard| &shard.nodes);
    let by_place: BTreeMap<_, _> = nodes.map(|n| ((&n.dc, n.address()), n.clone())).collect();
    by_place.into_values().collect()
}

impl Survey {
    pub async fn take(settings: &Settings, topology: &Topology) -> Survey {
        let routes = topology.routes();
        let nodes = servers(&routes);
        let ask = async |node: &Arc<Node>| match node.is_up() {
            true => Server::ask(node, settings).await.ok(),
            false => None,
        };
        let answers = join_all(nodes.iter().map(ask)).await;
        let silent = nodes.iter().zip(&answers).filter(|(_, a)| a.is_none());
        Survey {
            unreachable: silent.map(|(node, _)| node.clone()).collect(),
            servers: answers.into_iter().flatten().collect(),
            sentinels: topology.sentinels(),
            routes,
        }
    }

    pub fn server(&self, node: &Node) -> Option<&Server> {
        self.servers.iter().find(|server| *server.node == *node)
    }

    pub fn epoch(&self) -> Option<&Epoch> {
        self.servers.iter().filter_map(|s| s.epoch.as_ref()).max()
    }

    pub fn proxies(&self) -> impl Iterator<Item = &Presence> {
        self.servers.iter().flat_map(|server| &server.proxies)
    }

    /// The master among listed nodes: the only one that no epoch has outranked.
    pub fn master(&self, pinned_dc: Option<&str>) -> Option<&Server> {
        let epoch = self.epoch();
        let mut masters: Vec<&Server> = self.servers.iter().collect();
        masters.retain(|s| s.replication.is_master() && s.epoch.as_ref() == epoch);
        for dc in [epoch.map(|epoch| epoch.dc.as_str()), pinned_dc] {
            if masters.iter().any(|master| Some(&*master.node.dc) == dc) {
                masters.retain(|master| Some(&*master.node.dc) == dc);
            }
        }
        masters.first().copied().filter(|_| masters.len() == 1)
    }
}

impl Server {
    /// The address under which this master knows `replica`, if that replicates directly from it.
    /// It need not be the one in the file, which may be a name or lead through address
    /// translation. Where only the port fits, it must fit no other of `all` the servers.
    pub fn announced(&self, replica: &Server, all: &[Server]) -> Option<Address> {
        if let Some(exact) = self.replicas.iter().find(|a| replica.is_at(a)) {
            return Some(exact.clone());
        }
        let mut unclaimed = self.replicas.clone();
        unclaimed.retain(|a| replica.has_port_of(a) && !all.iter().any(|s| s.is_at(a)));
        let [address] = &unclaimed[..] else {
            return None;
        };
        let is_rival = |server: &Server| {
            let is_known = self.replicas.iter().any(|a| server.is_at(a));
            let is_other = server.node != replica.node && server.node != self.node;
            is_other && !is_known && server.has_port_of(address)
        };
        (!all.iter().any(is_rival)).then(|| address.clone())
    }

    fn has_port_of(&self, address: &Address) -> bool {
        matches!(address, Address::Tcp { port, .. } if self.ports.contains(port))
    }

    fn is_at(&self, address: &Address) -> bool {
        let has_ip = address.ip().is_some_and(|ip| self.ips.contains(&ip));
        address == self.node.address() || (has_ip && self.has_port_of(address))
    }

    pub async fn ask(node: &Arc<Node>, settings: &Settings) -> Result<Server> {
        let mut requests = Requests::of(&["INFO", "server", "replication"]);
        requests.push_args(&["GET", EPOCH_KEY]);
        requests.push_args(&["CLIENT", "LIST", "TYPE", "normal"]);
        requests.push_args(&["CONFIG", "GET", "masterauth"]);
        let mut connection = node.connect(patience(settings)).await?;
        let replies = connection.pipeline(&requests).await?;
        let text = |index| replies.get(index).and_then(Reply::text);
        let info = Info(text(0).unwrap_or_default());

        let mut ports = Vec::from_iter(info.get("tcp_port").and_then(|port| port.parse().ok()));
        let mut ips = Vec::new();
        if let Address::Tcp { host, port } = node.address() {
            ports.push(*port);
            let found = tokio::net::lookup_host((host.as_str(), *port)).await;
            ips.extend(found.into_iter().flatten().map(|address| address.ip()));
        }
        let master_password = replies.get(3).and_then(|reply| reply.item(1)?.bytes());
        Ok(Server {
            node: node.clone(),
            replication: Replication::parse(info).context("its INFO tells no role")?,
            epoch: text(1).and_then(Epoch::parse),
            proxies: proxies(text(2).unwrap_or_default()),
            replicas: (0..)
                .map_while(|index| info.get(&format!("slave{index}")))
                .filter_map(replica_address)
                .collect(),
            ports,
            ips,
            has_master_password: master_password.map(|password| !password.is_empty()),
        })
    }
}

/// From `ip=10.0.0.5,port=6379,state=online,...`.
fn replica_address(line: &str) -> Option<Address> {
    let field = |name| line.split(',').find_map(|field| field.strip_prefix(name));
    Some(Address::tcp(field("ip=")?, field("port=")?.parse().ok()?))
}

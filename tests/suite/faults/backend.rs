//! The servers of one deployment, of any kind.

use super::plan::Kind;
use crate::support::*;

/// The append-only file makes `kill -9` lose nothing. The tracers have a user of their own, so
/// that dropping the proxies' connections spares theirs.
pub fn servers() -> RedisBuilder {
    Redis::builder().config(
        "appendonly yes\nappendfsync no\nauto-aof-rewrite-percentage 0\nrepl-backlog-size 16mb\n\
         user tracer on nopass +@all",
    )
}

pub enum Backend {
    Nodes(Vec<Redis>),
    Sentinel(SentinelGroup),
    Cluster(Cluster),
}

impl Backend {
    pub fn start(kind: Kind) -> Self {
        match kind {
            Kind::Nodes => Self::Nodes(vec![servers().start()]),
            Kind::Cluster => Self::Cluster(Cluster::start_with(2, 1, |_| {
                // Only the harness decides when a master fails over.
                servers().config("cluster-node-timeout 60000")
            })),
            Kind::Sentinel => {
                let master = servers().start();
                let replica = master.start_replica();
                let nodes = vec![master, replica];
                Self::Sentinel(SentinelGroup::watch(nodes, 1, &Redis::builder(), ""))
            }
        }
    }

    pub fn nodes(&self) -> &[Redis] {
        match self {
            Self::Nodes(nodes) => nodes,
            Self::Sentinel(group) => &group.nodes,
            Self::Cluster(cluster) => &cluster.nodes,
        }
    }

    pub fn on_every_node(&self, command: &str) {
        for node in self.nodes().iter().filter(|node| node.is_running()) {
            node.ok(command);
        }
    }

    /// Kills a node so that it restarts in the role that it has now.
    pub fn kill(&self, node: &Redis) {
        node.ok("CONFIG REWRITE");
        node.kill();
    }

    /// Kills a master and has its replica take over. Half the time, that one is behind.
    pub fn fail_over(&self, pick: usize) {
        let kill = |master: &Redis, replica: &Redis| {
            if pick / 2 % 2 == 1 {
                leave_behind(replica, master);
            }
            self.kill(master);
            replica.resume();
        };
        match self {
            Self::Nodes(_) => unreachable!("nothing elects among plain nodes"),
            Self::Sentinel(group) => {
                let old = group.master();
                let replica = group.nodes.iter().find(|node| node.port() != old.port());
                kill(old, replica.unwrap());
                group.wait_for_successor_of(old);
            }
            Self::Cluster(cluster) => {
                let old = cluster.masters()[pick % 2];
                let successor = cluster.replicas_of(old)[0];
                kill(old, successor);
                successor.ok("CLUSTER FAILOVER TAKEOVER");
            }
        }
    }

    /// Restarts the nodes that are down, and waits until every replica follows its master.
    pub fn recover(&mut self) {
        let nodes = match self {
            Self::Nodes(nodes) => nodes,
            Self::Sentinel(group) => &mut group.nodes,
            Self::Cluster(cluster) => &mut cluster.nodes,
        };
        for node in nodes.iter_mut().filter(|node| !node.is_running()) {
            node.restart();
        }
        match &*self {
            Self::Nodes(_) => return,
            Self::Cluster(cluster) => cluster.wait_until_settled(),
            // Sentinel itself takes over ten seconds to demote the old master.
            Self::Sentinel(group) => {
                let master = group.master().port();
                for node in group.nodes.iter().filter(|node| node.port() != master) {
                    node.ok(format!("REPLICAOF 127.0.0.1 {master}"));
                }
            }
        }
        let replicas = self.nodes().iter().filter(|node| !node.is_master());
        replicas.for_each(Redis::wait_until_linked);
    }
}

/// Stops the replica, and lets the master take writes that it will never get.
fn leave_behind(replica: &Redis, master: &Redis) {
    replica.pause();
    let replicas = master.ok("CLIENT LIST TYPE replica").text();
    for line in replicas.lines().filter(|line| !line.contains("twinspan")) {
        let id = line.split([' ', '=']).nth(1).unwrap();
        master.ok(["CLIENT", "KILL", "ID", id]);
    }
    std::thread::sleep(std::time::Duration::from_millis(200));
}

impl Dataset for Backend {
    fn shards(&self) -> Vec<&Redis> {
        let masters = self.nodes().iter().filter(|node| node.is_master());
        masters.collect()
    }
}

//! A real Redis Cluster.

use super::{Command, Connectable, Port, Redis, RedisBuilder, Value, eventually, wait_for};

const SLOTS: usize = 16384;

/// The methods that look at the cluster ask every running node, so resume paused ones first.
pub struct Cluster {
    /// At the start, node `i` belongs to shard `i % shards`, and the first `shards` are masters.
    pub nodes: Vec<Redis>,
    _bus_ports: Vec<Port>,
}

impl Cluster {
    pub fn start(shards: usize, replicas_per_shard: usize) -> Self {
        Self::start_with(shards, replicas_per_shard, |_| Redis::builder())
    }

    /// `builder` is called with the index of each node. The node timeout is 3 s unless it says otherwise.
    pub fn start_with(
        shards: usize,
        replicas_per_shard: usize,
        builder: impl Fn(usize) -> RedisBuilder,
    ) -> Self {
        let count = shards * (1 + replicas_per_shard);
        let bus_ports: Vec<_> = (0..count).map(|_| Port::reserve()).collect();
        let start = |(index, bus): (usize, &Port)| {
            let defaults = format!(
                "cluster-enabled yes\ncluster-port {}\ncluster-node-timeout 3000\n\
                 cluster-allow-replica-migration no",
                bus.number()
            );
            builder(index).defaults(&defaults).start()
        };
        let nodes: Vec<_> = bus_ports.iter().enumerate().map(start).collect();

        for (index, node) in nodes.iter().enumerate() {
            node.ok(format!("CLUSTER SET-CONFIG-EPOCH {}", index + 1));
            if index < shards {
                let (first, end) = (SLOTS * index / shards, SLOTS * (index + 1) / shards);
                node.ok(format!("CLUSTER ADDSLOTSRANGE {first} {}", end - 1));
            }
        }
        // Introducing every pair is quicker than gossip.
        for (index, node) in nodes.iter().enumerate() {
            for (other, bus) in nodes.iter().zip(&bus_ports).take(index) {
                let (port, bus) = (other.port(), bus.number());
                node.ok(format!("CLUSTER MEET 127.0.0.1 {port} {bus}"));
            }
        }
        for (index, replica) in nodes.iter().enumerate().skip(shards) {
            let follow = format!("CLUSTER REPLICATE {}", id(&nodes[index % shards]));
            eventually("the replica meets its master", || {
                replica.run(&follow) == "OK"
            });
        }
        nodes[shards..].iter().for_each(Redis::wait_until_linked);
        let cluster = Self {
            nodes,
            _bus_ports: bus_ports,
        };
        cluster.wait_until_settled();
        cluster
    }

    /// `cluster: [..]`, for a DC of the proxy's file.
    pub fn yaml(&self) -> String {
        let nodes: Vec<_> = self.nodes.iter().map(Redis::addr).collect();
        format!("cluster: {nodes:?}")
    }

    /// Waits until all running nodes are up and agree on who has which role and slots.
    #[track_caller]
    pub fn wait_until_settled(&self) {
        wait_for(|| {
            let views: Vec<_> = self.running().map(view).collect();
            let is_up = |node: &Redis| node.ok("CLUSTER INFO").text().contains("cluster_state:ok");
            let agreed = views.iter().all(|view| *view == views[0]);
            (agreed && self.running().all(is_up))
                .then_some(())
                .ok_or_else(|| format!("the cluster has not settled: {views:#?}"))
        });
    }

    pub fn masters(&self) -> Vec<&Redis> {
        self.running().filter(|node| node.is_master()).collect()
    }

    pub fn replicas_of(&self, master: &Redis) -> Vec<&Redis> {
        let port = master.port().to_string();
        let follows = |node: &&Redis| node.info("master_port") == port;
        self.running().filter(follows).collect()
    }

    pub fn slot_of(&self, key: &str) -> u16 {
        self.any().ok(["CLUSTER", "KEYSLOT", key]).int() as u16
    }

    pub fn master_of(&self, key: &str) -> &Redis {
        self.owner_of(self.slot_of(key))
    }

    pub fn owner_of(&self, slot: u16) -> &Redis {
        let ranges = self.any().ok("CLUSTER SLOTS");
        let holds = |range: &&Value| (range[0].int()..=range[1].int()).contains(&slot.into());
        let range = ranges.items().iter().find(holds).expect("a served slot");
        self.node_at(range[2][1].int() as u16)
    }

    /// Runs a command on the node that has its key, following redirections.
    pub fn run(&self, command: impl Command) -> Value {
        let mut reply = self.any().run(&command);
        for _ in 0..self.nodes.len() + 2 {
            let Value::Error(error) = &reply else { break };
            let Some((kind @ ("MOVED" | "ASK"), target)) = error.split_once(' ') else {
                break;
            };
            let port = target.rsplit(':').next().unwrap().parse().unwrap();
            let mut client = self.node_at(port).client();
            if kind == "ASK" {
                client.ok("ASKING");
            }
            reply = client.run(&command);
        }
        reply
    }

    /// Promotes a replica of `master` without losing a write, and returns it.
    pub fn failover(&self, master: &Redis) -> &Redis {
        let replica = *self.replicas_of(master).first().expect("a replica");
        replica.catch_up_with(master);
        // An attempt lapses after five seconds, which a busy machine can need.
        let mut asked: Option<std::time::Instant> = None;
        eventually("the replica takes over", || {
            if asked.is_none_or(|time| time.elapsed().as_secs() > 5) {
                replica.run("CLUSTER FAILOVER");
                asked = Some(std::time::Instant::now());
            }
            replica.is_master()
        });
        self.wait_until_settled();
        replica
    }

    /// Moves a slot and its keys to the master `to`.
    pub fn migrate_slot(&self, slot: u16, to: &Redis) {
        self.begin_migration(slot, to).finish();
    }

    /// Marks a slot as migrating, so that keys which its owner lacks are answered with `ASK`.
    pub fn begin_migration<'a>(&'a self, slot: u16, to: &'a Redis) -> Migration<'a> {
        let from = self.owner_of(slot);
        to.ok(format!("CLUSTER SETSLOT {slot} IMPORTING {}", id(from)));
        from.ok(format!("CLUSTER SETSLOT {slot} MIGRATING {}", id(to)));
        Migration {
            cluster: self,
            slot,
            from,
            to,
        }
    }

    fn running(&self) -> impl Iterator<Item = &Redis> {
        self.nodes.iter().filter(|node| node.is_running())
    }

    fn any(&self) -> &Redis {
        self.running().next().expect("a running node")
    }

    fn node_at(&self, port: u16) -> &Redis {
        let node = self.nodes.iter().find(|node| node.port() == port);
        node.expect("a node of this cluster")
    }
}

/// A slot on its way from one master to another.
pub struct Migration<'a> {
    cluster: &'a Cluster,
    slot: u16,
    from: &'a Redis,
    to: &'a Redis,
}

impl Migration<'_> {
    pub fn move_key(&self, key: impl AsRef<[u8]>) {
        let mut command = format!("MIGRATE 127.0.0.1 {} '' 0 60000", self.to.port()).args();
        if let Some(password) = self.to.password() {
            command.extend(["AUTH", password].args());
        }
        command.extend([b"KEYS", key.as_ref()].args());
        self.from.ok(command);
    }

    /// Moves the remaining keys and hands the slot over.
    pub fn finish(self) {
        let slot = self.slot;
        let remaining = || self.from.ok(format!("CLUSTER GETKEYSINSLOT {slot} 100"));
        while let keys @ [_, ..] = remaining().items() {
            keys.iter().for_each(|key| self.move_key(key.bytes()));
        }
        // Unless its claim outranks the old owner's, a message that is still on its way undoes it.
        eventually("the new owner has heard of the latest epoch", || {
            epoch(self.to) >= epoch(self.from)
        });
        let assign = format!("CLUSTER SETSLOT {slot} NODE {}", id(self.to));
        self.to.ok(&assign);
        for master in self.cluster.masters() {
            master.run(&assign);
        }
        self.cluster.wait_until_settled();
    }
}

fn id(node: &Redis) -> String {
    node.ok("CLUSTER MYID").text()
}

fn epoch(node: &Redis) -> u64 {
    let info = node.ok("CLUSTER INFO").text();
    let value = |line: &str| line.strip_prefix("cluster_current_epoch:")?.parse().ok();
    info.lines().find_map(value).unwrap()
}

/// Each node's id, master and slots, as `node` sees them.
fn view(node: &Redis) -> Vec<String> {
    let describe = |line: &str| {
        let fields: Vec<_> = line.split(' ').collect();
        let slots = fields[8..].iter().filter(|slot| !slot.starts_with('['));
        format!("{} {} {:?}", fields[0], fields[3], Vec::from_iter(slots))
    };
    let table = node.ok("CLUSTER NODES").text();
    let mut lines: Vec<_> = table.lines().map(describe).collect();
    lines.sort();
    lines
}

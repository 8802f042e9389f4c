//! A master and its replicas, watched by Sentinels.

use super::{Connectable, Redis, RedisBuilder, eventually, wait_for};

pub struct SentinelGroup {
    /// The first is the master at the start.
    pub nodes: Vec<Redis>,
    pub sentinels: Vec<Redis>,
}

impl SentinelGroup {
    /// The name under which the Sentinels know the master.
    pub const NAME: &str = "main";

    pub fn start(replicas: usize, sentinels: usize) -> Self {
        let master = Redis::start();
        let mut nodes: Vec<_> = (0..replicas).map(|_| master.start_replica()).collect();
        nodes.insert(0, master);
        Self::watch(nodes, sentinels, &Redis::builder(), "")
    }

    /// Starts Sentinels over `nodes`, of which the first is the master. `lines` follow the
    /// `sentinel monitor` line: for instance `sentinel auth-pass main secret`.
    pub fn watch(nodes: Vec<Redis>, count: usize, sentinel: &RedisBuilder, lines: &str) -> Self {
        let name = Self::NAME;
        let builder = sentinel.clone().sentinel().config(&format!(
            "sentinel monitor {name} 127.0.0.1 {} {}\n\
             sentinel down-after-milliseconds {name} 2000\n\
             sentinel failover-timeout {name} 5000\n{lines}",
            nodes[0].port(),
            count / 2 + 1,
        ));
        let sentinels: Vec<_> = (0..count).map(|_| builder.start()).collect();
        for sentinel in &sentinels {
            eventually("the Sentinel knows its group", || {
                let master = sentinel.ok(["SENTINEL", "MASTER", name]);
                master.field("num-slaves").int() as usize == nodes.len() - 1
                    && master.field("num-other-sentinels").int() as usize == count - 1
            });
        }
        Self { nodes, sentinels }
    }

    /// `sentinel: { name: .., nodes: [..] }`, for a DC of the proxy's file.
    pub fn yaml(&self) -> String {
        let nodes: Vec<_> = self.sentinels.iter().map(Redis::addr).collect();
        format!("sentinel: {{ name: {}, nodes: {nodes:?} }}", Self::NAME)
    }

    /// The master, according to the first running Sentinel.
    pub fn master(&self) -> &Redis {
        let ask = ["SENTINEL", "GET-MASTER-ADDR-BY-NAME", Self::NAME];
        let port = self.sentinel().ok(ask)[1].int() as u16;
        let master = self.nodes.iter().find(|node| node.port() == port);
        master.expect("the master is one of the nodes")
    }

    /// Has Sentinel promote a replica, and returns that. As with any `SENTINEL FAILOVER`, the old
    /// master goes on taking writes, and then loses them, until Sentinel demotes it.
    pub fn failover(&self) -> &Redis {
        let old = self.master();
        wait_for(
            || match self.sentinel().run(["SENTINEL", "FAILOVER", Self::NAME]) {
                reply if reply == "OK" => Ok(()),
                reply => Err(format!("SENTINEL FAILOVER got {reply:?}")),
            },
        );
        self.wait_for_successor_of(old)
    }

    #[track_caller]
    pub fn wait_for_successor_of(&self, old: &Redis) -> &Redis {
        eventually("Sentinel names a new master", || {
            self.master().port() != old.port()
        });
        self.master()
    }

    fn sentinel(&self) -> &Redis {
        let running = self.sentinels.iter().find(|node| node.is_running());
        running.expect("a running Sentinel")
    }
}

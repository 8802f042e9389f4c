//! The servers, links and proxies of a plan.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::backend::{Backend, servers};
use super::links::{Links, detour};
use super::plan::{Kind, Mode, Plan, dc_name};
use crate::support::*;

/// Short enough for a fault to outlast them.
const TIMEOUTS: &str = "timeouts: { request: 600ms, failover_wait: 1s }";

pub struct World {
    /// By DC.
    pub proxies: Vec<Vec<Proxy>>,
    /// By the DC that they lead into. Everything from other DCs passes through them.
    pub links: Vec<Links>,
    /// By DC, except in `split`, which has one for all.
    pub backends: Vec<Backend>,
}

impl World {
    pub fn start(plan: &Plan) -> Self {
        let mut world = Self {
            proxies: Vec::new(),
            links: Vec::new(),
            backends: Vec::new(),
        };
        for (dc, &kind) in plan.kinds.iter().enumerate() {
            match (plan.mode, world.backends.first_mut()) {
                (Mode::Split, Some(Backend::Nodes(nodes))) => {
                    nodes.push(servers().start_replica_of(&world.links[0].only().addr()));
                }
                _ => world.backends.push(Backend::start(kind)),
            }
            world.links.push(match world.backend(dc) {
                Backend::Nodes(_) => Links::to([world.node(dc, 0)]),
                _ if !plan.has_links_into(dc) => Links::default(),
                Backend::Sentinel(group) => Links::to(group.nodes.iter().chain(&group.sentinels)),
                Backend::Cluster(cluster) => Links::to(&cluster.nodes),
            });
        }
        for dc in 0..plan.kinds.len() {
            let start = |_| {
                // A write past the limit on file size then fails, as on a full disk.
                let proxy = Proxy::new(&world.config(plan, dc)).after_shell("trap '' XFSZ");
                let discovered = (0..plan.kinds.len())
                    .filter(|&other| other != dc && plan.kinds[other] != Kind::Nodes);
                let mut proxy = detour(proxy, discovered.map(|other| &world.links[other]));
                proxy.launch();
                proxy
            };
            let proxies = (0..plan.proxies_per_dc).map(start).collect();
            world.proxies.push(proxies);
        }
        world.wait_until_serving();
        world
    }

    fn config(&self, plan: &Plan, local: usize) -> String {
        let datacenter = |dc: usize| {
            let servers = match self.backend(dc) {
                Backend::Nodes(_) if dc == local => self.node(dc, 0).yaml(),
                Backend::Nodes(_) => self.links[dc].only().yaml(),
                Backend::Sentinel(group) => group.yaml(),
                Backend::Cluster(cluster) => cluster.yaml(),
            };
            format!("  {}: {{ {servers} }}\n", dc_name(dc))
        };
        let datacenters: String = (0..plan.kinds.len()).map(datacenter).collect();
        // Small segments and a short past, so that a soak sees many segments and streams freed.
        let journal = plan
            .soak
            .map_or("", |_| ", journal: { max_size: 8MiB, retain: 5s }");
        let dual_write = format!(
            "mode: dual-write\ndual_write: {{ capture: {}{journal} }}",
            plan.capture
        );
        let mode = match plan.mode {
            Mode::Split => "mode: split".to_owned(),
            Mode::DualWrite => dual_write,
            Mode::Standby => dual_write + "\nprimary_dc: a",
        };
        let local = dc_name(local);
        format!("{mode}\nlocal_dc: {local}\n{TIMEOUTS}\ndatacenters:\n{datacenters}")
    }

    pub fn backend_index(&self, dc: usize) -> usize {
        dc.min(self.backends.len() - 1)
    }

    pub fn backend(&self, dc: usize) -> &Backend {
        &self.backends[self.backend_index(dc)]
    }

    /// One of the servers in a DC.
    pub fn node(&self, dc: usize, pick: usize) -> &Redis {
        match self.backend(dc) {
            Backend::Nodes(nodes) => &nodes[dc.min(nodes.len() - 1)],
            other => &other.nodes()[pick % other.nodes().len()],
        }
    }

    /// Waits until every proxy takes writes for every shard.
    #[track_caller]
    pub fn wait_until_serving(&self) {
        for (index, proxy) in self.proxies.iter().flatten().enumerate() {
            let probes = || (0..8).map(|shard| format!("SET probe:{index}:{shard} 1"));
            wait_for(|| match proxy.client().try_pipeline(probes()) {
                Ok(replies) if replies == ["OK"; 8] => Ok(()),
                other => Err(format!("proxy {} answers {other:?}", proxy.addr())),
            });
        }
    }

    /// The data of each DC, once all have the same or patience has run out.
    pub fn settle(&self) -> BTreeMap<usize, Snapshot> {
        let deadline = Instant::now() + patience();
        loop {
            let copies: Vec<_> = match &self.backends[..] {
                [Backend::Nodes(nodes)] => nodes.iter().map(Dataset::snapshot).collect(),
                backends => backends.iter().map(Dataset::snapshot).collect(),
            };
            if copies.iter().all(|copy| *copy == copies[0]) || Instant::now() > deadline {
                return copies.into_iter().enumerate().collect();
            }
            std::thread::sleep(Duration::from_millis(250));
        }
    }

    pub fn problems(&self) -> String {
        let problems = |proxy: &Proxy| proxy.status()["problems"].to_string();
        self.proxies.iter().flatten().map(problems).collect()
    }

    /// How much was left to repair, as far as the proxies that now run have counted.
    pub fn tally(&self) -> String {
        let statuses = Vec::from_iter(self.proxies.iter().flatten().map(Proxy::status));
        let counts = |path: &str| -> Vec<u64> {
            let count = |status: &serde_json::Value| status["replication"].pointer(path)?.as_u64();
            statuses.iter().filter_map(count).collect()
        };
        let sum = |path| counts(path).into_iter().sum::<u64>();
        let shared = |path| counts(path).into_iter().max().unwrap_or(0);
        format!(
            "{} gaps in capture, {} moves left unordered, {} repairs, {} conflicts",
            sum("/capture/gaps"),
            sum("/capture/unordered_moves"),
            shared("/reconcile/totals/repaired"),
            shared("/reconcile/totals/conflicts")
        )
    }

    pub fn describe(&self) -> String {
        let status = |proxy: &Proxy| format!("{}:\n{}", proxy.addr(), proxy.cli("status").stdout);
        self.proxies.iter().flatten().map(status).collect()
    }
}

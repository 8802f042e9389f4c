//! The two deployments that most tests need. `overrides` is YAML: see [`merge_yaml`].

use std::fmt::Display;

use super::{Proxy, Redis, RedisBuilder, Relay, assert_converges, merge_yaml};

/// The capture that dual-write tests run under: `proxy` or `replication`.
pub fn capture() -> String {
    std::env::var("TWINSPAN_TEST_CAPTURE").unwrap_or_else(|_| "proxy".to_owned())
}

/// A master in DC `a`; its replica and the proxy in DC `b`.
pub struct Split {
    pub proxy: Proxy,
    /// Between the proxy and the master.
    pub to_master: Relay,
    /// Between the replica and the master.
    pub replication: Relay,
    pub replica: Redis,
    pub master: Redis,
}

impl Split {
    pub fn start() -> Self {
        Self::with("")
    }

    pub fn with(overrides: &str) -> Self {
        Self::on(&Redis::builder(), overrides)
    }

    pub fn on(servers: &RedisBuilder, overrides: &str) -> Self {
        let master = servers.start();
        let to_master = Relay::to(&master.addr());
        let replication = Relay::to(&master.addr());
        let replica = servers.start_replica_of(&replication.addr());
        let base = format!(
            "{{ mode: split, local_dc: b, datacenters: {{ a: {{ {} }}, b: {{ {} }} }} }}",
            datacenter(&to_master.addr(), &master),
            datacenter(&replica.addr(), &replica),
        );
        Self {
            proxy: Proxy::start(&merge_yaml(&base, overrides)),
            to_master,
            replication,
            replica,
            master,
        }
    }
}

/// DCs `a` and `b`, each with one server, which proxies of the other DC reach through a relay.
/// Only `a` runs a proxy until [`DualWrite::start_proxy`] adds more.
pub struct DualWrite {
    /// In DC `a`.
    pub proxy: Proxy,
    pub to_a: Relay,
    pub to_b: Relay,
    pub a: Redis,
    pub b: Redis,
    overrides: String,
}

impl DualWrite {
    pub fn start() -> Self {
        Self::with("")
    }

    pub fn with(overrides: &str) -> Self {
        Self::on(&Redis::builder(), overrides)
    }

    pub fn on(servers: &RedisBuilder, overrides: &str) -> Self {
        Self::between(servers.start(), servers.start(), overrides)
    }

    /// Over servers that may differ or hold data already.
    pub fn between(a: Redis, b: Redis, overrides: &str) -> Self {
        let (to_a, to_b) = (Relay::to(&a.addr()), Relay::to(&b.addr()));
        let yaml = dual_write("a", [(a.addr(), &a), (to_b.addr(), &b)], overrides);
        Self {
            proxy: Proxy::start(&yaml),
            to_a,
            to_b,
            a,
            b,
            overrides: overrides.to_owned(),
        }
    }

    /// Starts one more proxy, in DC `a` or `b`.
    pub fn start_proxy(&self, dc: &str) -> Proxy {
        let (a, b) = match dc {
            "a" => (self.a.addr(), self.to_b.addr()),
            _ => (self.to_a.addr(), self.b.addr()),
        };
        let servers = [(a, &self.a), (b, &self.b)];
        Proxy::start(&dual_write(dc, servers, &self.overrides))
    }

    /// Cuts both directions.
    pub fn cut(&self) {
        self.to_a.cut();
        self.to_b.cut();
    }

    pub fn heal(&self) {
        self.to_a.heal();
        self.to_b.heal();
    }

    #[track_caller]
    pub fn assert_converges(&self) {
        assert_converges(&self.a, &self.b);
    }
}

/// The file of a proxy in the first of `datacenters`, each given as its name and its servers.
pub fn dual_write_yaml(datacenters: &[(&str, impl Display)], overrides: &str) -> String {
    let entries: Vec<_> = datacenters
        .iter()
        .map(|(dc, servers)| format!("{dc}: {{ {servers} }}"))
        .collect();
    let base = format!(
        "{{ mode: dual-write, local_dc: {}, datacenters: {{ {} }}, dual_write: {{ capture: {} }} }}",
        datacenters[0].0,
        entries.join(", "),
        capture()
    );
    merge_yaml(&base, overrides)
}

fn dual_write(local_dc: &str, servers: [(String, &Redis); 2], overrides: &str) -> String {
    let [a, b] = servers.map(|(addr, server)| datacenter(&addr, server));
    let base = dual_write_yaml(&[("a", a), ("b", b)], &format!("local_dc: {local_dc}"));
    merge_yaml(&base, overrides)
}

/// The keys of a DC whose one `server` is reached at `addr`.
fn datacenter(addr: &str, server: &Redis) -> String {
    match server.password() {
        Some(password) => format!("nodes: [{addr:?}], password: {password:?}"),
        None => format!("nodes: [{addr:?}]"),
    }
}

//! `read.from`, and deployments that span three DCs.

use std::collections::BTreeSet;
use std::time::Duration;

use super::*;

/// Waits until the reads of many connections are served by exactly these servers.
#[track_caller]
fn wait_for_readers(proxy: &Proxy, names: &[&str]) {
    let expected: BTreeSet<String> = names.iter().map(|name| name.to_string()).collect();
    let served = || (0..12).map(|_| proxy.ok("GET where").text()).collect();
    eventually_eq::<BTreeSet<String>, _>(served, expected);
}

#[test]
fn each_policy_reads_from_its_servers() {
    let a = Redis::start();
    label(&a, "a");
    let (b, c) = (a.start_replica(), a.start_replica());
    label(&b, "b");
    label(&c, "c");
    let (to_a, to_b) = (Relay::to(&a.addr()), Relay::to(&b.addr()));
    let dcs = [("a", to_a.yaml()), ("b", to_b.yaml()), ("c", c.yaml())];
    let mut proxy = Proxy::start(&split_yaml("b", &dcs));
    let mut choose = |policy: &str, names: &[&str]| {
        proxy.change_config(&format!("read: {{ from: {policy} }}"));
        wait_for_readers(&proxy, names);
    };
    choose("any", &["a", "b", "c"]);
    choose("local", &["b"]);
    choose("primary", &["a"]);
    choose("replica", &["b"]);

    to_a.delay(Duration::from_millis(40));
    to_b.delay(Duration::from_millis(40));
    choose("nearest", &["c"]);

    to_a.delay(Duration::ZERO);
    to_b.cut();
    choose("local", &["a"]);
    choose("replica", &["c"]);
}

/// These need the whole of 127.0.0.0/8 on the loopback interface.
#[cfg(target_os = "linux")]
mod stretched {
    use super::super::load::Load;
    use super::*;

    const DCS: [&str; 3] = ["a", "b", "c"];

    /// Three shards with a replica each. `dc_of` gives each node's DC as an index into [`DCS`].
    fn cluster(dc_of: [usize; 6]) -> (Cluster, String) {
        let cluster = Cluster::start_with(3, 1, |index| {
            let ip = format!("127.0.{}.1", dc_of[index] + 1);
            Redis::builder().config(&format!("bind 127.0.0.1 {ip}\ncluster-announce-ip {ip}"))
        });
        // All DCs have the same seeds, so only `networks` can place a node.
        let seeds = listing("cluster", &cluster.nodes[..2]);
        let keys = |dc: usize| format!("{seeds}, networks: [127.0.{}.0/24]", dc + 1);
        let yaml = split_yaml("b", &[0, 1, 2].map(|dc| (DCS[dc], keys(dc))));
        (cluster, yaml)
    }

    #[test]
    fn a_cluster_over_three_dcs_is_read_locally_and_outlives_one() {
        let (cluster, yaml) = cluster([0, 1, 2, 1, 2, 0]);
        let proxy = Proxy::start(&yaml);
        let check = proxy.cli("check --connect");
        check.assert_code(0).assert_says("2 of 3 masters");

        // The first shard's replica is local; the third shard has no local copy.
        let nodes = &cluster.nodes;
        for (master, reader) in [(&nodes[0], &nodes[3]), (&nodes[2], &nodes[2])] {
            let mut keys = (0..).map(|n| format!("key:{n}"));
            let key = keys.find(|k| cluster.master_of(k).port() == master.port());
            eventually("the key is read where it should be", || {
                proxy.ok(["GET", key.as_ref().unwrap()]);
                reader.calls("get") > 0
            });
        }
        assert_eq!(nodes[5].calls("get"), 0);

        let load = Load::start(&[&proxy]);
        nodes[0].kill();
        nodes[5].kill();
        let mut client = proxy.client();
        for key in 0..30 {
            eventually_eq(|| client.run(format!("SET key:{key} 1")), "OK");
        }
        for trace in load.finish() {
            trace.assert_nothing_doubled(&cluster.run(["LRANGE", &trace.key, "0", "-1"]));
        }
    }

    #[test]
    fn check_names_the_dc_whose_loss_would_stop_the_cluster() {
        let (_cluster, yaml) = cluster([0, 0, 1, 0, 2, 2]);
        let check = Proxy::new(&yaml).cli("check --connect");
        check.assert_says("no copy of 1 of the 3 shards, and 1 of 3 masters");
    }

    #[test]
    fn sentinel_servers_are_placed_by_networks() {
        let master = Redis::start();
        label(&master, "a");
        let replica_at = |ip: &str| {
            let lines = format!("bind 127.0.0.1 {ip}\nreplica-announce-ip {ip}");
            let replica = (Redis::builder().config(&lines)).start_replica_of(&master.addr());
            label(&replica, ip);
            replica
        };
        let (local, unplaced) = (replica_at("127.0.2.1"), replica_at("127.0.9.1"));
        let group = SentinelGroup::watch(vec![master, local, unplaced], 1, &Redis::builder(), "");
        let keys = |network| format!("{}, networks: [{network}]", group.yaml());
        let dcs = [("a", keys("127.0.0.0/24")), ("b", keys("127.0.2.0/24"))];
        let proxy = Proxy::start(&split_yaml("b", &dcs));
        wait_for_readers(&proxy, &["127.0.2.1"]);
        wait_for_problem(&proxy, "is in no DC");
    }
}

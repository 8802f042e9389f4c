//! A Cluster that reshards, fails over or loses nodes under the proxy.

use super::load::Load;
use super::*;

fn proxy_for(cluster: &Cluster) -> Proxy {
    Proxy::start(&split_yaml("a", &[("a", cluster.yaml())]))
}

fn other_master<'a>(cluster: &'a Cluster, key: &str) -> &'a Redis {
    let owner = cluster.master_of(key).port();
    let mut masters = cluster.masters().into_iter();
    masters.find(|master| master.port() != owner).unwrap()
}

#[test]
fn a_half_migrated_slot_serves_all_its_keys() {
    let cluster = Cluster::start(2, 1);
    let proxy = proxy_for(&cluster);
    let mut client = proxy.client();
    client.ok("MSET {k}moved 1 {k}left 2");
    let migration = cluster.begin_migration(cluster.slot_of("k"), other_master(&cluster, "k"));
    migration.move_key("{k}moved");

    let commands = [
        "INCR {k}moved",
        "INCR {k}left",
        "INCR {k}new",
        "GET {k}moved",
    ];
    let replies = client.pipeline(commands);
    assert_eq!([0, 1, 2].map(|index| replies[index].int()), [2, 3, 1]);
    assert_eq!(replies[3], "2");
    let replies = client.pipeline(["MULTI", "INCR {k}moved", "INCR {k}moved", "EXEC"]);
    assert_eq!(replies[3][1], 4, "{replies:?}");

    // Keys on both sides get TRYAGAIN, until the slot has moved.
    client.send("RENAME {k}left {k}moved");
    client.send("GET {k}moved");
    eventually("the command has been turned down", || {
        let is_refused = |node: &Redis| !node.info("errorstat_TRYAGAIN").is_empty();
        cluster.nodes.iter().any(is_refused)
    });
    migration.finish();
    assert_eq!(client.read(), "OK");
    assert_eq!(client.read(), "3");
}

/// Each node has an address of its own, which its redirects leave out or give as `?`.
#[cfg(target_os = "linux")]
#[test]
fn redirects_without_a_host_are_followed() {
    for endpoint in ["unknown-endpoint", "hostname"] {
        let cluster = Cluster::start_with(2, 0, |index| {
            let ip = format!("127.0.0.{}", index + 2);
            Redis::builder().config(&format!(
                "bind 127.0.0.1 {ip}\ncluster-announce-ip {ip}\n\
                 cluster-preferred-endpoint-type {endpoint}"
            ))
        });
        let copy = Redis::start();
        let dcs = [("a", cluster.yaml()), ("b", copy.yaml())];
        let overrides = format!(
            "{{ mode: dual-write, dual_write: {{ capture: {} }} }}",
            capture()
        );
        let proxy = Proxy::start(&merge_yaml(&split_yaml("a", &dcs), &overrides));
        proxy.ok("MSET {k}moved 1 {k}left 1");
        let migration = cluster.begin_migration(cluster.slot_of("k"), other_master(&cluster, "k"));
        migration.move_key("{k}moved");

        assert_eq!(proxy.ok("INCR {k}moved"), 2, "{endpoint}");
        eventually_eq(|| copy.ok("GET {k}moved"), "2");
        proxy.cli("verify").assert_code(0);
        migration.finish();
        assert_eq!(proxy.ok("INCR {k}left"), 2, "{endpoint}");
    }
}

#[test]
fn a_key_that_has_moved_is_not_read_as_missing_from_the_old_replica() {
    let cluster = Cluster::start(2, 1);
    let proxy = proxy_for(&cluster);
    let source = cluster.master_of("k");
    let replica = cluster.replicas_of(source)[0];
    proxy.ok("SET k 1");
    eventually("the replica serves the key", || {
        proxy.ok("GET k");
        replica.calls("get") > 0
    });
    let migration = cluster.begin_migration(cluster.slot_of("k"), other_master(&cluster, "k"));
    migration.move_key("k");
    replica.catch_up_with(source);
    proxy.wait_for_status("the migration is seen", |status| {
        let mut nodes = nodes_in(status).iter();
        nodes.any(|node| node["address"] == replica.addr() && node["serves_reads"] == false)
    });
    assert_eq!(proxy.ok("GET k"), "1");
}

#[test]
fn order_holds_through_live_resharding() {
    let cluster = Cluster::start(3, 1);
    let proxy = proxy_for(&cluster);
    let load = Load::start(&[&proxy]);
    for _ in 0..2 {
        for key in proxy.ok("KEYS list:*").texts() {
            cluster.migrate_slot(cluster.slot_of(&key), other_master(&cluster, &key));
            load.wait_for_progress();
        }
    }
    load.assert_flawless(|command| cluster.run(command));
}

#[test]
fn a_blocked_client_follows_its_slot() {
    let cluster = Cluster::start(2, 0);
    let proxy = proxy_for(&cluster);
    let mut waiter = proxy.client();
    waiter.send("BLPOP queue 0");
    eventually_eq(|| cluster.master_of("queue").info("blocked_clients"), "1");
    cluster.migrate_slot(cluster.slot_of("queue"), other_master(&cluster, "queue"));
    proxy.ok("RPUSH queue item");
    assert_eq!(waiter.read(), ["queue", "item"]);
}

#[test]
fn writes_wait_while_the_cluster_is_down() {
    let cluster = Cluster::start(1, 0);
    let (proxy, node) = (proxy_for(&cluster), &cluster.nodes[0]);
    node.ok("CLUSTER DELSLOTS 0");
    eventually("it is down", || node.run("GET key").is_error());
    let refusals = node.info("errorstat_CLUSTERDOWN");
    let mut client = proxy.client();
    client.send("INCR key");
    eventually("the write has been turned down", || {
        node.info("errorstat_CLUSTERDOWN") != refusals
    });
    node.ok("CLUSTER ADDSLOTS 0");
    assert_eq!(client.read(), 1);
}

#[test]
fn a_node_that_has_left_is_forgotten() {
    let cluster = Cluster::start(1, 1);
    let (master, replica) = (&cluster.nodes[0], &cluster.nodes[1]);
    let proxy = Proxy::start(&split_yaml("a", &[("a", listing("cluster", [master]))]));
    assert_eq!(nodes_in(&proxy.status()).len(), 2);
    let id = replica.ok("CLUSTER MYID").text();
    replica.kill();
    master.ok(["CLUSTER", "FORGET", &id]);
    proxy.wait_for_status("it is gone", |status| nodes_in(status).len() == 1);
}

#[test]
fn a_switchover_moves_every_shard_and_a_forced_one_brings_them_back() {
    let cluster = Cluster::start(3, 1);
    let (a, b) = cluster.nodes.split_at(3);
    let dcs = [("a", listing("cluster", a)), ("b", listing("cluster", b))];
    let proxies = ["a", "b"].map(|dc| Proxy::start(&split_yaml(dc, &dcs)));
    let load = Load::start(&[&proxies[0], &proxies[1]]);
    proxies[0].cli("switchover --to b").assert_code(0);
    assert!(b.iter().all(Redis::is_master));
    load.assert_flawless(|command| cluster.run(command));

    cluster.wait_until_settled();
    a.iter().for_each(Redis::wait_until_linked);
    b.iter().for_each(Redis::kill);
    proxies[0].cli("switchover --to a").assert_code(2);
    (proxies[0].cli("switchover --to a --force --yes")).assert_code(0);
    eventually_eq(|| proxies[1].run("MSET a 1 b 2 c 3"), "OK");
}

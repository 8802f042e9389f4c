//! Dual-write to and from Redis Cluster.

use super::load::{self, Load};
use super::*;

/// A master that does not serve `key`.
fn another_master<'a>(cluster: &'a Cluster, key: &str) -> &'a Redis {
    let owner = cluster.master_of(key).port();
    let mut masters = cluster.masters().into_iter();
    masters.find(|master| master.port() != owner).unwrap()
}

fn move_slot(cluster: &Cluster, key: &str) {
    cluster.migrate_slot(cluster.slot_of(key), another_master(cluster, key));
}

#[test]
fn unique_appends_from_three_shards_to_two() {
    let (local, remote) = (Cluster::start(3, 0), Cluster::start(2, 1));
    let proxy = proxy_between(local.yaml(), remote.yaml());
    let load = Load::on(&proxy);
    for round in 0..3 {
        load.advance(100);
        move_slot(&remote, &load::list(round));
        move_slot(&local, &load::list(round + 1));
        load.advance(100);
        for master in remote.masters() {
            master.ok("CLIENT KILL TYPE normal");
        }
        if round == 1 {
            move_slot(&remote, "n");
            remote.failover(remote.master_of("n"));
        }
    }
    load.advance(100);
    let acknowledged = load.finish();
    wait_until_delivered(&proxy, "b");

    acknowledged.assert_delivered(|read| local.run(read), |read| remote.run(read));
    assert_eq!(link_count(&proxy, "b", "contradicted_records"), 0);
    assert_converges(&local, &remote);
}

#[test]
fn a_shard_that_loses_confirmed_writes_gets_them_again() {
    for restart in [false, true] {
        let (local, remote) = (Redis::start(), Cluster::start(2, 1));
        let mut proxy = proxy_between(local.yaml(), remote.yaml());
        let push = |proxy: &Proxy, lists: std::ops::Range<usize>| {
            proxy
                .client()
                .pipeline(lists.map(|list| format!("RPUSH list:{list} x")));
            assert_converges(&local, &remote);
            wait_until_delivered(proxy, "b");
        };
        push(&proxy, 0..20);
        let master = remote.master_of("list:0");
        let replica = remote.replicas_of(master)[0];
        replica.catch_up_with(master);
        // The replica cannot log in again, so it falls behind.
        replica.ok("CONFIG SET masteruser nobody masterauth wrong");
        master.ok("CLIENT KILL TYPE replica");
        push(&proxy, 10..40);
        let ran = master.calls("rpush");

        if restart {
            proxy.stop();
        }
        master.kill();
        replica.ok("CLUSTER FAILOVER TAKEOVER");
        if restart {
            proxy.restart();
        }
        eventually_eq(|| replica.calls("rpush"), ran);
        assert_converges(&local, &remote);
    }
}

#[test]
fn a_slot_on_the_move_holds_back_only_while_it_has_writes() {
    let (local, remote) = (Redis::start(), Cluster::start(2, 0));
    let mut proxy = proxy_between(local.yaml(), remote.yaml());
    proxy.ok("RPUSH list 1");
    eventually_eq(|| remote.run("LLEN list"), 1);
    let to = another_master(&remote, "list");
    let migration = remote.begin_migration(remote.slot_of("list"), to);
    migration.move_key("list");
    proxy.restart();
    proxy.ok("SET elsewhere 1");
    eventually_eq(|| remote.run("GET elsewhere"), "1");

    proxy.ok("RPUSH list 2");
    wait_for_problem(&proxy, "is being moved");
    migration.finish();
    eventually_eq(|| remote.run("LRANGE list 0 -1"), ["1", "2"]);
    assert_eq!(to.calls("rpush"), 1);
}

#[test]
fn a_batch_that_is_turned_away_from_a_moving_slot_leaves_its_checkpoint() {
    let (local, remote) = (Redis::start(), Cluster::start(2, 0));
    let proxy = proxy_between(local.yaml(), remote.yaml());
    let checkpoint_beside = |key: &str| {
        let all = remote.master_of(key).ok("KEYS __twinspan:checkpoint:*");
        let is_beside = |name: &String| remote.slot_of(name) == remote.slot_of(key);
        all.texts().into_iter().find(is_beside).unwrap()
    };
    for key in ["list", "later"] {
        proxy.ok(["RPUSH", key, "1"]);
        eventually_eq(|| remote.run(["LLEN", key]), 1);
    }
    // The checkpoint moves on behind the link's back, as when a dead connection's batch lands.
    let later = remote.run(["GET", &checkpoint_beside("later")]).text();
    remote.run(["SET", &checkpoint_beside("list"), &later]);
    let migration = remote.begin_migration(remote.slot_of("list"), another_master(&remote, "list"));

    proxy.ok("RPUSH list 2");
    eventually_eq(|| remote.run("LRANGE list 0 -1"), ["1", "2"]);
    migration.finish();
    assert_eq!(remote.run(["TTL", &checkpoint_beside("list")]), -1);
    assert_eq!(link_count(&proxy, "b", "lost_checkpoints"), 0);
}

#[test]
fn a_script_waits_for_a_moving_slot_rather_than_run_in_part() {
    let (local, remote) = (Redis::start(), Cluster::start(2, 0));
    let proxy = proxy_between(local.yaml(), remote.yaml());
    proxy.ok("INCR {n}old");
    eventually_eq(|| remote.run("GET {n}old"), "1");
    let migration = remote.begin_migration(remote.slot_of("n"), another_master(&remote, "n"));
    let script = "redis.call('incr', KEYS[1]) redis.call('set', '{n}new', 1)";
    proxy.ok(["EVAL", script, "1", "{n}old"]);
    wait_for_problem(&proxy, "is being moved");
    assert_eq!(remote.run("GET {n}old"), "1");
    migration.finish();
    eventually_eq(|| remote.run("MGET {n}old {n}new"), ["2", "1"]);
}

#[test]
fn no_shard_is_flushed_while_one_of_its_slots_moves() {
    let (local, remote) = (Cluster::start(2, 0), Cluster::start(2, 0));
    let proxy = proxy_between(local.yaml(), remote.yaml());
    let in_b = Proxy::start(&dual_write_yaml(
        &[("a", local.yaml()), ("b", remote.yaml())],
        "local_dc: b",
    ));
    proxy
        .client()
        .pipeline((0..20).map(|key| format!("SET k{key} 1")));
    assert_converges(&local, &remote);
    let checkpoints = || -> usize {
        let count = |node: &Redis| node.ok("KEYS __twinspan:checkpoint:*").items().len();
        remote.nodes.iter().map(count).sum()
    };
    let before = checkpoints();
    let migration = remote.begin_migration(remote.slot_of("k0"), another_master(&remote, "k0"));
    for key in remote
        .master_of("k0")
        .ok(format!("CLUSTER GETKEYSINSLOT {} 9", remote.slot_of("k0")))
        .texts()
    {
        if key.starts_with("__twinspan:checkpoint:") {
            migration.move_key(&key);
        }
    }
    // The shard that has received a checkpoint refuses, and a link waits.
    assert!(in_b.run("FLUSHALL").is_error());
    proxy.ok("FLUSHALL");
    wait_for_problem(&proxy, "is being moved");
    assert!(checkpoints() >= before);
    migration.finish();
    proxy.ok("SET last 1");
    eventually_eq(|| remote.run("GET last"), "1");
    assert_converges(&local, &remote);
    assert_eq!(link_count(&proxy, "b", "lost_checkpoints"), 0);
}

#[test]
fn a_cluster_takes_a_standalones_wide_commands() {
    let (local, remote) = (Redis::start(), Cluster::start(2, 0));
    let mut proxy = proxy_between(local.yaml(), remote.yaml());
    let library = "#!lua name=lib\nredis.register_function('bump', function(keys) return redis.call('incr', keys[1]) end)";
    let mut client = proxy.client();
    client.ok("MSET a 1 b 2 c 3 d 4");
    client.ok("DEL a b");
    eventually_eq(|| remote.run("GET d"), "4");
    assert_converges(&local, &remote);

    client.ok("FLUSHALL");
    client.ok(["FUNCTION", "LOAD", library]);
    client.pipeline(["FCALL bump 1 a", "FCALL bump 1 b"]);
    assert_converges(&local, &remote);
    wait_until_delivered(&proxy, "b");

    // A new process reads the flush again, and must not run it again.
    proxy.restart();
    proxy.ok("SET last 1");
    assert_converges(&local, &remote);
    for master in remote.masters() {
        assert_eq!(master.calls("flushall"), 1);
    }
    assert_eq!(link_count(&proxy, "b", "lost_checkpoints"), 0);
}

#[test]
fn what_a_cluster_cannot_take_never_blocks_the_link() {
    let (local, remote) = (Redis::start(), Cluster::start(2, 0));
    let proxy = proxy_between(local.yaml(), remote.yaml());
    let mut client = proxy.client();
    client.ok("SET a 1");
    let replies = client.pipeline([
        "RENAME a b",
        "SELECT 1",
        "SET other 1",
        "SELECT 0",
        "SET last 1",
    ]);
    eventually_eq(|| remote.run("GET last"), "1");

    // Each was either refused before it ran, or is reported.
    let ran = [&replies[0], &replies[2]]
        .into_iter()
        .filter(|reply| !reply.is_error())
        .count();
    assert_eq!(link_count(&proxy, "b", "refused_records"), ran as u64);
    assert_eq!(remote.run("EXISTS other"), 0);
}

#[test]
fn flushing_a_cluster_empties_a_standalone_of_earlier_keys_only() {
    let (local, remote) = (Cluster::start(2, 0), Redis::start());
    let proxy = proxy_between(local.yaml(), remote.yaml());
    let mut client = proxy.client();
    client.pipeline((0..5000).map(|key| format!("SET old{key} 1")));
    client.ok("FLUSHALL");
    client.pipeline((0..20).map(|key| format!("INCR new{key}")));
    assert_converges(&local, &remote);
    assert_eq!(remote.calls("incr"), 20);
    assert_eq!(link_count(&proxy, "b", "lost_checkpoints"), 0);
}

#[test]
fn an_old_flush_does_not_run_again_on_a_shard_that_has_since_got_other_slots() {
    let (local, remote) = (Redis::start(), Cluster::start(2, 0));
    let mut proxy = proxy_between(local.yaml(), remote.yaml());
    proxy.ok("SET k old");
    assert_converges(&local, &remote);
    proxy.ok("FLUSHALL");
    assert_converges(&local, &remote);
    wait_until_delivered(&proxy, "b");
    proxy.stop();

    // Only the checkpoint of the slot of `k`, which is from before the flush, stays on its shard.
    let master = remote.master_of("k");
    for key in master.ok("KEYS __twinspan:checkpoint:*").texts() {
        if remote.slot_of(&key) != remote.slot_of("k") {
            move_slot(&remote, &key);
        }
    }
    remote.run("SET {k}mine 1");
    proxy.restart();
    proxy.ok("SET last 1");
    eventually_eq(|| remote.run("GET last"), "1");
    assert_eq!(master.calls("flushall"), 1);
    assert_eq!(remote.run("GET {k}mine"), "1");
}

#[test]
fn a_slot_whose_checkpoint_is_evicted_does_not_start_over() {
    let (local, remote) = (Redis::start(), Cluster::start(2, 0));
    let mut proxy = proxy_between(local.yaml(), remote.yaml());
    let master = remote.master_of("n");
    for (restart, total) in [(false, 6), (true, 12)] {
        count_up(&proxy, 5);
        assert_counted_once(master, total - 1);
        wait_until_delivered(&proxy, "b");
        if restart {
            proxy.stop();
        }
        let checkpoints = master.ok("KEYS __twinspan:checkpoint:*").texts();
        let own = checkpoints
            .iter()
            .find(|key| remote.slot_of(key) == remote.slot_of("n"));
        master.ok(["DEL", own.unwrap()]);
        if restart {
            proxy.restart();
        }
        count_up(&proxy, 1);
        wait_for_problem(&proxy, "DC b lost its checkpoint");
        wait_until_delivered(&proxy, "b");
        assert_counted_once(master, total);
        assert_eq!(link_count(&proxy, "b", "rollbacks"), 0);
    }
}

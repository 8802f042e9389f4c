//! A Cluster behind the proxy looks like one Redis.

use std::collections::BTreeSet;

use super::*;

/// Three shards, of which only the first is listed. The keys `a`, `b` and `c` are on one each.
fn start(replicas: usize) -> (Proxy, Cluster) {
    let cluster = Cluster::start(3, replicas);
    let seed = listing("cluster", &cluster.nodes[..1]);
    (Proxy::start(&split_yaml("a", &[("a", seed)])), cluster)
}

/// Runs each command on both, and compares the replies.
fn assert_same(proxy: &mut Client, redis: &mut Client, commands: &[&str]) {
    let (ours, theirs) = (proxy.pipeline(commands), redis.pipeline(commands));
    for ((command, ours), theirs) in commands.iter().zip(ours).zip(theirs) {
        assert_eq!(ours, theirs, "{command}");
    }
}

#[test]
fn commands_with_keys_in_several_slots_answer_as_one_redis() {
    let ((proxy, _cluster), redis) = (start(0), Redis::start());
    let commands = [
        "MSET a 1 b 2 c 3 d 4 a 5",
        "MGET c missing a b a",
        "EXISTS a b a missing",
        "TOUCH a b missing",
        "RPUSH list x",
        "MGET list a",
        "INCR b",
        "MGET a b",
        "DEL a b missing a",
        "UNLINK c list missing",
        "MSET a",
        "MSET a 1 b",
        "MGET",
        "DBSIZE",
        "KEYS *",
        "RANDOMKEY",
        "FLUSHALL",
        "DBSIZE",
        "RANDOMKEY",
    ];
    assert_same(&mut proxy.client(), &mut redis.client(), &commands);
    let (mut ours, mut theirs) = (proxy.client().resp3(), redis.client().resp3());
    assert_same(&mut ours, &mut theirs, &commands);
}

#[test]
fn keyspace_commands_cover_every_shard() {
    let (proxy, cluster) = start(0);
    let mut client = proxy.client();
    let keys: BTreeSet<String> = (0..300).map(|n| format!("key:{n}")).collect();
    client.pipeline(keys.iter().map(|key| ["SET", key, "1"]));
    assert_eq!(client.ok("DBSIZE"), 300);
    assert_eq!(BTreeSet::from_iter(client.ok("KEYS key:*").texts()), keys);

    let (mut cursor, mut scanned) = ("0".to_string(), BTreeSet::new());
    loop {
        let page = proxy.ok(["SCAN", &cursor, "COUNT", "20"]);
        scanned.extend(page[1].texts());
        cursor = page[0].text();
        if cursor == "0" {
            break;
        }
    }
    assert_eq!(scanned, keys);

    let mut shards = BTreeSet::new();
    eventually("RANDOMKEY draws from every shard", || {
        shards.insert(cluster.master_of(&client.ok("RANDOMKEY").text()).port());
        shards.len() == 3
    });
    client.ok("FLUSHDB");
    assert!(cluster.nodes.iter().all(|node| node.ok("DBSIZE") == 0));
}

#[test]
fn scripts_and_functions_are_loaded_on_every_shard() {
    let (proxy, _cluster) = start(0);
    let mut client = proxy.client();
    let script = "return redis.call('incr', KEYS[1])";
    let sha = client.ok(["SCRIPT", "LOAD", script]).text();
    let library = "#!lua name=lib\n\
        redis.register_function('bump', function(keys) return redis.call('incr', keys[1]) end)";
    client.ok(["FUNCTION", "LOAD", library]);
    for key in ["a", "b", "c"] {
        assert_eq!(client.ok(["EVALSHA", &sha, "1", key]), 1);
        assert_eq!(client.ok(["FCALL", "bump", "1", key]), 2);
    }
    assert_eq!(client.ok(["SCRIPT", "EXISTS", &sha])[0], 1);
    client.ok("SCRIPT FLUSH");
    client.ok("FUNCTION DELETE lib");
    for key in ["a", "b", "c"] {
        (client.run(["EVALSHA", &sha, "1", key])).assert_error("NOSCRIPT");
        (client.run(["FCALL", "bump", "1", key])).assert_error("not found");
    }
}

#[test]
fn transactions_and_blocking_commands_work_within_a_slot() {
    let (proxy, _cluster) = start(0);
    let (mut client, mut subscriber) = (proxy.client(), proxy.client());
    subscriber.ok("SUBSCRIBE news");
    for tag in ["a", "b", "c"] {
        let (count, list) = (format!("{{{tag}}}count"), format!("{{{tag}}}list"));
        let mut waiter = proxy.client();
        waiter.send(["BLPOP", &list, "0"]);
        let replies = client.pipeline([
            format!("WATCH {count}"),
            "MULTI".into(),
            format!("PUBLISH news {tag}"),
            format!("INCR {count}"),
            format!("RPUSH {list} item"),
            "EXEC".into(),
        ]);
        assert_eq!(replies[5][1], 1, "{replies:?}");
        assert_eq!(waiter.read(), [list.as_str(), "item"]);
        assert_eq!(subscriber.read(), ["message", "news", tag]);

        client.ok(["WATCH", &count]);
        proxy.ok(["INCR", &count]);
        let replies = client.pipeline(["MULTI", &format!("INCR {count}"), "EXEC"]);
        assert!(replies[2].is_nil(), "{replies:?}");
    }
}

#[test]
fn anything_else_across_slots_gets_crossslot() {
    let (proxy, cluster) = start(0);
    let mut client = proxy.client();
    for command in [
        "SUNION a b",
        "RENAME a b",
        "MSETNX a 1 b 2",
        "BLPOP a b 1",
        "EVAL 'return 1' 2 a b",
    ] {
        client.run(command).assert_error("CROSSSLOT");
    }
    let replies = client.pipeline(["MULTI", "SET a 1", "SET b 2", "EXEC"]);
    assert!(replies[3].is_error(), "{replies:?}");
    assert!(format!("{replies:?}").contains("CROSSSLOT"), "{replies:?}");
    assert!(cluster.snapshot().keys.is_empty());
    assert_eq!(client.ok("SET a 1"), "OK");
}

#[test]
fn replicas_serve_reads() {
    let (proxy, cluster) = start(1);
    let mut client = proxy.client();
    for key in ["a", "b", "c"] {
        client.ok(["SET", key, "1"]);
        let replica = cluster.replicas_of(cluster.master_of(key))[0];
        eventually("the replica serves the key", || {
            assert_eq!(client.ok(["GET", key]), "1");
            replica.calls("get") > 0
        });
    }
}

#[test]
fn a_cluster_aware_client_is_told_of_the_proxy_alone() {
    let (proxy, cluster) = start(0);
    let slots = proxy.ok("CLUSTER SLOTS");
    assert_eq!(slots.items().len(), 1);
    assert_eq!([slots[0][0].int(), slots[0][1].int()], [0, 16383]);
    assert_eq!(slots[0][2][1].int(), i64::from(proxy.port()));
    let told = format!(
        "{:?}",
        ["CLUSTER NODES", "CLUSTER SHARDS"].map(|c| proxy.ok(c))
    );
    assert!(told.contains(&proxy.port().to_string()), "{told}");
    for node in &cluster.nodes {
        assert!(!told.contains(&node.addr()), "{told}");
    }
}

#[test]
fn a_seed_under_another_name_is_the_same_node() {
    let cluster = Cluster::start(3, 0);
    let seed = format!("cluster: ['localhost:{}']", cluster.nodes[0].port());
    let proxy = Proxy::start(&split_yaml("a", &[("a", seed)]));
    assert_eq!(proxy.ok("MSET a 1 b 2 c 3"), "OK");
    assert_eq!(nodes_in(&proxy.status()).len(), 3);
}

#[test]
fn a_cluster_listed_as_nodes_is_reported() {
    let cluster = Cluster::start(1, 0);
    let mut proxy = Proxy::new(&split_yaml("a", &[("a", cluster.nodes[0].yaml())]));
    proxy.launch();
    wait_for_problem(&proxy, "list it under `cluster`");
}

//! `capture: replication` under Sentinel and Cluster.

use super::*;

#[test]
fn capture_follows_a_sentinel_failover_and_is_never_promoted() {
    let (a, b) = (SentinelGroup::start(1, 1), Redis::start());
    let proxy = proxy_between(
        &a.yaml(),
        &b.yaml(),
        "dual_write: { capture: replication, publish: true }",
    );
    proxy.ok("RPUSH list before");
    assert_converges(&a, &b);

    let (old, successor) = (a.master(), a.failover());
    successor.ok("RPUSH list after");
    eventually_eq(|| b.ok("LRANGE list 0 -1"), ["before", "after"]);
    eventually("the old master to step down", || !old.is_master());
    assert_eq!(b.calls("rpush"), 2);
    assert_eq!(b.calls("publish"), 0, "Sentinel's greetings stay at home");
}

#[test]
fn capture_follows_a_cluster_failover() {
    let (a, b) = (Cluster::start(2, 1), Redis::start());
    let proxy = proxy_between(&a.yaml(), &b.yaml(), BY_STREAM);
    for round in 0..2 {
        // The lease is kept in one of the two shards.
        for key in ["a", "b"] {
            proxy.ok(format!("RPUSH {key} {round}"));
        }
        a.failover(a.master_of(["a", "b"][round]))
            .ok(format!("RPUSH {} direct", ["a", "b"][round]));
        assert_converges(&a, &b);
    }
    assert_eq!((b.calls("rpush"), count(&proxy, "gaps")), (6, 0));
}

#[test]
fn the_checkpoints_of_a_stream_are_removed_once_it_has_ended() {
    let (mut a, b) = (Redis::start(), Cluster::start(2, 0));
    let settings = "dual_write: { capture: replication, journal: { retain: 1s } }";
    let proxy = proxy_between(&a.yaml(), &b.yaml(), settings);
    let checkpoints_of = |id: &str| -> usize {
        let count = |node: &Redis| {
            node.ok(format!("KEYS __twinspan:stream:{id}:*"))
                .items()
                .len()
        };
        b.nodes.iter().map(count).sum()
    };
    let mut ids = Vec::new();
    for round in ["1", "2"] {
        eventually("both shards have the write", || {
            proxy.run(["MSET", "a", round, "b", round]) == "OK" && b.run("GET b") == round
        });
        ids.push(a.info("master_replid"));
        eventually_eq(|| checkpoints_of(ids.last().unwrap()), 2);
        if round == "1" {
            a.restart();
        }
    }
    eventually_eq(|| checkpoints_of(&ids[0]), 0);
    eventually_eq(
        || b.run("HGETALL __twinspan:streams:1"),
        [ids[1].as_str(), "a"],
    );
    let deletions: u64 = b.nodes.iter().map(|node| node.calls("del")).sum();
    assert!(deletions >= 2 * 16384, "a second pass must find none");
    assert_eq!(checkpoints_of(&ids[1]), 2);
}

#[test]
fn a_stream_whose_listing_was_lost_is_listed_again() {
    let setup = DualWrite::with(BY_STREAM);
    setup.proxy.ok("SET k v");
    eventually_eq(|| setup.b.ok("GET k"), "v");
    assert_eq!(setup.b.ok("DEL __twinspan:streams:1"), 1);
    let id = setup.a.info("master_replid");
    eventually_eq(|| setup.b.ok("HGETALL __twinspan:streams:1"), [&*id, "a"]);
    assert_eq!(setup.a.ok("EXISTS __twinspan:streams:1"), 0);
}

#[test]
fn checkpoints_that_a_failover_brings_back_are_removed_again() {
    let setup = DualWrite::with("dual_write: { capture: replication, journal: { retain: 1s } }");
    setup.proxy.ok("SET k v");
    eventually_eq(|| setup.b.ok("GET k"), "v");
    let checkpoint = format!("__twinspan:stream:{}", setup.a.info("master_replid"));
    let value = setup.b.ok(["GET", &checkpoint]).text();
    setup.a.ok("DEBUG CHANGE-REPL-ID");
    setup.a.ok("CLIENT KILL TYPE replica");
    eventually_eq(|| setup.b.ok(["EXISTS", &checkpoint]), 0);
    setup.b.ok(["SET", &checkpoint, &value]);
    eventually_eq(|| setup.b.ok(["EXISTS", &checkpoint]), 0);
}

#[test]
fn a_dc_keeps_a_streams_checkpoint_while_a_proxy_has_no_link_to_it() {
    let (a, b, c) = (Redis::start(), Redis::start(), Redis::start());
    let settings = "dual_write: { capture: replication, journal: { retain: 1s } }";
    let with_c = merge_yaml(
        settings,
        &format!("datacenters: {{ c: {{ {} }} }}", c.yaml()),
    );
    let leader = proxy_between(&a.yaml(), &b.yaml(), &with_c);
    leader.ok("INCR n");
    eventually_eq(|| c.ok("GET n"), "1");
    leader.wait_for_status("it does the repairs", |status| {
        status["replication"]["reconcile"]["leader"].is_string()
    });
    let _without_c = proxy_between(&a.yaml(), &b.yaml(), settings);
    let checkpoint = format!("EXISTS __twinspan:stream:{}", a.info("master_replid"));
    assert_eq!(b.ok(&*checkpoint), 1);
    a.ok("DEBUG CHANGE-REPL-ID");
    a.ok("CLIENT KILL TYPE replica");
    eventually_eq(|| b.ok(&*checkpoint), 0);
    // By the time that the leader has looked again, it would have been to `c`.
    let looks = c.calls("hgetall");
    eventually("the leader goes on", || c.calls("hgetall") > looks + 20);
    assert_eq!(c.ok(&*checkpoint), 1);
}

#[test]
fn flushing_one_shard_spares_the_keys_of_the_others() {
    let (a, b) = (Cluster::start(2, 0), Redis::start());
    let proxy = proxy_between(&a.yaml(), &b.yaml(), BY_STREAM);
    for (flushed, spared) in [("a", "b"), ("b", "a")] {
        proxy.ok("MSET a 1 b 1");
        eventually_eq(|| b.ok("EXISTS a b"), 2);
        a.master_of(flushed).ok("FLUSHALL");
        eventually_eq(|| b.ok(["EXISTS", flushed]), 0);
        assert_eq!(b.ok(["EXISTS", spared]), 1);
    }
    assert_eq!(count(&proxy, "gaps"), 0);
}

//! The tools themselves: a relay that drops nothing, or a snapshot that sees nothing, would let
//! other tests pass for no reason.

use std::time::Duration;

use super::*;

#[test]
fn a_snapshot_sees_every_kind_of_difference() {
    let (left, right) = (Redis::start(), Redis::start());
    let (mut ahead, mut behind) = (left.client(), right.client());
    left.ok("SET __twinspan:own 1");
    for command in [
        "SET string v",
        "PEXPIREAT string 9999999999999",
        "PEXPIREAT string 9999999999998",
        "RPUSH list a b",
        "LMOVE list list LEFT RIGHT",
        "SADD set a",
        "HSET hash f v",
        "ZADD zset 1.5 a",
        "ZINCRBY zset 1 a",
        "XADD stream 1-1 f v",
        "XGROUP CREATE stream group 0",
        "XREADGROUP GROUP group reader STREAMS stream >",
        "XACK stream group 1-1",
        "MOVE set 3",
        "FUNCTION LOAD '#!lua name=l\nredis.register_function(\"f\", function() end)'",
    ] {
        ahead.ok(command);
        assert_ne!(left.snapshot(), right.snapshot(), "{command}");
        assert!(!left.snapshot().differences(&right.snapshot()).is_empty());
        behind.ok(command);
        assert_eq!(left.snapshot(), right.snapshot(), "{command}");
    }
}

#[test]
fn a_relay_delivers_a_dead_connections_request_behind_its_successors() {
    let redis = Redis::start();
    let relay = Relay::to(&redis.addr());
    let mut old = Client::connect(&relay.addr());
    old.ok("PING");
    relay.hold(Direction::Requests);
    old.send("RPUSH order old");
    relay.wait_until_holding(Direction::Requests, 1);
    drop(old);
    relay.strand();
    Client::connect(&relay.addr()).ok("RPUSH order new");
    relay.heal();
    eventually_eq(|| redis.ok("LRANGE order 0 -1"), ["new", "old"]);
}

#[test]
fn a_relay_drops_replies_and_is_cut() {
    let redis = Redis::start();
    let relay = Relay::to(&redis.addr());
    let mut client = Client::connect(&relay.addr());
    relay.drop_replies();
    client.send("INCR n");
    eventually_eq(|| redis.ok("GET n"), "1");
    assert!(client.is_silent_for(Duration::from_millis(50)));
    relay.cut();
    assert_eq!(client.read_until_closed(), b"");
    assert!(Client::connect(&relay.addr()).try_run("PING").is_err());
    relay.heal();
    assert_eq!(Client::connect(&relay.addr()).run("PING"), "PONG");
}

#[test]
fn a_cluster_keeps_its_data_through_migration_and_failover() {
    let cluster = Cluster::start(2, 1);
    assert_eq!(cluster.run("SET key v"), "OK");
    let before = cluster.snapshot();
    let from = cluster.master_of("key").port();
    let masters = cluster.masters();
    let to = masters.iter().find(|node| node.port() != from).unwrap();
    cluster.migrate_slot(cluster.slot_of("key"), to);
    assert_eq!(cluster.failover(to).run("GET key"), "v");
    assert_eq!(cluster.snapshot(), before);
}

#[test]
fn a_sentinel_group_fails_over() {
    let group = SentinelGroup::start(1, 1);
    assert_eq!(group.failover().port(), group.nodes[1].port());
    assert!(group.nodes[1].is_master());
}

#[test]
fn a_server_speaks_tls_and_restarts_on_its_port() {
    let certificates = Certificates::generate();
    let mut redis = Redis::builder().password("pw").tls(&certificates).start();
    redis.ok("SET key v");
    redis.restart();
    let config = certificates.client_config(Some(&certificates));
    let mut client = Client::connect_tls(&redis.tls_addr(), config);
    client.ok("AUTH pw");
    assert!(client.run("GET key").is_nil());
}

#[test]
fn generated_commands_mostly_succeed_and_reach_every_type() {
    let redis = Redis::start();
    let mut client = redis.client();
    let mut generator = Generator::new(1).with_unpredictable().without("0.001");
    let (mut kinds, mut errors) = (std::collections::BTreeSet::new(), 0);
    for _ in 0..30 {
        let replies = client.pipeline((0..100).map(|_| generator.command()));
        errors += replies.iter().filter(|reply| reply.is_error()).count();
        kinds.extend(redis.snapshot().keys.into_values().map(|entry| entry.kind));
    }
    assert!((1..900).contains(&errors), "{errors} of 3000 failed");
    assert_eq!(kinds.len(), 6, "{kinds:?}");
}

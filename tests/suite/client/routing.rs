//! Which server answers in `split` mode.

use std::collections::BTreeSet;

use crate::support::*;

/// A replica is never too far behind, so only the proxy's own writes keep reads from it.
const ANY_LAG: &str = "read: { max_lag: 1h }";

/// Runs a read, and tells whether the replica answered it.
fn is_local(split: &Split, client: &mut Client, command: &str) -> bool {
    let name = command.split(' ').next().unwrap().to_lowercase();
    // The proxy's probes use MGET too, but never this many in a moment.
    let times = if name == "mget" { 100 } else { 1 };
    let before = split.replica.calls(&name);
    (0..times).for_each(|_| drop(client.ok(command)));
    split.replica.calls(&name) >= before + times
}

#[track_caller]
fn wait_until_local(split: &Split, command: &str) {
    let mut client = split.proxy.client();
    eventually("the replica answers", || {
        is_local(split, &mut client, command)
    });
}

#[test]
fn writes_go_to_the_master_and_reads_to_the_replica() {
    let split = Split::with(ANY_LAG);
    split.proxy.ok("SET k v");
    assert_eq!(split.master.run("GET k"), "v");
    for read in [
        "GET k",
        "MGET k other",
        "TTL k",
        "DBSIZE",
        "EVAL_RO 'return 1' 1 k",
    ] {
        wait_until_local(&split, read);
    }
}

#[test]
fn every_connection_reads_a_write_that_the_replica_lacks() {
    let split = Split::with(ANY_LAG);
    split.proxy.ok("MSET k old gone old");
    wait_until_local(&split, "MGET k gone");
    split.replication.hold(Direction::Replies);
    split
        .proxy
        .client()
        .pipeline(["SET k new", "RENAME gone moved"]);
    for _ in 0..4 {
        let mut client = split.proxy.client();
        assert_eq!(client.run("GET k"), "new");
        assert_eq!(client.run("MGET idle k")[1], "new");
        assert_eq!(client.run("EXISTS gone"), 0);
        assert_eq!(client.run("KEYS mo*"), ["moved"]);
        assert_eq!(
            client.run("EVAL_RO 'return redis.call(\"GET\", \"k\")' 0"),
            "new"
        );
    }
    assert_eq!(split.replica.run("GET k"), "old");
}

#[test]
fn a_few_dropped_connections_do_not_send_reads_to_a_stale_replica() {
    let split = Split::start();
    split.replication.hold_both();
    split.proxy.ok("SET key new");
    let before = split.to_master.accepted();
    split.to_master.reset_with_next(4);
    eventually("a connection lasts", || {
        assert_eq!(split.proxy.ok("GET key"), "new");
        split.to_master.accepted() > before + 4
    });
    assert!(!split.proxy.log().contains("unreachable"));
}

#[test]
fn writes_of_every_kind_are_read_back() {
    for write in [
        &["FLUSHALL"][..],
        &["SWAPDB 0 1"],
        &["MULTI", "DEL list", "EXEC"],
        &["WATCH list", "MULTI", "DEL list", "EXEC"],
        &["BLPOP list 0"],
        &["SORT none STORE list"],
    ] {
        let split = Split::with(ANY_LAG);
        split.proxy.ok("RPUSH list item");
        wait_until_local(&split, "LLEN list");
        split.replication.hold(Direction::Replies);
        split.proxy.client().pipeline(write);
        assert_eq!(split.proxy.run("LLEN list"), 0, "{write:?}");
    }
}

#[test]
fn a_written_key_does_not_pull_other_reads_to_the_master() {
    let split = Split::with(ANY_LAG);
    wait_until_local(&split, "STRLEN idle");
    split.replication.hold(Direction::Replies);
    let before = split.replica.calls("strlen");
    let reads = (0..100).flat_map(|n| ["GET hot".into(), format!("STRLEN idle:{n}")]);
    let replies = split
        .proxy
        .client()
        .pipeline(["INCR hot".to_owned()].into_iter().chain(reads));
    assert!(replies[1..].iter().step_by(2).all(|hot| *hot == "1"));
    // Keys are tracked by hash, so a few may share the fate of the written one.
    assert!(split.replica.calls("strlen") - before >= 95);
}

/// On a replica they would need a round trip to the master each, or could run out of order.
#[test]
fn reads_between_two_writes_of_a_pipeline_travel_with_them() {
    let split = Split::with(ANY_LAG);
    wait_until_local(&split, "STRLEN idle");
    let calls = || (split.master.calls("strlen"), split.replica.calls("strlen"));
    let (on_master, on_replica) = calls();
    let pipeline = [
        "STRLEN idle",
        "INCR a",
        "STRLEN idle",
        "INCR b",
        "STRLEN idle",
    ];
    split.proxy.client().pipeline(pipeline);
    assert_eq!(calls(), (on_master + 1, on_replica + 2));
}

#[test]
fn stale_reads_can_be_chosen() {
    let split = Split::with("read: { max_lag: 1h, your_writes: false }");
    wait_until_local(&split, "GET k");
    split.replication.hold(Direction::Replies);
    split.proxy.ok("SET k new");
    assert_eq!(split.proxy.run("GET k"), Value::Nil);
}

#[test]
fn reads_under_watch_go_to_the_master() {
    let split = Split::with(ANY_LAG);
    wait_until_local(&split, "GET k");
    split.replication.hold(Direction::Replies);
    split.master.ok("MSET k new other new");
    let mut client = split.proxy.client();
    let replies = client.pipeline(["WATCH k", "GET k", "GET other", "UNWATCH"]);
    assert_eq!(replies, ["OK", "new", "new", "OK"]);
    assert!(is_local(&split, &mut client, "GET other"));
}

#[test]
fn a_lagging_or_cut_off_replica_is_passed_over_until_it_recovers() {
    for fault in [Relay::hold_both, Relay::cut] {
        let split = Split::with("read: { max_lag: 300ms }");
        wait_until_local(&split, "GET k");
        fault(&split.replication);
        split.master.ok("SET k new");
        eventually_eq(|| split.proxy.run("GET k"), "new");
        split.replication.heal();
        wait_until_local(&split, "GET k");
    }
}

#[test]
fn no_read_fails_when_the_replica_dies() {
    let split = Split::with(ANY_LAG);
    split.proxy.ok("SET k v");
    wait_until_local(&split, "GET k");
    let mut client = split.proxy.client();
    split.replica.pause();
    client.send_raw(&encode("GET k").repeat(100));
    split.replica.kill();
    (0..100).for_each(|_| assert_eq!(client.read(), "v"));
}

#[test]
fn without_the_master_reads_go_on_and_writes_name_its_dc() {
    let master = Redis::start();
    let replica = master.start_replica();
    let (faraway, here) = (master.yaml(), replica.yaml());
    let proxy = Proxy::start(&format!(
        "mode: split\nlocal_dc: here\ndatacenters: {{ faraway: {{ {faraway} }}, here: {{ {here} }} }}"
    ));
    let mut client = proxy.client();
    client.ok("SET k v");
    replica.catch_up_with(&master);
    master.kill();
    wait_for(|| match client.run("SET k x") {
        Value::Error(message) if message.contains("faraway") => Ok(()),
        reply => Err(format!("a write got {reply:?}")),
    });
    let replies = proxy
        .client()
        .pipeline(["HELLO 3", "SELECT 0", "GET k", "SET k x", "PING"]);
    assert!(!replies[0].is_error() && replies[1] == "OK", "{replies:?}");
    assert_eq!(replies[2], "v");
    replies[3].assert_error("faraway");
    assert_eq!(replies[4], "PONG");
}

/// Each server orders its tables differently, so a cursor that moved would miss members.
#[test]
fn an_iteration_stays_on_one_server() {
    let split = Split::with(ANY_LAG);
    let fill = |n| {
        [
            format!("SET m{n} v"),
            format!("SADD set m{n}"),
            format!("HSET hash m{n} 1"),
            format!("ZADD zset 1 m{n}"),
        ]
    };
    split.proxy.client().pipeline((0..1000).flat_map(fill));
    for (command, write) in [
        ("SCAN", "SET m0 w"),
        ("SSCAN set", "SADD set extra"),
        ("HSCAN hash", "HSET hash m0 2"),
        ("ZSCAN zset", "ZADD zset 2 m0"),
    ] {
        wait_until_local(&split, "MGET m0 set hash zset");
        split.replication.hold(Direction::Replies);
        let (mut found, mut cursor) = (BTreeSet::new(), "0".to_owned());
        for page in 0.. {
            // Pools give each page another connection.
            let reply = split.proxy.ok(format!("{command} {cursor} COUNT 50"));
            found.extend(
                reply[1]
                    .texts()
                    .into_iter()
                    .filter(|name| name.starts_with('m')),
            );
            cursor = reply[0].text();
            match page {
                _ if cursor == "0" => break,
                3 => drop(split.proxy.ok(write)),
                _ => {}
            }
        }
        assert_eq!(found.len(), 1000, "{command}");
        split.replication.heal();
    }
}

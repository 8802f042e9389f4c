//! `split` over listed nodes: a master in DC `a`, and a replica and the proxy in DC `b`.

use std::collections::BTreeSet;
use std::time::Duration;

use super::*;

/// Returns when the replica serves reads.
fn labelled(overrides: &str) -> Split {
    let split = Split::with(&merge_yaml(PATIENT, overrides));
    label(&split.master, "master");
    split.replica.catch_up_with(&split.master);
    label(&split.replica, "replica");
    eventually_eq(|| split.proxy.ok("GET where"), "replica");
    split
}

fn wait_for_reads_from(split: &Split, name: &str) {
    eventually_eq(|| split.proxy.run("GET where"), name);
}

#[test]
fn only_the_key_that_was_just_written_is_read_from_the_master() {
    let split = labelled("read: { max_lag: 1h }");
    split.replication.hold_both();
    split.proxy.ok("SET fresh 1");
    for _ in 0..20 {
        assert_eq!(split.proxy.ok("GET fresh"), "1");
        assert_eq!(split.proxy.ok("GET where"), "replica");
    }
    assert!(split.replica.ok("GET fresh").is_nil());

    split.replication.heal();
    eventually("the replica serves the key once it has it", || {
        let before = split.master.calls("get");
        assert_eq!(split.proxy.ok("GET fresh"), "1");
        split.master.calls("get") == before
    });
}

#[test]
fn a_pipeline_runs_in_program_order_across_servers() {
    let split = labelled("read: { max_lag: 1h }");
    split.replication.hold_both();
    let commands = ["GET n", "INCR n", "GET where", "GET n", "INCR n", "GET n"];
    let replies = split.proxy.client().pipeline(commands);
    assert!(replies[0].is_nil());
    assert_eq!([&replies[3], &replies[5]].map(Value::text), ["1", "2"]);
}

#[test]
fn without_your_writes_the_replica_serves_what_it_has() {
    let split = labelled("read: { max_lag: 1h, your_writes: false }");
    split.replication.hold_both();
    split.proxy.ok("SET fresh 1");
    assert!(split.proxy.ok("GET fresh").is_nil());
}

#[test]
fn clients_read_their_writes_over_a_slow_link() {
    let split = labelled("");
    split.replication.delay(Duration::from_millis(20));
    let (mut writer, mut reader) = (split.proxy.client(), split.proxy.client());
    for round in 0..60 {
        let value = round.to_string();
        writer.ok(["SET", "key", &value]);
        // Some reads come before the replica has the write, and some after.
        std::thread::sleep(Duration::from_millis(round % 6 * 25));
        assert_eq!(reader.ok("GET key"), value.as_str());
    }
}

#[test]
fn a_replica_beyond_max_lag_is_passed_over() {
    let split = labelled("read: { max_lag: 200ms }");
    split.replication.hold_both();
    split.master.ok("SET other 1");
    wait_for_reads_from(&split, "master");
    split.replication.heal();
    wait_for_reads_from(&split, "replica");
}

#[test]
fn a_replica_that_is_cut_off_is_passed_over() {
    let split = labelled("read: { max_lag: 1h }");
    split.replication.cut();
    wait_for_reads_from(&split, "master");
    wait_for_problem(&split.proxy, "cut off from its master");
    split.replication.heal();
    wait_for_reads_from(&split, "replica");
}

#[test]
fn a_replica_that_is_loading_is_passed_over() {
    let split = labelled("");
    split.replica.ok("DEBUG POPULATE 2000 key 1000");
    (split.replica)
        .ok("CONFIG SET key-load-delay 100000 loading-process-events-interval-bytes 1024");
    split.replica.client().send("DEBUG RELOAD");
    eventually("it loads", || split.replica.info("loading") == "1");
    assert_eq!(split.proxy.ok("GET where"), "master");
    wait_for_problem(&split.proxy, "loading");
}

#[test]
fn a_replica_that_restarts_without_a_write_does_not_serve_it() {
    let mut split = labelled("read: { max_lag: 1h }");
    split.proxy.ok("SET fresh 1");
    split.replica.catch_up_with(&split.master);
    eventually("the replica serves the key", || {
        split.proxy.ok("GET fresh");
        split.replica.calls("get") > 1
    });
    split.replication.cut();
    split.replica.restart();
    for _ in 0..20 {
        assert_eq!(split.proxy.ok("GET fresh"), "1");
    }
}

#[test]
fn a_chained_replica_serves_reads() {
    let master = Redis::start();
    let middle = master.start_replica();
    let last = middle.start_replica();
    label(&last, "last");
    let dcs = [
        ("a", listing("nodes", [&master, &middle])),
        ("b", last.yaml()),
    ];
    let proxy = Proxy::start(&split_yaml("b", &dcs));
    eventually_eq(|| proxy.ok("GET where"), "last");
}

#[test]
fn with_the_master_cut_off_reads_go_on_and_writes_name_the_dc() {
    let split = labelled("");
    let mut client = split.proxy.client();
    client.ok("SET fresh 1");
    split.replica.catch_up_with(&split.master);
    split.to_master.cut();
    split.replication.cut();
    wait_for_problem(&split.proxy, "no master");

    // With `failover_wait` at a minute, a write that waited would time the client out.
    client.set_timeout(Duration::from_secs(30));
    client.run("SET fresh 2").assert_error("DC a");
    assert_eq!(client.ok("GET where"), "replica");
    assert_eq!(client.ok("GET fresh"), "1");
    split.proxy.wait_until_ready();

    split.to_master.heal();
    eventually_eq(|| client.run("SET fresh 3"), "OK");
}

#[test]
fn a_silent_master_is_as_unreachable_as_one_that_refuses() {
    let split = labelled("timeouts: { probe: 1s }");
    split.to_master.hold_both();
    wait_for_problem(&split.proxy, "no answer");
    split.proxy.run("SET key 1").assert_error("DC a");
    wait_for_reads_from(&split, "replica");
    split.to_master.heal();
    eventually_eq(|| split.proxy.run("SET other 1"), "OK");
    assert!(split.master.ok("GET key").is_nil());
}

#[test]
fn a_proxy_that_starts_without_the_master_serves_reads() {
    let mut split = labelled("");
    split.master.kill();
    split.proxy.restart();
    assert_eq!(split.proxy.ok("GET where"), "replica");
    split.proxy.run("SET key 1").assert_error("DC a");
}

#[test]
fn two_masters_get_no_writes_until_primary_dc_decides() {
    let mut split = labelled("");
    split.replica.ok("REPLICAOF NO ONE");
    wait_for_problem(&split.proxy, "several nodes claim to be master");
    split.proxy.run("SET key 1").assert_error("several");

    split.proxy.change_config("primary_dc: b");
    eventually_eq(|| split.proxy.run("SET key 2"), "OK");
    assert_eq!(split.replica.ok("GET key"), "2");
    assert!(split.master.ok("GET key").is_nil());
}

#[test]
fn a_master_outside_primary_dc_gets_no_writes() {
    let split = labelled("primary_dc: b");
    split.proxy.run("SET key 1").assert_error("primary_dc is b");
}

#[test]
fn a_new_primary_brings_its_commands() {
    let old = Redis::builder().config("rename-command STRLEN ''").start();
    let new = Redis::start();
    let replica = new.start_replica();
    let mut proxy = Proxy::start(&split_yaml("a", &[("a", old.yaml())]));
    proxy.run("STRLEN key").assert_error("unknown command");

    let both = listing("nodes", [&new, &replica]);
    proxy.write_config(&split_yaml("a", &[("a", both)]));
    eventually("STRLEN is known to be a read", || {
        proxy.run("STRLEN key");
        replica.calls("strlen") > 0
    });
}

#[test]
fn an_iteration_stays_on_one_server() {
    let split = labelled("read: { from: any, max_lag: 1h }");
    let mut client = split.proxy.client();
    client.pipeline((0..600).flat_map(|n| {
        let (key, hash) = (format!("SET key:{n} 1"), format!("HSET hash key:{n} 1"));
        [
            key,
            hash,
            format!("SADD set key:{n}"),
            format!("ZADD zset 1 key:{n}"),
        ]
    }));
    for command in ["SCAN", "HSCAN hash", "SSCAN set", "ZSCAN zset"] {
        let (mut cursor, mut seen) = ("0".to_string(), BTreeSet::new());
        for page in 0.. {
            // A write makes the replica unfit for a moment, and each page has a new connection.
            if page % 3 == 0 {
                client.pipeline(["HSET hash key:0 1", "SADD set key:0", "ZADD zset 1 key:0"]);
            }
            let reply = split.proxy.ok(format!("{command} {cursor} COUNT 30"));
            seen.extend(
                reply[1]
                    .texts()
                    .into_iter()
                    .filter(|t| t.starts_with("key:")),
            );
            cursor = reply[0].text();
            if cursor == "0" {
                break;
            }
        }
        assert_eq!(seen.len(), 600, "{command}");
    }
}

//! Lost writes, lost journals, emptied servers, and proxies that are gone.

use std::fs;

use super::*;

const IMPATIENT: &str = "dual_write: { reconcile: { silent_after: 2s } }";

fn marker(server: &Redis) -> Json {
    let key = server.ok("KEYS __twinspan:dataset:*")[0].text();
    serde_json::from_slice(server.ok(["GET", &key]).bytes()).unwrap()
}

#[test]
fn a_dc_that_was_never_synced_says_so_until_it_is() {
    let (a, b) = (Redis::start(), Redis::start());
    fill(&a, "old", 1500);
    let dcs = DualWrite::between(a, b, "");
    let problem = wait_for_problem(&dcs.proxy, "DC b was never synced");
    dcs.proxy
        .cli("status")
        .assert_says("twinspan sync --from a --to b");
    follow_advice(&dcs.proxy, &problem);
    assert_eq!(dcs.a.snapshot().differences(&dcs.b.snapshot()), [""; 0]);
    eventually("the line goes away", || problems(&dcs.proxy).is_empty());
}

#[test]
fn a_first_comparison_that_is_cut_short_blames_nobody() {
    let (a, b) = (Redis::start(), Redis::start());
    [&a, &b].iter().for_each(|server| fill(server, "k", 1500));
    b.ok("CONFIG SET maxmemory 1");
    let dcs = DualWrite::between(a, b, "");
    eventually_eq(|| dcs.a.ok("KEYS __twinspan:dataset:*").items().len(), 1);
    dcs.b.ok("CONFIG SET maxmemory 0");
    wait_until_marked(&dcs);
    assert_eq!(marker(&dcs.b)["lacks"], serde_json::json!([]));
}

#[test]
fn a_remote_that_was_flushed_or_restarted_empty_asks_for_a_sync() {
    let mut dcs = one_active("");
    dcs.proxy.ok("MSET x 1 y 2");
    let empty_it: [fn(&mut Redis); 2] = [
        |b| plant(b, "FLUSHALL"),
        |b| {
            b.kill();
            b.restart();
        },
    ];
    for empty in empty_it {
        dcs.assert_converges();
        empty(&mut dcs.b);
        let problem = wait_for_problem(&dcs.proxy, "DC b was emptied");
        assert_eq!(dcs.a.ok("MGET x y"), ["1", "2"]);
        follow_advice(&dcs.proxy, &problem);
        assert_eq!(dcs.b.ok("MGET x y"), ["1", "2"]);
        eventually("the line goes away", || problems(&dcs.proxy).is_empty());
    }
}

#[test]
fn an_emptied_dc_never_wipes_a_full_one() {
    let (mut dcs, in_b) = both_active("");
    dcs.proxy.ok("MSET counter 100 other 1");
    dcs.proxy.ok("RPUSH list 1 2 3");
    dcs.assert_converges();
    dcs.b.kill();
    dcs.b.restart();
    eventually("b takes writes again", || {
        !in_b.run("SET probe 1").is_error()
    });
    wait_for_problem(&dcs.proxy, "DC b was emptied");

    in_b.ok("INCR counter");
    in_b.ok("RPUSH list 4");
    eventually_eq(|| dcs.a.ok("LLEN list"), 4);
    wait_until_settled(&dcs.proxy);
    assert_eq!(dcs.a.ok("GET counter"), "101");
    assert_eq!(dcs.a.ok("LRANGE list 0 -1"), ["1", "2", "3", "4"]);
    in_b.cli("sync --from b --to a --delete-extra")
        .assert_code(2)
        .assert_says("--from a --to b");
    in_b.cli("sync --from a --to b").assert_code(0);
    for server in [&dcs.a, &dcs.b] {
        assert_eq!(server.ok("MGET counter other"), ["101", "1"]);
    }
}

#[test]
fn a_dc_that_restarts_from_an_old_snapshot_does_not_set_the_other_back() {
    let mut dcs = one_active("");
    dcs.proxy.ok("RPUSH list first");
    dcs.a.ok("SAVE");
    dcs.proxy
        .client()
        .pipeline(["RPUSH list second", "SET newer 1"]);
    dcs.assert_converges();
    dcs.a.kill();
    dcs.a.restart();
    let problem = wait_for_problem(&dcs.proxy, "DC a was emptied, set back");
    eventually("a takes writes again", || {
        !dcs.proxy.run("RPUSH list third").is_error()
    });
    eventually_eq(|| dcs.b.ok("LLEN list"), 3);
    follow_advice(&dcs.proxy, &problem);
    dcs.assert_converges();
    assert_eq!(dcs.a.ok("LRANGE list 0 -1"), ["first", "second", "third"]);
    assert_eq!(dcs.a.ok("GET newer"), "1");
}

#[test]
fn a_restart_that_loses_nothing_is_no_problem() {
    let (a, b) = (Redis::start(), Redis::start());
    [&a, &b].iter().for_each(|server| fill(server, "k", 1500));
    let mut dcs = DualWrite::between(a, b, "");
    wait_until_marked(&dcs);
    let before = marker(&dcs.b);
    dcs.b.ok("SAVE");
    dcs.b.kill();
    dcs.b.restart();
    eventually("it is judged again", || {
        marker(&dcs.b)["servers"] != before["servers"]
    });
    assert_eq!(marker(&dcs.b)["lacks"], serde_json::json!([]));
}

#[test]
fn a_restart_that_loses_too_little_for_a_sample_is_noticed() {
    let (a, b) = (Redis::start(), Redis::start());
    [&a, &b].iter().for_each(|server| fill(server, "k", 1500));
    let mut dcs = DualWrite::between(a, b, "");
    wait_until_marked(&dcs);
    // The sample takes the first database that has enough keys.
    for (server, value) in [(&dcs.a, "repaired"), (&dcs.b, "wrong")] {
        let set = format!("SET key {value}");
        let planted = [
            "MULTI",
            "SET __twinspan:planted 1",
            "SELECT 1",
            &set,
            "EXEC",
        ];
        server.client().pipeline(planted);
    }
    dcs.b.ok("SAVE");
    dcs.b.restart();
    wait_for_problem(&dcs.proxy, "1 key differs");
}

#[test]
fn a_loss_in_a_failover_and_failback_is_noticed() {
    let (a, b, stand_in) = (Redis::start(), Redis::start(), Redis::start());
    [&a, &b].iter().for_each(|server| fill(server, "k", 10));
    let dcs = DualWrite::between(a, b, WITH_REPLIES);
    wait_until_marked(&dcs);
    dcs.proxy.signal(Signal::STOP);
    let hand_over = |from: &Redis, to: &Redis| {
        to.ok(["REPLICAOF", "127.0.0.1", &from.port().to_string()]);
        to.catch_up_with(from);
        to.ok("REPLICAOF NO ONE");
    };
    hand_over(&dcs.b, &stand_in);
    stand_in.ok(["DEL", &stand_in.ok("KEYS k*")[0].text()]);
    hand_over(&stand_in, &dcs.b);
    dcs.proxy.signal(Signal::CONT);
    wait_for_problem(&dcs.proxy, "DC b was emptied, set back or added");
}

#[test]
fn a_value_replaced_for_no_known_reason_shows_in_the_status() {
    // On a stalled machine a write can be a second late, which is a known reason.
    let attempt = |_| {
        let dcs = one_active(WITH_REPLIES);
        dcs.proxy.client().pipeline(["SELECT 1", "RPUSH list old"]);
        dcs.assert_converges();
        dcs.a.client().pipeline(["SELECT 1", "FLUSHDB"]);
        dcs.proxy.client().pipeline(["SELECT 1", "RPUSH list new"]);
        eventually("it is repaired", || total(&dcs.proxy, "repaired") > 0);
        let is_reported = |line: &String| line.contains("1 key differed for no known reason");
        problems(&dcs.proxy).iter().any(is_reported).then_some(dcs)
    };
    let dcs = (0..2).find_map(attempt).expect("the status tells of it");
    dcs.proxy
        .cli("conflicts --overwritten")
        .assert_says(r#"RPUSH "list" "old" "new""#);
}

#[test]
fn a_dc_that_lacks_only_a_busy_key_was_never_synced() {
    // On a stalled machine a write can be a second late. That explains the difference as well, so
    // the key is rightly repaired, and the run shows nothing.
    eventually("a run without a late write reports it", || {
        let (a, b) = (Redis::start(), Redis::start());
        a.ok("SET counter 1000000");
        // Holds up the first comparison until the load is on.
        a.ok("SET __twinspan:{reconcile}:lease other");
        let dcs = DualWrite::between(a, b, WITH_REPLIES);
        under_load(
            &[&dcs.proxy],
            |client, _| drop(client.ok("INCR counter")),
            || {
                eventually("the load arrives", || number(&dcs.b, "counter") > 0);
                dcs.a.ok("DEL __twinspan:{reconcile}:lease");
                wait_until_marked(&dcs);
            },
        );
        marker(&dcs.b)["lacks"] == serde_json::json!(["a"])
    });
}

#[test]
fn a_dc_whose_writes_were_not_shipped_is_not_taken_for_one_that_is_behind() {
    const LOST_IN_A: &str = "SADD __twinspan:{reconcile}:unrecorded a";
    let (a, b) = (Redis::start(), Redis::start());
    a.ok("RPUSH list 1 2");
    b.ok("RPUSH list 1");
    b.ok(LOST_IN_A);
    let mut dcs = DualWrite::between(a, b, "");
    eventually_eq(|| dcs.b.ok("LLEN list"), 2);
    wait_until_settled(&dcs.proxy);

    // The same after a restart.
    dcs.proxy.stop();
    plant(&dcs.a, "RPUSH list 3");
    dcs.a.ok("SAVE");
    dcs.a.kill();
    dcs.a.restart();
    dcs.b.ok(LOST_IN_A);
    dcs.proxy.restart();
    eventually_eq(|| dcs.b.ok("LLEN list"), 3);
    assert_eq!(marker(&dcs.a)["lacks"], serde_json::json!([]));
}

#[test]
fn a_failover_that_loses_writes_in_both_directions_needs_no_operator() {
    let (master, b) = (Redis::start(), Redis::start());
    let replication = Relay::to(&master.addr());
    let replica = Redis::builder().start_replica_of(&replication.addr());
    let a = format!("nodes: [{:?}, {:?}]", master.addr(), replica.addr());
    let settings = "dual_write: { capture: replication }";
    let [in_a, in_b] = ["a", "b"].map(|dc| Proxy::start(&config(dc, &[&a, &b.yaml()], settings)));
    let push = |item: &str| {
        in_a.ok(["RPUSH", "of-a", item]);
        in_b.ok(["RPUSH", "of-b", item]);
        assert_converges(&master, &b);
    };
    push("1");
    eventually_eq(|| master.ok("KEYS __twinspan:dataset:*").items().len(), 1);
    replica.catch_up_with(&master);
    replication.cut();
    push("2");
    master.kill();
    replica.ok("REPLICAOF NO ONE");

    assert_converges(&replica, &b);
    assert_eq!(b.ok("LRANGE of-a 0 -1"), ["1"], "Redis lost the other");
    assert_eq!(b.ok("LRANGE of-b 0 -1"), ["1", "2"]);
}

#[test]
fn where_both_dcs_have_lost_writes_the_next_write_decides() {
    let dcs = one_active("dual_write: { reconcile: { clock_skew: 0s } }");
    plant(&dcs.a, "RPUSH list in-a");
    plant(&dcs.b, "RPUSH list in-b");
    dcs.b.ok("SADD __twinspan:{reconcile}:unrecorded a b");
    wait_for_problem(&dcs.proxy, "1 key differs");

    dcs.proxy.ok("RPUSH list later");
    dcs.assert_converges();
    assert_eq!(dcs.b.ok("LRANGE list 0 -1"), ["in-a", "later"]);
    let conflict = conflict_on(&dcs.proxy, "list");
    assert_eq!(conflict["winner"], "a");
    assert!(
        conflict["losers"].to_string().contains("in-b"),
        "{conflict}"
    );
}

#[test]
fn a_flush_through_the_proxy_is_no_loss() {
    let dcs = one_active("");
    let markers = || [&dcs.a, &dcs.b].map(marker);
    let before = markers();
    dcs.proxy
        .client()
        .pipeline(["SET x 1", "FLUSHALL", "SET y 1"]);
    dcs.assert_converges();
    assert_eq!(markers(), before);
}

#[test]
fn writes_dropped_by_a_full_journal_are_made_up_for() {
    let dcs = one_active("dual_write: { journal: { max_size: 1MiB, on_full: resync } }");
    dcs.proxy.ok("MSET changed old deleted old");
    dcs.assert_converges();
    dcs.cut();
    let mut client = dcs.proxy.client();
    client.pipeline(["SET changed new", "DEL deleted", "INCR counter"]);
    let value = "v".repeat(4096);
    for n in 0..800 {
        client.ok(["SET", &format!("k{n}"), &value]);
        client.ok("INCR counter");
    }
    dcs.heal();

    // A scan copies what it finds, but deletes nothing on its own.
    let problem = wait_for_problem(&dcs.proxy, "1 key differs");
    eventually_eq(|| dcs.a.snapshot().differences(&dcs.b.snapshot()).len(), 1);
    assert_eq!(
        dcs.b.ok("MGET changed counter deleted"),
        ["new", "801", "old"]
    );
    follow_advice(&dcs.proxy, &problem);
    dcs.assert_converges();
    assert_eq!(dcs.a.ok("EXISTS deleted"), 0);
}

#[test]
fn a_lost_journal_shows_in_the_status_and_one_command_makes_up_for_it() {
    let mut dcs = one_active(IMPATIENT);
    dcs.cut();
    dcs.proxy.ok("INCRBY counter 5");
    dcs.proxy.kill();
    fs::remove_dir_all(dcs.proxy.dir().join("journal")).unwrap();
    dcs.heal();
    dcs.proxy.restart();
    dcs.proxy.ok("INCR counter");

    let problem = wait_for_problem(&dcs.proxy, "has been silent");
    dcs.proxy
        .cli("sync --from a --to b")
        .assert_code(2)
        .assert_says("twinspan retire");
    follow_advice(&dcs.proxy, &problem);
    dcs.assert_converges();
    assert_eq!(dcs.a.ok("GET counter"), "6");
    eventually("the line goes away", || problems(&dcs.proxy).is_empty());
}

#[test]
fn a_damaged_journal_ends_in_equal_data() {
    let mut dcs = one_active("");
    dcs.cut();
    let mut client = dcs.proxy.client();
    for n in 0..300 {
        client.ok(format!("SET k{n} value-{n}-end"));
    }
    wait_until_journalled(&dcs.proxy);
    dcs.proxy.kill();
    let mut damaged = 0;
    for file in fs::read_dir(dcs.proxy.dir().join("journal")).unwrap() {
        let path = file.unwrap().path();
        let mut bytes = fs::read(&path).unwrap();
        if let Some(at) = bytes
            .windows(13)
            .position(|bytes| bytes == b"value-150-end")
        {
            bytes[at] ^= 1;
            fs::write(path, bytes).unwrap();
            damaged += 1;
        }
    }
    assert_eq!(damaged, 1);
    dcs.heal();
    dcs.proxy.restart();
    dcs.assert_converges();
    assert_eq!(dcs.b.ok("GET k150"), "value-150-end");
}

#[test]
fn a_retired_proxy_that_comes_back_does_not_double_its_backlog() {
    let (mut dcs, in_b) = both_active(IMPATIENT);
    let id = dcs.proxy.status()["replication"]["source"]
        .as_str()
        .unwrap()
        .to_owned();
    in_b.cli("retire 12345").assert_code(2).assert_says(&id);
    dcs.cut();
    dcs.proxy.ok("INCRBY counter 5");
    dcs.proxy.kill();
    dcs.heal();
    wait_for_problem(&in_b, &format!("twinspan retire {id}"));
    in_b.cli(["retire", &id, "--force"]).assert_code(0);
    assert_eq!(
        dcs.b
            .ok(format!("KEYS __twinspan:checkpoint:{id}*"))
            .items()
            .len(),
        0
    );
    eventually_eq(|| dcs.b.ok("GET counter"), "5");

    dcs.proxy.restart();
    wait_for_sources(&in_b, 2);
    dcs.proxy.wait_for_status("the link is up", |status| {
        status["replication"]["links"][0]["up"] == true
    });
    dcs.proxy.ok("INCR counter");
    eventually("the next increment arrives", || {
        number(&dcs.b, "counter") != 5
    });
    assert_eq!(dcs.b.ok("GET counter"), "6");
}

#[test]
fn a_proxy_is_in_the_registry_before_its_first_write_runs() {
    let (a, b) = (Redis::start(), Redis::start());
    let mut proxy = without_proxy(&a.yaml(), &b.yaml(), WITH_REPLIES);
    // Twice, since a proxy that has retired itself must announce its return.
    for _ in 0..2 {
        proxy.launch();
        eventually("a write runs", || proxy.run("SET k v") == "OK");
        let entries = [&a, &b].map(|server| server.ok("HVALS __twinspan:{reconcile}:sources"));
        let mut entries = entries.iter().flat_map(Value::texts);
        assert!(entries.any(|entry| entry.contains(r#""left":false"#)));
        proxy.stop();
    }
}

#[test]
fn a_proxy_that_stops_with_nothing_to_deliver_retires_itself() {
    let (dcs, mut in_b) =
        both_active("dual_write: { reconcile: { silent_after: 1h } }\ntimeouts: { shutdown: 1s }");
    let id = in_b.status()["replication"]["source"]
        .as_str()
        .unwrap()
        .to_owned();
    dcs.proxy
        .cli(["retire", &id])
        .assert_code(2)
        .assert_says("stop it first");
    let has_left = || {
        dcs.b
            .ok(["HGET", "__twinspan:{reconcile}:sources", &id])
            .text()
            .contains(r#""left":true"#)
    };

    dcs.to_a.cut();
    in_b.ok("INCR counter");
    in_b.stop();
    assert!(!has_left());

    dcs.heal();
    in_b.restart();
    eventually_eq(|| dcs.a.ok("GET counter"), "1");
    in_b.change_config("timeouts: { shutdown: 30s }");
    in_b.cli("reload").assert_code(0);
    assert!(in_b.stop().success());
    assert!(has_left());
    wait_for_sources(&dcs.proxy, 1);
    dcs.proxy.cli("sync --from a --to b").assert_code(0);
}

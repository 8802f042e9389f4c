//! `capture: replication` on one master.

use std::thread;

use super::*;

fn holder(proxies: &[&Proxy]) -> usize {
    wait_for(|| {
        proxies
            .iter()
            .position(|proxy| is_capturing(proxy))
            .ok_or("no proxy captures".into())
    })
}

#[test]
fn direct_writes_and_script_effects_are_exact() {
    let setup = DualWrite::with(BY_STREAM);
    let mut direct = setup.a.client();
    direct.pipeline([
        "SELECT 5",
        "SET k v EX 9000",
        "SET gone 1",
        "DEL gone",
        "SET lock 1 EX 9000",
        "DEL lock",
    ]);
    direct.pipeline((0..300).map(|_| "XADD s MAXLEN ~ 10 LIMIT 500 * a 1"));
    direct.ok([
        "EVAL",
        "redis.call('SET', 'clock', redis.call('TIME')[2]) redis.call('XADD', 'log', '*', 'a', 1)",
        "0",
    ]);
    assert_replayed_exactly(&setup);
}

#[test]
fn one_increment_ends_as_one_in_three_dcs() {
    let servers = [Redis::start(), Redis::start(), Redis::start()];
    let [a, b, c] = servers.each_ref().map(Redis::yaml);
    let proxies = ["a", "b", "c"].map(|dc| {
        let overrides = format!("{{ local_dc: {dc}, datacenters: {{ c: {{ {c} }} }} }}");
        proxy_between(&a, &b, &merge_yaml(BY_STREAM, &overrides))
    });
    proxies[0].ok("INCRBY n 1");
    // An echo would be ahead of these in each stream.
    for _ in 0..2 {
        for proxy in &proxies {
            let mark = proxy.ok("INCR mark").int().to_string();
            servers
                .iter()
                .for_each(|server| eventually_eq(|| server.ok("GET mark"), mark.as_str()));
        }
    }
    servers
        .iter()
        .for_each(|server| assert_eq!(server.ok("MGET n mark"), ["1", "6"]));
}

#[test]
fn another_proxy_takes_over_and_the_former_holder_doubles_nothing() {
    let servers = Redis::builder().config("repl-backlog-size 16mb");
    let setup = DualWrite::on(&servers, "dual_write: { capture: replication, lease: 1s }");
    let second = setup.start_proxy("a");
    let proxies = [&setup.proxy, &second];
    let mut writer = setup.a.client();
    let mut items = 0..;
    let mut push = || {
        _ = writer.pipeline(
            items
                .by_ref()
                .take(200)
                .map(|item| format!("RPUSH list {item}")),
        )
    };

    // The holder falls asleep with writes in its journal, and wakes after its successor shipped them.
    let first = holder(&proxies);
    push();
    eventually_eq(|| setup.b.ok("LLEN list"), 200);
    setup.to_b.cut();
    push();
    proxies[first].signal(Signal::STOP);
    push();
    setup.to_b.heal();
    eventually_eq(|| setup.b.ok("LLEN list"), 600);
    push();
    proxies[first].signal(Signal::CONT);
    eventually("one holder", || capturing_proxies(&setup.a) == 1);

    let killed = holder(&proxies);
    assert_eq!(count(proxies[killed], "gaps"), 0);
    push();
    proxies[killed].kill();
    push();
    await_delivery(proxies[1 - killed], &setup.b);
    assert_eq!(
        setup.b.ok("LRANGE list 0 -1"),
        setup.a.ok("LRANGE list 0 -1")
    );
    assert_eq!(setup.b.calls("rpush"), 1200);
    assert_eq!(count(proxies[1 - killed], "gaps"), 0);
}

#[test]
fn a_restarted_masters_new_stream_does_not_overtake_the_end_of_its_old_one() {
    let (a, b) = (Redis::start(), Redis::start());
    let link = Relay::to(&b.addr());
    let former = proxy_between(&a.yaml(), &link.yaml(), BY_STREAM);
    let other = proxy_between(&a.yaml(), &b.yaml(), BY_STREAM);
    link.cut();
    a.ok("RPUSH list 1");
    former.wait_for_status("the push is in the journal", |status| {
        status["replication"]["links"][0]["backlog_records"] == 1
    });

    // As a restart does, this leaves no trace of the old stream. The other proxy sees it first.
    former.signal(Signal::STOP);
    let changed = std::time::Instant::now();
    a.ok("DEBUG CHANGE-REPL-ID");
    a.ok("CLIENT KILL TYPE replica");
    other.wait_for_status("it has seen the new stream", |status| {
        status["ready"] == false || count(&other, "gaps") > 0
    });
    former.signal(Signal::CONT);
    eventually("one of them takes it", || {
        count(&former, "gaps") + count(&other, "gaps") > 0
    });
    if count(&other, "gaps") > 0 {
        // Only a machine that has stalled the former holder for this long gets here.
        return assert!(changed.elapsed().as_secs() >= 2, "it did not wait");
    }
    a.ok("RPUSH list 2");
    link.heal();
    eventually_eq(|| b.ok("LLEN list"), 2);
    assert_eq!(b.ok("LRANGE list 0 -1"), ["1", "2"]);
}

#[test]
fn a_proxy_shows_how_far_behind_the_holder_is() {
    let setup = DualWrite::with("dual_write: { capture: replication, lease: 10m }");
    let second = setup.start_proxy("a");
    let behind =
        || second.status()["replication"]["capture"]["streams"][0]["behind_bytes"].as_u64();
    // Each claim that the holder stores moves the stream on, which is no reason to be behind.
    for _ in 0..5 {
        let claim = || setup.a.ok("HVALS __twinspan:capture:1");
        let before = claim();
        eventually("the holder stores its progress", || claim() != before);
        eventually_eq(behind, Some(0));
    }
    setup.proxy.signal(Signal::STOP);
    setup.a.ok(["SET", "k", &"x".repeat(10_000)]);
    eventually("the write shows", || behind() > Some(10_000));
}

#[test]
fn a_write_that_is_captured_late_does_not_pass_for_the_latest() {
    let mut setup =
        DualWrite::with("dual_write: { capture: replication, reconcile: { clock_skew: 1ms } }");
    let in_b = setup.start_proxy("b");
    setup.proxy.ok("SET k first");
    setup.assert_converges();
    setup.proxy.kill();
    setup.a.ok("SET k earlier");
    in_b.ok("SET k later");
    eventually_eq(|| setup.a.ok("GET k"), "later");
    setup.proxy.launch();
    await_delivery(&setup.proxy, &setup.b);
    setup.assert_converges();
    assert_eq!(setup.a.ok("GET k"), "later");
}

#[test]
fn a_restart_resumes_in_the_right_database() {
    let mut setup = DualWrite::with(BY_STREAM);
    let mut direct = setup.a.client();
    direct.pipeline(["SELECT 3", "INCR n"]);
    setup.assert_converges();
    setup.proxy.kill();
    direct.ok("INCR n");
    setup.proxy.restart();
    assert_replayed_exactly(&setup);
    assert_eq!(count(&setup.proxy, "gaps"), 0);
}

#[test]
fn writes_wait_until_a_restarted_master_is_captured_again() {
    let mut setup = DualWrite::with(BY_STREAM);
    setup.a.restart();
    let mut client = setup.proxy.client();
    eventually("writes", || !client.run("RPUSH list first").is_error());
    assert_eq!(capturing_proxies(&setup.a), 1);
    eventually_eq(|| setup.b.calls("rpush"), 1);
}

#[test]
fn a_backlog_that_no_longer_reaches_is_reported_and_made_good() {
    let mut setup = DualWrite::on(
        &Redis::builder().config("repl-backlog-size 16kb"),
        BY_STREAM,
    );
    await_delivery(&setup.proxy, &setup.b);
    setup.proxy.kill();
    let value = "x".repeat(10_000);
    let mut direct = setup.a.client();
    (0..100).for_each(|key| _ = direct.ok(["SET", &format!("k{key}"), &value]));
    setup.proxy.restart();
    eventually_eq(|| count(&setup.proxy, "gaps"), 1);
    assert!(
        setup.proxy.status()["problems"]
            .to_string()
            .contains("repl-backlog-size")
    );
    setup.assert_converges();
}

#[test]
fn an_expiry_does_not_delete_a_copy_that_was_renewed_elsewhere() {
    let setup = DualWrite::with(BY_STREAM);
    let in_b = setup.start_proxy("b");
    let mut client = setup.proxy.client();
    client.pipeline(["SET renewed v PX 3000", "SET persisted v PX 3000"]);
    await_delivery(&setup.proxy, &setup.b);
    setup.cut();
    let renewals = client.pipeline(["EXPIRE renewed 3600", "PERSIST persisted"]);
    assert!(renewals.iter().all(|reply| *reply == 1), "{renewals:?}");
    eventually_eq(|| setup.b.ok("EXISTS renewed persisted"), 0);

    setup.heal();
    in_b.ok("SET after-expiry 1");
    eventually_eq(|| setup.a.ok("GET after-expiry"), "1");
    assert_eq!(setup.a.ok("EXISTS renewed persisted"), 2);
    eventually_eq(|| setup.b.ok("EXISTS renewed persisted"), 2);
}

#[test]
fn a_deletion_that_may_be_an_expiry_is_left_to_the_reconciler() {
    let mut setup = DualWrite::with(BY_STREAM);
    let in_b = setup.start_proxy("b");
    setup.proxy.client().pipeline([
        "SET renewed v EX 9000",
        "SET deleted v EX 9000",
        "PEXPIRE renewed 6000",
    ]);
    await_delivery(&setup.proxy, &setup.b);
    // The next holder has seen neither deadline.
    setup.proxy.stop();
    setup.proxy.restart();
    setup.cut();
    assert_eq!(in_b.ok("EXPIRE renewed 9000"), 1);
    setup.a.ok("DEL deleted");
    eventually_eq(|| setup.a.ok("EXISTS renewed"), 0);

    setup.heal();
    setup.assert_converges();
    assert_eq!(
        ["renewed", "deleted"].map(|key| setup.b.ok(["EXISTS", key]).int()),
        [1, 0]
    );
}

#[test]
fn an_eviction_stays_in_its_dc() {
    let setup = DualWrite::with(BY_STREAM);
    let value = "x".repeat(100_000);
    let mut client = setup.proxy.client();
    (0..50).for_each(|key| _ = client.ok(["SET", &format!("k{key}"), &value, "EX", "9000"]));
    await_delivery(&setup.proxy, &setup.b);
    let limit = setup.a.info("used_memory").parse::<u64>().unwrap() - 2_000_000;
    setup.a.ok(format!(
        "CONFIG SET maxmemory-policy volatile-random maxmemory {limit}"
    ));
    eventually("evictions", || setup.a.info("evicted_keys") != "0");
    setup.a.ok("CONFIG SET maxmemory 0");
    await_delivery(&setup.proxy, &setup.b);
    assert_eq!(setup.b.ok("KEYS k*").items().len(), 50);
    assert!(
        setup.proxy.status()["problems"]
            .to_string()
            .contains("evicting")
    );
}

#[test]
fn deletions_among_evictions_are_replicated() {
    let setup = DualWrite::with(BY_STREAM);
    let limit = setup.a.info("used_memory").parse::<u64>().unwrap() + 4_000_000;
    setup.a.ok(format!(
        "CONFIG SET maxmemory-policy volatile-random maxmemory {limit}"
    ));
    let (mut client, value) = (setup.proxy.client(), "x".repeat(100_000));
    for round in 0..100 {
        let (filler, token) = (
            format!("SET k{round} {value} EX 9000"),
            format!("token{round}"),
        );
        client.pipeline([format!("SET {token} 1"), filler, format!("GETDEL {token}")]);
    }
    assert_ne!(setup.a.info("evicted_keys"), "0");
    setup.a.ok("CONFIG SET maxmemory 0");
    await_delivery(&setup.proxy, &setup.b);
    assert_eq!(setup.b.ok("KEYS token*").texts(), [""; 0]);
}

#[test]
fn it_reads_on_while_the_remote_is_down_and_never_counts_for_wait() {
    let setup = DualWrite::with(BY_STREAM);
    setup.to_b.cut();
    let mut direct = setup.a.client();
    let value = "x".repeat(100_000);
    (0..50).for_each(|_| _ = direct.ok(["SET", "k", &value]));
    assert_eq!(capturing_proxies(&setup.a), 1);
    assert_eq!(direct.ok("WAIT 1 1200"), 0);
    setup
        .proxy
        .wait_for_status("the stream to be read", |status| {
            status["replication"]["journal"]["size_bytes"]
                .as_u64()
                .unwrap()
                > 5_000_000
        });
    assert_eq!(setup.a.info("sync_partial_ok"), "1");
}

#[test]
fn a_refused_psync_says_what_to_use_instead() {
    let (a, b) = (
        Redis::builder().config("rename-command PSYNC \"\"").start(),
        Redis::start(),
    );
    a.ok("SET k v");
    let yaml = format!(
        "{{ mode: dual-write, local_dc: a, datacenters: {{ a: {{ {} }}, b: {{ {} }} }}, {BY_STREAM} }}",
        a.yaml(),
        b.yaml()
    );
    let mut proxy = Proxy::new(&merge_yaml(&yaml, ""));
    proxy.launch();
    wait_for(|| {
        let reply = proxy.run("SET k changed");
        reply
            .error()
            .contains("capture: proxy")
            .then_some(())
            .ok_or(format!("{reply:?}"))
    });
    assert_eq!(proxy.ok("GET k"), "v");
    assert!(
        proxy.status()["problems"]
            .to_string()
            .contains("capture: proxy")
    );
    proxy.cli("check --connect").assert_says("capture: proxy");
}

#[test]
fn check_advises_on_the_backlog() {
    let setup = DualWrite::with(BY_STREAM);
    setup
        .proxy
        .cli("check --connect")
        .assert_code(0)
        .assert_says("repl-backlog-size");
}

#[test]
fn a_standby_proxy_reads_its_writes_whoever_captures_them() {
    let setup = DualWrite::with(&merge_yaml(BY_STREAM, "primary_dc: a"));
    let standby = setup.start_proxy("b");
    assert!(is_capturing(&setup.proxy));
    let mut client = standby.client();
    setup.to_b.hold(Direction::Requests);
    for round in 1..50 {
        client.ok("INCR n");
        assert_eq!(client.ok("GET n"), round.to_string().as_str());
    }
    setup.to_b.heal();
    eventually("a read in the standby DC", || {
        let before = setup.b.calls("strlen");
        assert_eq!(client.ok("STRLEN n"), 2);
        setup.b.calls("strlen") > before
    });
}

#[test]
#[ignore = "needs tests/clients/install"]
fn bullmq_through_three_proxies_survives_the_loss_of_the_capturing_one() {
    let setup = DualWrite::on(
        &Redis::builder().config("repl-backlog-size 64mb"),
        BY_STREAM,
    );
    let others = [setup.start_proxy("a"), setup.start_proxy("a")];
    assert!(is_capturing(&setup.proxy));
    let ports = format!(
        "{},{},{} plain 300",
        others[0].port(),
        others[1].port(),
        setup.proxy.port()
    );
    thread::scope(|scope| {
        scope.spawn(|| Library::BullMq.run(&ports));
        eventually("jobs under way", || setup.a.calls("rpoplpush") > 30);
        setup.proxy.kill();
    });
    await_delivery(&others[0], &setup.b);
    setup.assert_converges();
    for proxy in &others {
        assert_eq!(count(proxy, "gaps"), 0);
        assert_eq!(repairs(proxy), 0);
    }
}

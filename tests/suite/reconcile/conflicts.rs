//! Writes to one key in several DCs at once.

use super::*;

/// With the link held, `a` runs its commands and then `b` its own.
fn partition(dcs: &DualWrite, in_b: &Proxy, by_a: &[&str], by_b: &[&str]) {
    dcs.to_a.hold_both();
    dcs.to_b.hold_both();
    for (proxy, commands) in [(&dcs.proxy, by_a), (in_b, by_b)] {
        for command in commands {
            proxy.ok(command);
        }
        wait_until_journalled(proxy);
    }
    dcs.heal();
}

fn both_have(dcs: &DualWrite, read: &str, expected: &[&str]) {
    for server in [&dcs.a, &dcs.b] {
        let texts = |value: Value| match value {
            Value::Array(_) => value.texts(),
            value if value.is_nil() || value.is_error() => Vec::new(),
            value => vec![value.text()],
        };
        eventually_eq(|| texts(server.run(read)), expected);
    }
}

#[test]
fn the_later_write_wins_and_the_earlier_is_logged() {
    let (dcs, in_b) = both_active("");
    partition(&dcs, &in_b, &["SET x from-a"], &["SET x from-b"]);
    let conflict = conflict_on(&dcs.proxy, "x");
    both_have(&dcs, "GET x", &["from-b"]);

    assert_eq!(conflict["winner"], "b");
    assert_eq!(conflict["losers"][0]["commands"][0], r#"SET "x" "from-a""#);
    let [by_a, by_b] = [0, 1].map(|at| &conflict["writes"][at]);
    assert_eq!([&by_a["dc"], &by_b["dc"]], ["a", "b"]);
    assert!(by_a["time"].as_str() < by_b["time"].as_str());
    wait_until_settled(&dcs.proxy);
    for proxy in [&dcs.proxy, &in_b] {
        eventually_eq(|| total(proxy, "conflicts"), 1);
        proxy.cli("conflicts").assert_code(0).assert_says("from-a");
        let shown = &status(proxy)["recent_conflicts"][0];
        assert_eq!([&shown["key"], &shown["kept"]], ["x", "b"]);
        assert_eq!(proxy.metric("twinspan_conflicts_total", &[]), 1.0);
    }
}

#[test]
fn deletions_conflict_like_other_writes() {
    let (dcs, in_b) = both_active("");
    dcs.proxy.ok("MSET revived old removed old");
    dcs.assert_converges();
    partition(
        &dcs,
        &in_b,
        &["DEL revived", "SET removed from-a"],
        &["SET revived from-b", "DEL removed"],
    );
    assert_eq!(conflict_on(&in_b, "revived")["losers"][0]["exists"], false);
    assert_eq!(
        conflict_on(&in_b, "removed")["losers"][0]["commands"][0],
        r#"SET "removed" "from-a""#
    );
    both_have(&dcs, "GET revived", &["from-b"]);
    both_have(&dcs, "GET removed", &[]);
}

#[test]
fn the_later_write_wins_whatever_the_types() {
    let (dcs, in_b) = both_active("");
    let by_a = ["SET one from-a", "RPUSH two from-a", "SADD three from-a"];
    let by_b = [
        "RPUSH one from b",
        "RPUSH one too",
        "SET two from-b",
        "HSET three from b",
    ];
    partition(&dcs, &in_b, &by_a, &by_b);
    for key in ["one", "two", "three"] {
        let conflict = conflict_on(&dcs.proxy, key);
        assert_eq!(conflict["winner"], "b", "{conflict}");
        dcs.proxy
            .cli(["conflicts", conflict["id"].as_str().unwrap()])
            .assert_code(0)
            .assert_says("from-a");
    }
    both_have(&dcs, "LRANGE one 0 -1", &["from", "b", "too"]);
    both_have(&dcs, "GET two", &["from-b"]);
    both_have(&dcs, "HGETALL three", &["from", "b"]);
}

#[test]
fn increments_and_additions_on_both_sides_add_up_with_no_repair() {
    let (dcs, in_b) = both_active("");
    let by_a = [
        "INCRBY counter 5",
        "SADD set x y",
        "PFADD visitors u v",
        "HINCRBY hash n 1",
    ];
    let by_b = [
        "INCRBY counter 7",
        "SADD set y z",
        "PFADD visitors v w",
        "HINCRBY hash n 2",
    ];
    partition(&dcs, &in_b, &by_a, &by_b);
    both_have(&dcs, "GET counter", &["12"]);
    both_have(&dcs, "SORT_RO set ALPHA", &["x", "y", "z"]);
    both_have(&dcs, "HGET hash n", &["3"]);
    eventually_eq(|| dcs.a.ok("PFCOUNT visitors"), 3);
    eventually("all four were compared", || {
        total(&dcs.proxy, "checked") >= 4
    });
    wait_until_settled(&dcs.proxy);
    assert_eq!(
        [
            total(&dcs.proxy, "repaired"),
            total(&dcs.proxy, "conflicts")
        ],
        [0, 0]
    );
}

#[test]
fn a_preferred_dc_wins_with_the_earlier_write() {
    let (dcs, in_b) = both_active("dual_write: { conflicts: 'prefer:a' }");
    partition(&dcs, &in_b, &["SET x from-a"], &["SET x from-b"]);
    assert_eq!(
        conflict_on(&dcs.proxy, "x")["losers"][0]["commands"][0],
        r#"SET "x" "from-b""#
    );
    both_have(&dcs, "GET x", &["from-a"]);
}

#[test]
fn report_changes_nothing_and_names_the_command_that_would() {
    let (dcs, in_b) = both_active("dual_write: { conflicts: report }");
    partition(&dcs, &in_b, &["SET x from-a"], &["SET x from-b"]);
    let problem = wait_for_problem(&in_b, "1 key differs");
    let conflict = conflict_on(&dcs.proxy, "x");
    assert!(conflict["winner"].is_null());
    assert_eq!(conflict["losers"].as_array().unwrap().len(), 2);
    assert_eq!([dcs.a.ok("GET x"), dcs.b.ok("GET x")], ["from-b", "from-a"]);

    follow_advice(&dcs.proxy, &problem.replace("<DC> --to <DC>", "a --to b"));
    dcs.assert_converges();
    eventually("the line goes away", || problems(&in_b).is_empty());
    assert_eq!(total(&in_b, "conflicts"), 1);
}

#[test]
fn a_large_losing_value_can_be_brought_back() {
    let (dcs, in_b) = both_active("dual_write: { reconcile: { memory: 1MiB } }");
    let items: Vec<String> = (0..3000)
        .map(|n| format!("'a \"{n}\" \\ \u{ff}\n................'"))
        .collect();
    dcs.proxy.ok("SET big old");
    dcs.assert_converges();
    let push = format!("RPUSH big {}", items.join(" "));
    partition(
        &dcs,
        &in_b,
        &["DEL big", &push, "EXPIRE big 3600"],
        &["SET big small"],
    );
    let conflict = conflict_on(&dcs.proxy, "big");
    both_have(&dcs, "GET big", &["small"]);

    let outputs =
        [&dcs.proxy, &in_b].map(|proxy| proxy.cli(["conflicts", conflict["id"].as_str().unwrap()]));
    let commands = outputs
        .iter()
        .find(|output| output.stdout.contains("RPUSH"))
        .unwrap();
    let (restored, expected) = (Redis::start(), Redis::start());
    let script = in_b.dir().join("restore.txt");
    std::fs::write(&script, &commands.stdout).unwrap();
    let mut cli = std::process::Command::new("redis-cli");
    cli.args(["-p", &restored.port().to_string()])
        .stdin(std::fs::File::open(script).unwrap());
    assert!(cli.output().unwrap().status.success());
    expected.ok(&push);
    assert_eq!(
        restored.ok("LRANGE big 0 -1"),
        expected.ok("LRANGE big 0 -1")
    );
    assert!(restored.ok("TTL big").int() > 0);
}

#[test]
fn the_latest_of_three_dcs_wins_though_every_copy_of_it_was_overwritten() {
    let servers = [(); 3].map(|()| Redis::start());
    let relays = servers.each_ref().map(|server| Relay::to(&server.addr()));
    let proxies = [0, 1, 2].map(|local| {
        let dcs = [0, 1, 2].map(|dc| {
            if dc == local {
                servers[dc].yaml()
            } else {
                via(&relays[dc])
            }
        });
        Proxy::start(&config(
            ["a", "b", "c"][local],
            &dcs.each_ref().map(String::as_str),
            "",
        ))
    });
    proxies.iter().for_each(|proxy| wait_for_sources(proxy, 3));
    relays.iter().for_each(Relay::cut);
    for (proxy, dc) in proxies.iter().zip(["a", "b", "c"]) {
        proxy.ok(format!("SET x from-{dc}"));
        proxy.ok("INCR counter");
        wait_until_journalled(proxy);
    }
    proxies[2].ok("SET pair from-c");
    wait_until_journalled(&proxies[2]);
    proxies[0].ok("SET pair from-a");
    wait_until_journalled(&proxies[0]);

    // The proxy in c is the first to deliver, so the others' values land on top of its own.
    proxies[..2]
        .iter()
        .for_each(|proxy| proxy.signal(Signal::STOP));
    thread::sleep(Duration::from_millis(250));
    relays.iter().for_each(Relay::heal);
    servers
        .iter()
        .for_each(|server| eventually_eq(|| server.ok("GET x"), "from-c"));
    proxies[..2]
        .iter()
        .for_each(|proxy| proxy.signal(Signal::CONT));

    assert_eq!(conflict_on(&proxies[1], "x")["winner"], "c");
    for server in &servers {
        eventually_eq(
            || server.ok("MGET x pair counter"),
            ["from-c", "from-a", "3"],
        );
    }
}

#[test]
fn the_latest_write_wins_though_it_arrived_at_once_and_two_backlogs_buried_it() {
    let (dcs, in_b) = both_active("");
    let to_b = Relay::to(&dcs.b.addr());
    let late = Proxy::start(&config("a", &[&dcs.a.yaml(), &via(&to_b)], ""));
    wait_for_sources(&in_b, 3);
    to_b.cut();
    dcs.to_a.cut();
    late.ok("SET x first");
    in_b.ok("SET x second");
    wait_until_journalled(&in_b);
    // Long enough for the others to notice that two proxies are behind.
    thread::sleep(Duration::from_millis(1500));
    dcs.proxy.ok("SET x third");
    eventually_eq(|| dcs.b.ok("GET x"), "third");
    to_b.heal();
    dcs.heal();
    assert_eq!(conflict_on(&in_b, "x")["winner"], "a");
    both_have(&dcs, "GET x", &["third"]);
}

#[test]
fn random_writes_through_partitions_converge_and_keep_every_increment() {
    let (dcs, in_b) = both_active("");
    let second = dcs.start_proxy("a");
    wait_for_sources(&dcs.proxy, 3);
    let proxies = [&dcs.proxy, &in_b, &second];
    let mut generators =
        [1, 2, 3].map(|seed| Generator::new(seed).with_unpredictable().without("0.001"));
    let mut clients = proxies.map(Proxy::client);
    for round in 0..4 {
        if round % 2 == 0 {
            dcs.cut()
        } else {
            dcs.heal()
        }
        for _ in 0..100 {
            for (client, generator) in clients.iter_mut().zip(&mut generators) {
                client.pipeline(generator.step());
                client.ok("INCR tally");
            }
        }
    }
    wait_for(|| {
        let verified = dcs.proxy.cli("verify --json").json();
        (verified["equal"] == true && verified["busy"] == 0)
            .then_some(())
            .ok_or(verified.to_string())
    });
    // Repairs do not count a consumer that holds nothing as a difference.
    assert_replicates(&dcs.a, &dcs.b);
    assert_eq!(dcs.a.ok("GET tally"), "1200");
}

#[test]
fn a_log_of_the_first_format_can_be_read() {
    let (a, b) = (Redis::start(), Redis::start());
    let file = without_proxy(&a.yaml(), &b.yaml(), "");
    let journal = file.dir().join("journal");
    std::fs::create_dir(&journal).unwrap();
    let torn = [
        include_str!("../../fixtures/conflicts-v1.jsonl"),
        r#"{"version":1,"id"#,
    ]
    .concat();
    std::fs::write(journal.join("conflicts.jsonl"), torn).unwrap();
    file.cli("conflicts")
        .assert_code(0)
        .assert_says("from-a")
        .assert_says("1 lines of the log");
    let restore = file.cli("conflicts 00000000000b");
    let expected = [
        "SELECT 3",
        r#"DEL "big""#,
        r#"RPUSH "big" "1""#,
        r#"RPUSH "big" "2""#,
    ];
    assert_eq!(
        restore.assert_code(0).stdout.lines().collect::<Vec<_>>(),
        expected
    );
    file.cli("conflicts 0123")
        .assert_code(2)
        .assert_says("no conflict");
}

//! The remote gets what a command did, however much later.

use std::thread;

use super::*;

#[test]
fn random_sequences_replayed_late_leave_equal_data() {
    // Small stream nodes make a rough trim depend on the server.
    let servers = Redis::builder().config("hz 500");
    let a = servers.clone().config("stream-node-max-entries 2").start();
    let setup = DualWrite::between(a, servers.start(), "");
    await_delivery(&setup.proxy, &setup.b);
    // A stream leaves out some consumers that hold nothing, so Redis's own replica is the measure.
    let replica = (capture() == "replication").then(|| setup.a.start_replica());
    let seeds = std::env::var("TWINSPAN_TEST_SEEDS").map_or(4, |seeds| seeds.parse().unwrap());
    for seed in 0..seeds {
        let mut generator = Generator::new(seed)
            .with_unpredictable()
            .with_databases()
            // Blocking pops have their own test.
            .without("0.001");
        let mut clients = [setup.proxy.client(), setup.proxy.client().resp3()];
        setup.to_b.hold(Direction::Requests);
        for turn in 0..150 {
            let steps = (0..10).map(|_| generator.step());
            let is_exact = |step: &Vec<Args>| {
                step.len() == 1 || !step.iter().flatten().any(|arg| is_estimated(arg))
            };
            clients[turn % 2].pipeline(steps.filter(is_exact).flatten());
        }
        setup.to_b.heal();
        await_delivery(&setup.proxy, &setup.b);
        replica.iter().for_each(|it| it.catch_up_with(&setup.a));
        assert_replay_equals(&setup, replica.as_ref().unwrap_or(&setup.a));
    }
}

/// In a transaction that also moves keys, a rough trim and a lifetime are only estimated.
fn is_estimated(arg: &[u8]) -> bool {
    [
        &b"SELECT"[..],
        b"RENAME",
        b"RENAMENX",
        b"MOVE",
        b"COPY",
        b"~",
    ]
    .contains(&arg)
}

#[test]
fn transactions_that_move_keys_converge() {
    let a = Redis::builder().config("stream-node-max-entries 2").start();
    let setup = DualWrite::between(a, Redis::start(), "");
    let mut client = setup.proxy.client();
    client.pipeline((0..9).map(|_| "XADD s * a 1"));
    client.pipeline([
        "MULTI",
        "XADD s MAXLEN ~ 3 * a 1",
        "RENAME s moved",
        "SELECT 2",
        "SET k v",
        "EXEC",
    ]);
    client.pipeline([
        "MULTI",
        "SET t v EX 9000",
        "RENAME t u",
        "SET t w EX 5000",
        "EXEC",
    ]);
    setup.assert_converges();
}

#[test]
fn writes_that_did_nothing_leave_the_remote_alone() {
    let setup = DualWrite::start();
    let mut client = setup.proxy.client();
    client.pipeline(["SET taken 1", "RPUSH list a"]);
    await_delivery(&setup.proxy, &setup.b);
    let calls = || ["lpush", "pexpireat", "setnx", "rpush"].map(|name| setup.b.calls(name));
    let before = calls();

    client.pipeline([
        "SET taken 2 NX",
        "SET absent 2 XX",
        "SETNX taken 2",
        "LPUSH taken x",
        "EXPIRE absent 10",
    ]);
    client.pipeline([
        "MULTI",
        "INCR aborted",
        "NOSUCHCOMMAND",
        "EXEC",
        "MULTI",
        "INCR discarded",
        "DISCARD",
    ]);
    client.ok("WATCH list");
    setup.proxy.ok("RPUSH list b");
    assert!(client.pipeline(["MULTI", "INCR raced", "EXEC"])[2].is_nil());

    assert_replayed_exactly(&setup);
    assert_eq!(calls(), [before[0], before[1], before[2], before[3] + 1]);
}

#[test]
fn blocked_pops_and_group_reads_arrive_as_effects() {
    let setup = DualWrite::start();
    setup.proxy.ok("XGROUP CREATE stream g $ MKSTREAM");
    let waits = [
        ("BLPOP none list 0", "RPUSH list a b"),
        ("BLMOVE from to LEFT RIGHT 0", "RPUSH from a b"),
        ("BZPOPMAX scores 0", "ZADD scores 1 a 2 b"),
        ("BLMPOP 0 1 many RIGHT COUNT 2", "RPUSH many a b c"),
        (
            "XREADGROUP GROUP g c BLOCK 0 STREAMS stream >",
            "XADD stream * a 1",
        ),
    ];
    for (wait, wake) in waits {
        let mut waiter = setup.proxy.client();
        waiter.send(wait);
        assert!(waiter.is_silent_for(std::time::Duration::from_millis(20)));
        setup.proxy.ok(wake);
        assert!(!waiter.read().is_nil());
    }
    assert_replayed_exactly(&setup);
    assert_eq!(setup.b.ok("LRANGE list 0 -1"), ["b"]);
    assert_eq!(setup.b.ok("XPENDING stream g")[0], 1);
}

#[test]
fn a_claim_does_not_depend_on_how_long_the_remote_has_waited() {
    let setup = DualWrite::start();
    setup.to_b.hold(Direction::Requests);
    let mut client = setup.proxy.client();
    client.pipeline([
        "XADD s 1 a 1",
        "XADD s 2 a 1",
        "XGROUP CREATE s g 0",
        "XREADGROUP GROUP g first STREAMS s >",
    ]);
    eventually("an idle entry", || {
        !client.ok("XCLAIM s g second 200 1").items().is_empty()
    });
    client.ok("XAUTOCLAIM s g third 200 2");
    setup.to_b.heal();
    assert_replayed_exactly(&setup);
}

#[test]
fn connections_of_different_kinds_keep_one_order() {
    let setup = DualWrite::start();
    setup.a.ok("ACL SETUSER other on >secret ~* +@all");
    thread::scope(|scope| {
        for (name, greeting) in ["HELLO 2", "HELLO 3", "AUTH other secret", "WATCH nothing"]
            .into_iter()
            .enumerate()
        {
            let mut client = setup.proxy.client();
            scope.spawn(move || {
                for item in 0..300 {
                    let push = format!("RPUSH list {name}:{item}");
                    match greeting.starts_with("WATCH") {
                        true => client.pipeline([greeting, "MULTI", &push, "EXEC"]),
                        false if item == 0 => client.pipeline([greeting, &push]),
                        false => client.pipeline([&push]),
                    };
                }
            });
        }
    });
    assert_eq!(setup.a.ok("LLEN list"), 1200);
    assert_replayed_exactly(&setup);
}

#[test]
fn flushes_and_swaps_replicate_and_break_neither_direction() {
    let setup = DualWrite::start();
    let in_b = setup.start_proxy("b");
    for (round, wipe) in ["FLUSHALL", "FLUSHDB ASYNC", "SWAPDB 0 1"]
        .into_iter()
        .enumerate()
    {
        setup.proxy.ok("SET doomed 1");
        in_b.ok("SET doomed-too 1");
        eventually_eq(|| setup.a.ok("EXISTS doomed doomed-too"), 2);
        assert_eq!(setup.proxy.ok(wipe), "OK");
        eventually_eq(|| setup.b.ok("EXISTS doomed doomed-too"), 0);

        let counter = format!("counter{round}");
        setup.proxy.ok(["INCR", &counter]);
        in_b.ok(["INCR", &counter]);
        eventually_eq(|| setup.a.ok(["GET", &counter]), "2");
        setup.assert_converges();
    }
}

#[test]
fn messages_cross_only_when_asked_for() {
    let mut setup = DualWrite::start();
    let mut listener = setup.b.client();
    listener.ok("SUBSCRIBE news");
    setup.proxy.ok("PUBLISH news private");
    await_delivery(&setup.proxy, &setup.b);

    setup.proxy.change_config("dual_write: { publish: true }");
    setup.proxy.signal(Signal::HUP);
    eventually("a message in the other DC", || {
        setup.proxy.ok("PUBLISH news shared");
        !listener.is_silent_for(std::time::Duration::from_millis(100))
    });
    assert_eq!(listener.read(), ["message", "news", "shared"]);
}

//! Commands that wait.

use std::time::{Duration, Instant};

use super::Mode;
use super::site::MOMENT;
use crate::support::*;

like_redis!(
    every_blocking_command_wakes,
    a_timeout_gives_the_null_of_redis,
    a_block_outlasts_the_request_timeout_and_delays_nobody,
    a_pipeline_resumes_after_its_block,
    a_blocked_client_that_leaves_consumes_nothing,
    a_write_that_bypasses_the_proxy_wakes_a_client,
    each_item_goes_to_one_consumer,
    a_block_is_in_the_clients_database,
);
in_both_modes!(wait_covers_the_clients_own_writes);

fn every_blocking_command_wakes(mode: Mode) {
    let site = mode.start();
    site.ok("XGROUP CREATE jobs group $ MKSTREAM");
    for (blocking, waking) in [
        ("BLPOP none list 0", "RPUSH list item"),
        (
            "BRPOP list 100.5",
            "EVAL 'redis.call(\"RPUSH\", KEYS[1], \"item\")' 1 list",
        ),
        ("BLMOVE list moved LEFT RIGHT 0", "RPUSH list item"),
        ("BRPOPLPUSH list moved 0", "LMOVE moved list LEFT LEFT"),
        ("BLMPOP 0 1 list LEFT COUNT 5", "RENAME moved list"),
        ("BZPOPMIN zset 0", "ZADD zset 1 item"),
        ("BZPOPMAX zset 0", "ZADD zset 1 item"),
        ("BZMPOP 0 1 zset MIN", "ZADD zset 1 item 2 left"),
        ("XREAD BLOCK 0 STREAMS log 0", "XADD log * f item"),
        (
            "XREADGROUP GROUP group me BLOCK 0 STREAMS jobs >",
            "XADD jobs * f item",
        ),
    ] {
        let (mut client, _) = site.blocked_in(blocking);
        site.ok(waking);
        let reply = format!("{:?}", client.read());
        assert!(reply.contains("\"item\""), "{blocking} got {reply}");
    }
    site.assert_converges();
}

fn a_timeout_gives_the_null_of_redis(mode: Mode) {
    let site = mode.start();
    site.client()
        .pipeline(["XGROUP CREATE jobs group $ MKSTREAM", "SET text v"]);
    let commands = [
        "BLPOP list 0.01",
        "BLMOVE list other LEFT LEFT 0.01",
        "BRPOPLPUSH list other 0.01",
        "BZMPOP 0.01 1 zset MIN",
        "XREAD BLOCK 10 STREAMS jobs $",
        "XREADGROUP GROUP group me BLOCK 10 STREAMS jobs >",
        "XREADGROUP GROUP nosuch me BLOCK 0 STREAMS jobs >",
        "BLPOP list -1",
        "BLPOP list soon",
        "BLPOP text 0",
    ];
    for hello in ["HELLO 2", "HELLO 3"] {
        let [direct, proxied] = [site.primary().client(), site.client()].map(|mut client| {
            client.ok(hello);
            client.pipeline(commands)
        });
        assert_eq!(proxied, direct);
    }
    let start = Instant::now();
    assert!(site.run("BLPOP list 0.2").is_nil());
    assert!(start.elapsed() > Duration::from_millis(190), "woke early");
}

fn a_block_outlasts_the_request_timeout_and_delays_nobody(mode: Mode) {
    let site = mode.with("{ workers: 1, timeouts: { request: 2s } }");
    let (mut popper, _) = site.blocked_in("BLPOP queue 0");
    let (mut reader, _) = site.blocked_in("XREAD BLOCK 0 STREAMS log $");
    let mut subscriber = site.client();
    subscriber.ok("SUBSCRIBE news");
    assert_eq!(site.run("INCR n"), 1);
    assert!(popper.is_silent_for(Duration::from_millis(2500)));

    let waking = ["RPUSH queue item", "XADD log * f v", "PUBLISH news late"];
    site.client().pipeline(waking);
    assert_eq!(popper.read(), ["queue", "item"]);
    assert_eq!(reader.read()[0][0], "log");
    assert_eq!(subscriber.read(), ["message", "news", "late"]);
}

fn a_pipeline_resumes_after_its_block(mode: Mode) {
    let site = mode.start();
    let mut client = site.client();
    client.send_raw(b"INCR n\r\nBLPOP queue 0\r\nINCR n\r\n");
    assert_eq!(client.read(), 1);
    assert!(client.is_silent_for(MOMENT));
    assert_eq!(site.run("GET n"), "1");
    site.ok("RPUSH queue item");
    assert_eq!(client.read(), ["queue", "item"]);
    assert_eq!(client.read(), 2);
}

fn a_blocked_client_that_leaves_consumes_nothing(mode: Mode) {
    let site = mode.start();
    for queued_behind in ["", "INCR never\r\n"] {
        let (mut client, id) = site.blocked_in("BLPOP queue 0");
        client.send_raw(queued_behind.as_bytes());
        drop(client);
        site.wait_until_gone(id);
        site.ok("RPUSH queue item");
        let (mut next, _) = site.blocked_in("BLPOP other 0");
        assert!(next.is_silent_for(MOMENT));
        assert_eq!(site.run("LPOP queue"), "item");
    }
    assert_eq!(site.run("EXISTS never"), 0);
}

fn a_write_that_bypasses_the_proxy_wakes_a_client(mode: Mode) {
    let site = mode.start();
    let (mut client, _) = site.blocked_in("BLPOP queue 0");
    site.primary().ok("RPUSH queue item");
    assert_eq!(client.read(), ["queue", "item"]);
}

fn each_item_goes_to_one_consumer(mode: Mode) {
    let site = mode.start();
    let consume = |mut client: Client| {
        let next = || Some(client.ok("BLPOP queue 0")[1].int()).filter(|item| *item >= 0);
        std::iter::from_fn(next).collect::<Vec<_>>()
    };
    let mut taken: Vec<_> = std::thread::scope(|scope| {
        let consumers = [(); 4].map(|()| scope.spawn(|| consume(site.client())));
        let mut producer = site.client();
        for item in (0..300).chain([-1; 4]) {
            producer.ok(format!("RPUSH queue {item}"));
        }
        consumers.map(|consumer| consumer.join().unwrap()).concat()
    });
    taken.sort();
    assert_eq!(taken, Vec::from_iter(0..300));
    site.assert_converges();
}

fn a_block_is_in_the_clients_database(mode: Mode) {
    let site = mode.start();
    let mut client = site.client();
    client.ok("SELECT 2");
    site.block(&mut client, "BLPOP queue 0");
    let pushes = ["RPUSH queue zero", "SELECT 2", "RPUSH queue two"];
    site.client().pipeline(pushes);
    assert_eq!(client.read(), ["queue", "two"]);
    site.assert_converges();
}

fn wait_covers_the_clients_own_writes(mode: Mode) {
    let site = mode.start();
    let link = Relay::to(&site.primary().addr());
    let replica = Redis::builder().start_replica_of(&link.addr());
    let all = if mode == Mode::Split { 2 } else { 1 };
    let mut client = site.client();
    client.ok("SET k early");
    assert_eq!(client.run(format!("WAIT {all} 0")), all);

    link.hold(Direction::Replies);
    client.ok("SET k late");
    assert!(client.ok(format!("WAIT {all} 50")).int() < all);
    client.send(format!("WAIT {all} 0"));
    assert!(client.is_silent_for(MOMENT));
    assert_eq!(site.run("INCR undelayed"), 1);
    link.heal();
    assert_eq!(client.read(), all);
    assert_eq!(replica.run("GET k"), "late");
}

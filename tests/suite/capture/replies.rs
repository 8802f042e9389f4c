//! What only `capture: proxy` has to cope with.

use std::sync::atomic::{AtomicBool, Ordering};

use super::*;

#[test]
fn a_user_who_may_not_probe_or_open_a_transaction_is_still_replicated() {
    let setup = DualWrite::with(BY_PROXY);
    setup
        .a
        .ok("ACL SETUSER narrow on >secret ~* +set +incr +exec");
    let mut client = setup.proxy.client();
    client.ok("AUTH narrow secret");
    for _ in 0..3 {
        assert_eq!(client.ok("SET k v EX 9000"), "OK");
    }
    client.pipeline(["MULTI", "INCR n", "EXEC"]);
    await_delivery(&setup.proxy, &setup.b);
    assert_eq!(setup.b.ok("GET n"), setup.a.ok("GET n"));
    assert!((8000..=9000).contains(&setup.b.ok("TTL k").int()));
}

#[test]
fn a_write_whose_reply_is_lost_converges() {
    let (a, b) = (Redis::start(), Redis::start());
    let to_a = Relay::to(&a.addr());
    let proxy = proxy_between(&format!("nodes: [{:?}]", to_a.addr()), &b.yaml(), BY_PROXY);
    let mut client = proxy.client();
    client.ok("INCR n");
    to_a.hold(Direction::Replies);
    client.send("INCR n");
    eventually_eq(|| a.ok("GET n"), "2");
    to_a.reset();
    to_a.heal();
    client.read().assert_error("unknown");
    eventually_eq(|| b.ok("GET n"), "2");
    assert_eq!(count(&proxy, "unknown_outcomes"), 1);
}

#[test]
fn a_write_that_arrives_after_its_timeout_leaves_no_difference() {
    let (a, b) = (Redis::start(), Redis::start());
    let to_a = Relay::to(&a.addr());
    let overrides = merge_yaml(BY_PROXY, "timeouts: { request: 2s }");
    let proxy = proxy_between(
        &format!("nodes: [{:?}]", to_a.addr()),
        &b.yaml(),
        &overrides,
    );
    let mut client = proxy.client();
    client.ok("INCR n");
    to_a.strand();
    client.run("INCR n").assert_error("unknown");

    // The stray connection is ended, so that its write cannot land after the repair.
    eventually("the connection to be killed", || a.calls("client|kill") > 0);
    to_a.heal();
    eventually("writes", || !client.run("SET after 1").is_error());
    assert_converges(&a, &b);
    assert_eq!(a.ok("GET n"), "1");
}

#[test]
fn the_order_of_a_key_holds_while_its_slot_moves() {
    let (a, b) = (Cluster::start(2, 0), Redis::start());
    let proxy = proxy_between(&a.yaml(), &b.yaml(), BY_PROXY);
    let (slot, moving) = (a.slot_of("{a}"), AtomicBool::new(true));
    let length = || proxy.ok("LLEN {a}list").int();
    let pushed: i64 = std::thread::scope(|scope| {
        let writers = [0, 1, 2].map(|writer| {
            let (mut client, moving) = (proxy.client(), &moving);
            scope.spawn(move || {
                let items = (0..20_000).take_while(|_| moving.load(Ordering::Relaxed));
                items
                    .map(|item| client.ok(format!("RPUSH {{a}}list {writer}:{item}")))
                    .count() as i64
            })
        });
        eventually("writes", || length() > 100);
        a.migrate_slot(slot, a.master_of("b"));
        let at_the_move = length();
        eventually("more writes", || {
            length() > at_the_move + 100 || writers[0].is_finished()
        });
        moving.store(false, Ordering::Relaxed);
        writers
            .into_iter()
            .map(|writer| writer.join().unwrap())
            .sum()
    });
    assert_converges(&a, &b);
    assert_eq!(b.ok("LLEN {a}list"), pushed);
    assert_eq!(repairs(&proxy), 0);
}

//! Commands and accidents that take keys away in bulk, and what else has no key.

use super::*;

#[test]
fn flushes_and_swaps_keep_every_sources_checkpoint() {
    let dcs = linked("");
    let (second, other) = (dcs.start_proxy("a"), dcs.start_proxy("b"));
    for command in ["FLUSHALL", "FLUSHDB", "SWAPDB 0 1", "FLUSHALL ASYNC"] {
        for (proxy, key) in [(&second, "second"), (&other, "other")] {
            proxy.ok(format!("SET {key} 1"));
        }
        dcs.assert_converges();
        assert_eq!(dcs.proxy.ok(command), "OK");
        dcs.proxy.ok(["SET", "after", command]);
        eventually_eq(|| dcs.b.ok("GET after"), command);
        assert_eq!(dcs.b.ok("EXISTS second other"), 0, "{command}");
        dcs.assert_converges();
    }
    for (proxy, to) in [(&dcs.proxy, "b"), (&second, "b"), (&other, "a")] {
        proxy.ok("INCR n");
        wait_until_delivered(proxy, to);
        assert_eq!(link_count(proxy, to, "lost_checkpoints"), 0);
    }
    assert_counted_once(&dcs.a, 3);
    assert_counted_once(&dcs.b, 3);
}

#[test]
fn a_missing_checkpoint_never_means_start_over() {
    let mut dcs = linked("");
    for (round, restart) in [(1, false), (2, true)] {
        count_up(&dcs.proxy, 5);
        assert_counted_once(&dcs.b, round * 5);
        wait_until_delivered(&dcs.proxy, "b");
        if restart {
            dcs.proxy.stop();
        }
        for key in dcs.b.ok("KEYS __twinspan:checkpoint:*").texts() {
            dcs.b.ok(["DEL", &key]);
        }
        if restart {
            dcs.proxy.restart();
        }
        wait_for_problem(&dcs.proxy, "DC b lost its checkpoint");
    }
    count_up(&dcs.proxy, 1);
    assert_counted_once(&dcs.b, 11);
}

#[test]
fn evalsha_works_after_the_remote_forgot_the_script() {
    let mut dcs = linked("");
    let sha = dcs
        .proxy
        .ok(["SCRIPT", "LOAD", "return redis.call('incr', KEYS[1])"])
        .text();
    for expected in 1..=2 {
        dcs.proxy.ok(["EVALSHA", &sha, "1", "n"]);
        assert_counted_once(&dcs.b, expected);
        dcs.b.ok("SCRIPT FLUSH");
    }
    dcs.b.ok("SAVE");
    dcs.b.restart();
    dcs.proxy.ok(["EVALSHA", &sha, "1", "n"]);
    eventually_eq(|| dcs.b.run("GET n"), "3");
}

#[test]
fn messages_cross_only_while_they_are_fresh() {
    let dcs = linked("dual_write: { publish: true }");
    let mut subscriber = dcs.b.client();
    subscriber.ok("SUBSCRIBE news");
    dcs.cut();
    dcs.proxy.ok("PUBLISH news old");
    dcs.proxy.wait_for_status("the message is old", |status| {
        link_in(status, "b")["oldest_age_seconds"].as_f64() > Some(2.0)
    });
    dcs.heal();
    wait_until_delivered(&dcs.proxy, "b");
    assert_eq!(link_count(&dcs.proxy, "b", "stale_messages"), 1);

    // On a very busy machine a fresh message can go stale too.
    eventually("a message crosses", || {
        dcs.proxy.ok("PUBLISH news fresh");
        dcs.b.calls("publish") > 0
    });
    assert_eq!(subscriber.read(), ["message", "news", "fresh"]);
}

//! What replay gets wrong though only one DC writes.

use super::*;

/// Has `k` expire in the remote while the link holds back `command`, which ran before the deadline.
fn expire_behind_a_held_link(dcs: &DualWrite, value: &str, command: &str) {
    // On a slow machine, the key may expire before everything is in place.
    for seconds in [2, 4, 8, 16] {
        dcs.proxy.ok(format!("SET k {value} EX {seconds}"));
        let deadline = dcs.a.ok("PEXPIRETIME k");
        eventually("the key arrives or expires", || {
            dcs.b.ok("PEXPIRETIME k") == deadline || dcs.a.ok("EXISTS k") == 0
        });
        dcs.to_b.hold_both();
        let in_time = dcs
            .proxy
            .client()
            .pipeline(["MULTI", "EXISTS k", command, "EXEC"])[3][0]
            == 1;
        eventually_eq(|| dcs.b.ok("EXISTS k"), 0);
        if in_time {
            return;
        }
        dcs.heal();
    }
    panic!("the key always expired too soon");
}

#[test]
fn a_renewal_that_arrives_after_the_deadline_keeps_the_key_on_both_sides() {
    let dcs = one_active("");
    expire_behind_a_held_link(&dcs, "v", "EXPIRE k 3600");
    dcs.heal();
    eventually_eq(|| dcs.b.ok("GET k"), "v");
    assert_eq!(dcs.a.ok("GET k"), "v");
    assert_eq!(dcs.b.ok("PEXPIRETIME k"), dcs.a.ok("PEXPIRETIME k"));
    wait_until_settled(&dcs.proxy);
    assert_eq!(total(&dcs.proxy, "conflicts"), 0);
}

#[test]
fn an_increment_that_arrives_after_the_deadline_leaves_the_key_on_neither_side() {
    // From zero, the remote's reply is the same as the local one.
    let dcs = one_active("");
    expire_behind_a_held_link(&dcs, "0", "INCR k");
    eventually_eq(|| dcs.a.ok("EXISTS k"), 0);
    dcs.heal();
    eventually_eq(|| total(&dcs.proxy, "repaired"), 1);
    assert_eq!([dcs.a.ok("EXISTS k"), dcs.b.ok("EXISTS k")], [0, 0]);
}

#[test]
fn two_proxies_that_race_on_a_list_leave_it_in_the_local_order() {
    let dcs = one_active("");
    let second = dcs.start_proxy("a");
    wait_for_sources(&dcs.proxy, 2);
    dcs.to_b.hold_both();
    let mut clients = [dcs.proxy.client(), second.client()];
    for item in 0..200 {
        clients[item % 2].ok(format!("RPUSH list {item}"));
    }
    dcs.heal();
    let push = |client: &mut Client, n| drop(client.ok(format!("RPUSH list live-{n}")));
    let pushed = under_load(&[&dcs.proxy, &second], push, || {
        eventually("the race has gone on for a while", || {
            dcs.b.ok("LLEN list").int() > 600
        });
    });
    dcs.assert_converges();
    let list = dcs.b.ok("LRANGE list 0 -1").texts();
    assert_eq!(list.len() as u64, 200 + pushed);
    assert_eq!(
        list[..200],
        (0..200).map(|item| item.to_string()).collect::<Vec<_>>()
    );
    assert_eq!(total(&dcs.proxy, "conflicts"), 0);
}

#[test]
fn a_script_that_stores_the_time_leaves_the_local_result_everywhere() {
    let dcs = one_active("");
    let script =
        "local t = table.concat(redis.call('TIME'), '.') redis.call('SET', KEYS[1], t) return t";
    let time = dcs.proxy.ok(["EVAL", script, "1", "stamp"]);
    eventually_eq(|| dcs.b.ok("GET stamp"), time.clone());
    assert_eq!(dcs.a.ok("GET stamp"), time);
}

#[test]
fn a_write_that_the_proxy_died_before_journalling_reaches_the_remote() {
    let (a, b) = (Redis::start(), Redis::start());
    let to_a = Relay::to(&a.addr());
    let mut proxy = Proxy::start(&config("a", &[&via(&to_a), &b.yaml()], ""));
    let mut client = proxy.client();
    client.ok("INCR counter");
    eventually_eq(|| b.ok("GET counter"), "1");

    to_a.hold(Direction::Replies);
    client.send("INCR counter");
    eventually_eq(|| a.ok("GET counter"), "2");
    proxy.kill();
    assert_eq!(b.ok("GET counter"), "1");
    to_a.heal();
    proxy.restart();
    eventually_eq(|| b.ok("GET counter"), "2");
    assert_eq!(a.ok("GET counter"), "2");
}

#[test]
fn what_a_proxy_delivered_before_its_first_trail_is_still_compared() {
    let (a, b) = (Redis::start(), Redis::start());
    b.ok("ACL SETUSER default -hset -xadd");
    let mut dcs = DualWrite::between(a, b, "");
    let script = "redis.call('SET', KEYS[1], table.concat(redis.call('TIME')))";
    dcs.proxy.ok(["EVAL", script, "1", "clock"]);
    eventually_eq(|| dcs.b.ok("EXISTS clock"), 1);
    dcs.proxy.kill();
    dcs.b.ok("ACL SETUSER default +@all");
    dcs.proxy.launch();
    dcs.assert_converges();
}

#[test]
fn one_writer_on_a_healthy_link_causes_almost_no_reads() {
    let (dcs, _in_b) = both_active(WITH_REPLIES);
    let mut client = dcs.proxy.client();
    for n in 0..500 {
        client.pipeline([
            format!("SET session:{n} data EX 600"),
            format!("INCR hits:{}", n % 7),
            format!("HSET user:{n} seen {n}"),
            format!("RPUSH queue {n}"),
            "LPOP queue".to_owned(),
        ]);
    }
    dcs.assert_converges();
    // The trail is in order, so once this key has been dealt with, all before it have.
    plant(&dcs.b, "SET last 5");
    dcs.proxy.ok("INCR last");
    eventually_eq(|| dcs.b.ok("GET last"), "1");
    wait_until_settled(&dcs.proxy);
    let checked = total(&dcs.proxy, "checked");
    assert!(checked < 50, "{checked} keys were read for 2500 writes");
}

#[test]
fn a_key_that_is_never_quiet_is_repaired_without_doubling_an_increment() {
    let dcs = one_active(WITH_REPLIES);
    dcs.proxy.ok("INCR counter");
    dcs.assert_converges();
    plant(&dcs.b, "DECRBY counter 1000000");
    let increments = under_load(
        &[&dcs.proxy],
        |client, _| drop(client.ok("INCR counter")),
        || {
            eventually("the remote is put right under load", || {
                let (remote, local) = (number(&dcs.b, "counter"), number(&dcs.a, "counter"));
                assert!(remote <= local, "{remote} has overtaken {local}");
                remote > 0
            });
        },
    );
    eventually_eq(|| number(&dcs.b, "counter"), 1 + increments as i64);
}

#[test]
fn a_repair_never_overwrites_a_newer_write() {
    const KEYS: u64 = 40;
    let (dcs, in_b) = both_active("");
    let mut in_a = dcs.proxy.client();
    let mut client = in_b.client();
    for round in 0..6 {
        // Each key is due to get a's copy, and b overwrites it at some point of that repair.
        for key in 0..KEYS {
            in_a.ok([
                "EVAL",
                "redis.call('SET', KEYS[1], redis.call('TIME')[2])",
                "1",
                &format!("k{key}"),
            ]);
        }
        in_a.ok(format!("SET round {round}"));
        eventually_eq(|| dcs.b.ok("GET round"), round.to_string());
        for key in 0..KEYS {
            client.ok(format!("SET k{key} newer-{round}"));
            for written in 0..=key {
                assert_eq!(
                    dcs.b.ok(format!("GET k{written}")),
                    format!("newer-{round}")
                );
            }
            thread::sleep(Duration::from_millis(10));
        }
        dcs.assert_converges();
        for key in 0..KEYS {
            assert_eq!(dcs.a.ok(format!("GET k{key}")), format!("newer-{round}"));
        }
    }
}

#[test]
fn a_write_that_just_beats_the_repair_aborts_it() {
    let (dcs, in_b) = both_active(WITH_REPLIES);
    dcs.to_b.delay(Duration::from_millis(40));
    let caught_one = (0..10).any(|attempt| {
        let key = format!("k{attempt}");
        plant(&dcs.b, &format!("SET {key} 41"));
        let (dumps, restores) = (dcs.a.calls("dump"), dcs.b.calls("restore"));
        dcs.proxy.ok(["INCR", &key]);
        // After three looks the source is read for the copy, which then takes a while to arrive.
        eventually("the copy is under way", || dcs.a.calls("dump") >= dumps + 4);
        let in_time = in_b.ok(["SET", &key, "newer", "GET"]) == "42";
        dcs.assert_converges();
        wait_until_settled(&dcs.proxy);
        assert_eq!(dcs.a.ok(["GET", &key]), "newer");
        assert_eq!(dcs.b.calls("restore") - restores, u64::from(!in_time));
        in_time
    });
    assert!(caught_one);
}

#[test]
fn suspects_survive_a_restart_of_every_proxy() {
    let (mut dcs, mut in_b) = both_active(WITH_REPLIES);
    // While a source is missing, nothing can be repaired.
    in_b.kill();
    plant(&dcs.b, "SET counter 41");
    dcs.proxy.ok("INCR counter");
    eventually_eq(|| status(&dcs.proxy)["suspects"].clone(), 1);
    assert_eq!(dcs.b.ok("GET counter"), "42");
    dcs.proxy.kill();
    dcs.a.ok("DEL __twinspan:{reconcile}:trail");
    dcs.b.ok("DEL __twinspan:{reconcile}:trail");

    dcs.proxy.restart();
    in_b.restart();
    eventually_eq(|| dcs.b.ok("GET counter"), "1");
}

#[test]
fn more_suspects_than_fit_in_memory_are_found_by_a_scan() {
    let dcs = one_active("dual_write: { capture: proxy, reconcile: { memory: 256KiB } }");
    let pairs: String = (0..1000).map(|n| format!(" k{n} 7")).collect();
    plant(&dcs.b, &format!("MSET{pairs}"));
    dcs.proxy
        .client()
        .pipeline((0..1000).map(|n| format!("INCR k{n}")));
    dcs.assert_converges();
    assert_eq!(dcs.a.ok("GET k999"), "1");
    eventually("a scan has finished", || total(&dcs.proxy, "scans") > 0);
    let replaced = dcs
        .proxy
        .cli("conflicts --overwritten --json --key k999")
        .json();
    assert_eq!(replaced[0]["losers"][0]["commands"][0], r#"SET "k999" "8""#);
}

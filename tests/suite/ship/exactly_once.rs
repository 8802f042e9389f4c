//! Nothing is doubled or skipped, whatever the link and the remote do.

use super::load::Load;
use super::*;

#[test]
fn racing_clients_through_cuts_and_kills() {
    let mut dcs = linked("workers: 3");
    let load = Load::on(&dcs.proxy);
    for round in 0..8 {
        load.advance(150);
        match round % 4 {
            0 => dcs.to_b.cut(),
            1 => dcs.to_b.drop_replies(),
            2 => dcs.to_b.hold(Direction::Requests),
            _ => {}
        }
        load.advance(100);
        if round == 0 || round == 5 {
            dcs.to_b.reset();
        } else {
            dcs.proxy.restart();
        }
        dcs.to_b.heal();
    }
    load.advance(100);
    let acknowledged = load.finish();
    wait_until_delivered(&dcs.proxy, "b");

    acknowledged.assert_delivered(|read| dcs.a.ok(read), |read| dcs.b.ok(read));
    let increments = dcs.b.calls("incr");
    assert!((acknowledged.increments..=dcs.a.calls("incr")).contains(&increments));
    dcs.assert_converges();
}

#[test]
fn a_batch_whose_reply_is_lost_is_not_sent_again() {
    let dcs = linked("");
    count_up(&dcs.proxy, 1);
    wait_until_delivered(&dcs.proxy, "b");
    dcs.to_b.drop_replies();
    count_up(&dcs.proxy, 10);
    eventually_eq(|| dcs.b.ok("GET n"), "11");
    wait_for_backlog(&dcs.proxy, "b", 10);

    dcs.to_b.reset();
    dcs.heal();
    count_up(&dcs.proxy, 4);
    wait_until_delivered(&dcs.proxy, "b");
    assert_counted_once(&dcs.b, 15);
}

#[test]
fn a_dead_connections_batch_arrives_after_the_reconnect() {
    let mut dcs = linked("");
    dcs.proxy.ok("SET first 1");
    eventually_eq(|| dcs.b.ok("GET first"), "1");
    wait_until_delivered(&dcs.proxy, "b");
    dcs.to_b.hold(Direction::Requests);
    let value = "x".repeat(100_000);
    dcs.proxy
        .client()
        .pipeline(["MULTI", &format!("APPEND text {value}"), "INCR n", "EXEC"]);
    dcs.to_b
        .wait_until_holding(Direction::Requests, value.len());
    dcs.to_b.strand();
    dcs.proxy.restart();
    count_up(&dcs.proxy, 2);
    eventually_eq(|| dcs.b.ok("GET n"), "3");

    // The relay passes on what the dead process had sent before it sees that it is gone.
    let before = ["watch", "exec"].map(|command| (command, dcs.b.calls(command)));
    dcs.heal();
    for (command, calls) in before {
        eventually("the late batch has arrived", || {
            dcs.b.calls(command) > calls
        });
    }
    count_up(&dcs.proxy, 1);
    assert_counted_once(&dcs.b, 4);
    assert_eq!(dcs.b.ok("STRLEN text"), value.len() as i64);
}

#[test]
fn a_remote_that_refuses_writes_for_a_while() {
    let dcs = linked("");
    let nowhere = Port::reserve();
    let demote = format!("REPLICAOF 127.0.0.1 {}", nowhere.number());
    let troubles = [
        ("CONFIG SET maxmemory 1", "CONFIG SET maxmemory 0"),
        (&demote, "REPLICAOF NO ONE"),
        (
            "CONFIG SET min-replicas-to-write 1",
            "CONFIG SET min-replicas-to-write 0",
        ),
        ("ACL SETUSER default -rpush", "ACL SETUSER default +rpush"),
        ("ACL SETUSER default -eval", "ACL SETUSER default +eval"),
    ];
    let load = Load::on(&dcs.proxy);
    for (begin, end) in troubles {
        load.advance(50);
        dcs.b.ok(begin);
        wait_for_problem(&dcs.proxy, "the link to DC b is down");
        load.advance(50);
        dcs.b.ok(end);
        dcs.proxy.wait_for_status("the link is up", |status| {
            link_in(status, "b")["up"] == true
        });
    }
    let acknowledged = load.finish();
    wait_until_delivered(&dcs.proxy, "b");

    acknowledged.assert_delivered(|read| dcs.a.ok(read), |read| dcs.b.ok(read));
    assert_counted_once(&dcs.b, acknowledged.increments);
    assert_eq!(link_count(&dcs.proxy, "b", "contradicted_records"), 0);
}

#[test]
fn a_batch_behind_a_refused_one_does_not_overtake_it() {
    let dcs = linked("");
    dcs.proxy.ok("SET k old");
    wait_until_delivered(&dcs.proxy, "b");
    dcs.b.ok("ACL SETUSER default -append");
    dcs.to_b.hold(Direction::Requests);
    let value = "x".repeat(50_000);
    for (count, command) in [(1, "APPEND k"), (2, "SET k")] {
        dcs.proxy.ok(format!("{command} {value}"));
        dcs.to_b
            .wait_until_holding(Direction::Requests, count * value.len());
    }
    dcs.heal();
    wait_for_problem(&dcs.proxy, "NOPERM");
    assert_eq!(dcs.b.ok("GET k"), "old");

    dcs.b.ok("ACL SETUSER default +append");
    eventually_eq(|| dcs.b.ok("GET k"), value);
    assert_eq!(dcs.b.calls("append"), 1);
}

#[test]
fn a_write_that_the_remote_never_takes_is_reported_and_passed() {
    let remote = Redis::builder()
        .config("rename-command SETRANGE \"\"\ndatabases 2")
        .start();
    let dcs = DualWrite::between(Redis::start(), remote, "");
    wait_until_delivered(&dcs.proxy, "b");
    dcs.proxy
        .client()
        .pipeline(["INCR n", "SETRANGE k 0 secret", "INCR n"]);
    let problem = wait_for_problem(&dcs.proxy, "DC b cannot take");
    assert!(
        problem.contains("unknown command") && !problem.contains("secret"),
        "{problem}"
    );

    dcs.proxy.client().pipeline([
        "SELECT 5",
        "SET far 1",
        "SELECT 1",
        "SET near 1",
        "SELECT 0",
        "INCR n",
    ]);
    wait_for_problem(&dcs.proxy, "no database of that number");
    assert_counted_once(&dcs.b, 3);
    let found = dcs
        .b
        .client()
        .pipeline(["EXISTS far", "SELECT 1", "EXISTS far", "GET near"]);
    assert!(
        found[0] == 0 && found[2] == 0 && found[3] == "1",
        "{found:?}"
    );
    assert_eq!(link_count(&dcs.proxy, "b", "refused_records"), 2);
}

#[test]
fn batches_do_not_wait_for_each_others_replies() {
    let dcs = linked("timeouts: { request: 10m, probe: 10m }");
    count_up(&dcs.proxy, 1);
    wait_until_delivered(&dcs.proxy, "b");
    dcs.to_b.hold(Direction::Replies);
    for expected in 2..20 {
        count_up(&dcs.proxy, 1);
        assert_counted_once(&dcs.b, expected);
    }
}

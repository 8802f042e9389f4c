//! MULTI, EXEC and WATCH.

use super::Mode;
use crate::support::*;

like_redis!(
    nothing_runs_before_exec,
    a_refused_command_aborts_the_transaction,
    a_failing_command_does_not,
    misplaced_commands_are_refused,
    watch_notices_another_clients_write,
    unwatch_discard_and_exec_end_a_watch,
    a_departed_clients_state_is_not_inherited,
    optimistic_increments_lose_nothing,
    select_inside_multi_lasts,
    connection_commands_run_inside_multi,
    blocking_commands_do_not_block_inside_multi,
    no_reader_sees_half_a_transaction,
);

fn nothing_runs_before_exec(mode: Mode) {
    let site = mode.start();
    let mut client = site.client();
    assert_eq!(client.run("MULTI"), "OK");
    assert_eq!(client.run("INCR n"), "QUEUED");
    assert_eq!(site.run("INCRBY n 10"), 10);
    assert_eq!(client.run("INCR n"), "QUEUED");
    assert_eq!(client.run("EXEC"), [11, 12]);
    let replies = client.pipeline(["MULTI", "INCR n", "DISCARD", "GET n"]);
    assert_eq!(replies, ["OK", "QUEUED", "OK", "12"]);
    assert_eq!(client.pipeline(["MULTI", "EXEC"])[1], Value::Array(vec![]));
    site.assert_converges();
}

fn a_refused_command_aborts_the_transaction(mode: Mode) {
    let site = mode.start();
    let mut client = site.client();
    for refused in ["NOSUCH x", "GET", "CLIENT NOSUCH", "SAVE"] {
        let commands = ["MULTI", "INCR n", refused, "INCR n", "EXEC", "EXISTS n"];
        let replies = commands.map(|command| client.run(command));
        assert_eq!(replies[..], site.primary().client().pipeline(commands));
        replies[4].assert_error("EXECABORT");
        assert_eq!(replies[5], 0);
    }
}

fn a_failing_command_does_not(mode: Mode) {
    let site = mode.start();
    let commands = ["MULTI", "INCR n", "LPUSH n x", "INCR n", "EXEC"];
    let results = &site.client().pipeline(commands)[4];
    results[1].assert_error("WRONGTYPE");
    assert_eq!(results[2], 2);
    site.assert_converges();
}

fn misplaced_commands_are_refused(mode: Mode) {
    let site = mode.start();
    for commands in [
        ["EXEC", "DISCARD", "UNWATCH", "PING"],
        ["MULTI", "MULTI", "PING", "EXEC"],
        ["MULTI", "WATCH k", "PING", "EXEC"],
        ["MULTI", "UNWATCH", "EXEC", "EXEC"],
        ["MULTI", "EXEC now", "PING", "EXEC"],
    ] {
        let expected = site.primary().client().pipeline(commands);
        assert_eq!(site.client().pipeline(commands), expected, "{commands:?}");
    }
}

fn watch_notices_another_clients_write(mode: Mode) {
    let site = mode.start();
    for (mut client, aborted) in [
        (site.client(), Value::NilArray),
        (site.client().resp3(), Value::Nil),
    ] {
        client.ok("WATCH a b");
        site.ok("INCR b");
        assert_eq!(client.pipeline(["MULTI", "INCR n", "EXEC"])[2], aborted);
        client.ok("WATCH a b");
        site.ok("INCR unrelated");
        assert_eq!(client.pipeline(["MULTI", "SET a 1", "EXEC"])[2], ["OK"]);
        let own_write = client.pipeline(["WATCH a", "INCR a", "MULTI", "INCR n", "EXEC"]);
        assert_eq!(own_write[4], aborted);
    }
    assert_eq!(site.run("EXISTS n"), 0);
    site.assert_converges();
}

fn unwatch_discard_and_exec_end_a_watch(mode: Mode) {
    let site = mode.start();
    let mut client = site.client();
    for ending in [
        &["UNWATCH"][..],
        &["MULTI", "DISCARD"],
        &["MULTI", "EXEC"],
        &["MULTI", "NOSUCH", "EXEC"],
    ] {
        client.ok("WATCH k");
        client.pipeline(ending);
        site.ok("INCR k");
        let replies = client.pipeline(["WATCH other", "MULTI", "SET done 1", "EXEC"]);
        assert_eq!(replies[3], ["OK"], "{ending:?}");
    }
}

fn a_departed_clients_state_is_not_inherited(mode: Mode) {
    let site = mode.with("workers: 1");
    let mut first = site.client();
    let id = first.ok("CLIENT ID").int();
    first.pipeline(["WATCH k", "SELECT 1", "MULTI", "SET never 1"]);
    drop(first);
    site.wait_until_gone(id);
    site.ok("SET k zero");
    let replies = site
        .client()
        .pipeline(["WATCH x", "MULTI", "GET k", "EXEC"]);
    assert_eq!(replies[3], ["zero"]);
    assert_eq!(site.primary().snapshot().keys.len(), 1);
}

fn optimistic_increments_lose_nothing(mode: Mode) {
    let site = mode.start();
    site.ok("SET n 0");
    let try_increment = |client: &mut Client| {
        let next = client.pipeline(["WATCH n", "GET n"])[1].int() + 1;
        client.pipeline(["MULTI", &format!("SET n {next}"), "EXEC"])[2] == ["OK"]
    };
    std::thread::scope(|scope| {
        for _ in 0..4 {
            let mut client = site.client();
            scope.spawn(move || (0..50).for_each(|_| while !try_increment(&mut client) {}));
        }
    });
    assert_eq!(site.run("GET n"), "200");
    site.assert_converges();
}

fn select_inside_multi_lasts(mode: Mode) {
    let site = mode.with("workers: 1");
    let mut client = site.client();
    client.pipeline(["MULTI", "SET k zero", "SELECT 1", "SET k one", "EXEC"]);
    assert_eq!(client.run("GET k"), "one");
    assert_eq!(site.run("GETSET k zero"), "zero");
    for undone in [["SELECT 2", "DISCARD"], ["SELECT 99", "EXEC"]] {
        client.pipeline(["MULTI", undone[0], undone[1]]);
        assert_eq!(client.run("GET k"), "one");
    }
    client.pipeline(["WATCH k", "SET k one", "MULTI", "SELECT 2", "EXEC"]);
    assert_eq!(client.run("GET k"), "one");
    site.assert_converges();
}

fn connection_commands_run_inside_multi(mode: Mode) {
    let site = mode.with("workers: 1");
    let mut client = site.client();
    let id = client.ok("CLIENT ID");
    client.pipeline([
        "MULTI",
        "CLIENT SETNAME me",
        "INCR n",
        "CLIENT ID",
        "ECHO e",
    ]);
    let results = client.run("EXEC");
    assert!(results[0] == "OK" && results[1] == 1 && results[2] == id && results[3] == "e");
    assert_eq!(client.run("CLIENT GETNAME"), "me");
    assert_eq!(site.run("CLIENT GETNAME"), Value::Nil);
}

fn blocking_commands_do_not_block_inside_multi(mode: Mode) {
    let site = mode.start();
    let mut client = site.client();
    client.pipeline(["MULTI", "BLPOP q 0", "RPUSH q a b", "BLPOP q 0", "WAIT 5 0"]);
    let results = client.run("EXEC");
    assert!(results[0].is_nil());
    assert_eq!(results[2], ["q", "a"]);
    site.assert_converges();
}

fn no_reader_sees_half_a_transaction(mode: Mode) {
    let site = mode.start();
    site.ok("MSET a 0 b 0");
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let mut client = site.client();
            for command in ["MULTI", "INCR a", "DECR b", "EXEC"].repeat(200) {
                client.ok(command);
            }
        });
        let mut reader = site.client();
        while !writer.is_finished() {
            let both = reader.ok("MGET a b");
            assert_eq!(both[0].int(), -both[1].int());
        }
    });
    assert_eq!(site.run("MGET a b"), ["200", "-200"]);
}

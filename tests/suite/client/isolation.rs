//! Awkward input must not reach other clients, run twice, or run out of order.

use super::Mode;
use super::site::MOMENT;
use crate::support::*;

like_redis!(
    a_nul_in_an_option_blocks_nobody_else,
    a_script_that_answers_like_a_server_runs_once,
    a_subscription_after_auth_is_the_new_users,
    large_reads_among_writes_all_arrive,
    a_newcomer_does_not_take_a_waiting_clients_item,
    randomkey_runs_in_its_place_in_a_transaction,
);
in_both_modes!(
    a_nul_in_a_name_changes_no_shared_connection,
    logins_that_come_and_go_leave_few_connections,
    a_blocking_command_learns_that_its_password_is_gone,
);

fn a_nul_in_a_name_changes_no_shared_connection(mode: Mode) {
    let site = mode.with("workers: 1");
    let mut client = site.client();
    for suffix in 0..2000 {
        client.send([&format!("SELECT\0{suffix}"), "5"]);
    }
    (0..2000).for_each(|_| client.read().assert_error("unknown command"));
    site.ok("SET k v");
    assert_eq!(site.primary().run("GET k"), "v");
}

fn a_nul_in_an_option_blocks_nobody_else(mode: Mode) {
    let site = mode.with("{ workers: 1, read: { from: primary } }");
    let mut reader = site.client();
    reader.send(["XREAD", "BLOCK\0", "0", "STREAMS", "stream", "0"]);
    assert!(reader.is_silent_for(MOMENT));
    assert_eq!(site.run("EXISTS stream"), 0);
    site.ok("XADD stream 1-1 f v");
    assert_eq!(reader.read()[0][0], "stream");
}

fn a_script_that_answers_like_a_server_runs_once(mode: Mode) {
    let site = mode.with("timeouts: { failover_wait: 200ms }");
    let script = "redis.call('INCR', KEYS[1]); return redis.error_reply(ARGV[1])";
    for error in [
        "MOVED 12 shelf:3",
        "ASK 12 shelf:3",
        "CLUSTERDOWN The cluster is down",
        "READONLY You can't write against a read only replica.",
    ] {
        site.run(["EVAL", script, "1", error, error])
            .assert_error(error);
        assert_eq!(site.primary().run(["GET", error]), "1");
    }
}

fn a_subscription_after_auth_is_the_new_users(mode: Mode) {
    let site = mode.start();
    site.on_every_server("ACL SETUSER low on >secret resetchannels &public +@all");
    let mut client = site.client().resp3();
    client.ok("SUBSCRIBE public");
    client.ok("AUTH low secret");
    client.run("SUBSCRIBE private").assert_error("NOPERM");
    assert_eq!(site.run("PUBLISH public hello"), 1);
    assert_eq!(client.read()[2], "hello");
}

fn large_reads_among_writes_all_arrive(mode: Mode) {
    let site = mode.with("limits: { max_output_buffer: 20MiB }");
    let value = "v".repeat(128 << 10);
    site.ok(["SET", "large", &value]);
    let replies = site
        .client()
        .pipeline((0..400).flat_map(|_| ["GET large", "INCR n"]));
    for (round, pair) in (1..).zip(replies.chunks(2)) {
        assert!(pair[0] == value.as_str() && pair[1] == round);
    }
}

fn a_newcomer_does_not_take_a_waiting_clients_item(mode: Mode) {
    let site = mode.start();
    let (mut waiting, _) = site.blocked_in("BLPOP queue 0");
    let mut newcomer = site.client();
    newcomer.send_raw(&[encode("RPUSH queue first"), encode("BLPOP queue 0")].concat());
    assert_eq!(waiting.read(), ["queue", "first"]);
    site.ok("RPUSH queue second");
    assert_eq!(newcomer.read(), 1);
    assert_eq!(newcomer.read(), ["queue", "second"]);
}

fn randomkey_runs_in_its_place_in_a_transaction(mode: Mode) {
    let site = mode.start();
    let replies = site.client().pipeline([
        "SELECT 7",
        "MULTI",
        "SET only 1",
        "RANDOMKEY",
        "DEL only",
        "EXEC",
    ]);
    assert_eq!(replies[5][1], "only");
}

fn logins_that_come_and_go_leave_few_connections(mode: Mode) {
    let site = mode.with("workers: 1");
    let mut client = site.client();
    for token in 0..200 {
        client.ok(format!("AUTH default token-{token}"));
    }
    let connections = || site.primary().ok("CLIENT LIST").text().lines().count();
    eventually("most connections are closed", || connections() < 150);
}

fn a_blocking_command_learns_that_its_password_is_gone(mode: Mode) {
    let site = mode.start();
    site.on_every_server("ACL SETUSER alice on >old ~* +@all");
    let mut alice = site.client();
    alice.ok("AUTH alice old");
    site.on_every_server("ACL SETUSER alice resetpass >new");
    alice
        .run("XREAD BLOCK 10 STREAMS stream 0")
        .assert_error("WRONGPASS");
    assert_eq!(alice.read_until_closed(), b"");
}

#[test]
fn a_read_under_watch_never_falls_back_to_a_replica() {
    let split = Split::start();
    let mut client = split.proxy.client();
    client.pipeline(["SET n 1", "WATCH n"]);
    split.to_master.cut();
    eventually("the proxy has given up on the master", || {
        split.proxy.run("SET other 1").is_error() && !split.proxy.run("GET n").is_error()
    });
    client.run("GET n").assert_error("MASTERDOWN");
}

#[test]
fn a_read_waits_with_the_writes_around_it_through_a_failover() {
    let group = SentinelGroup::start(1, 1);
    let proxy = Proxy::start(&format!(
        "mode: split\nlocal_dc: a\ntimeouts: {{ failover_wait: 60s }}\ndatacenters: {{ a: {{ {} }} }}",
        group.yaml()
    ));
    let mut client = proxy.client();
    client.pipeline(["SET k old", "WAIT 1 0"]);
    let master = group.master();
    master.kill();
    proxy.wait_for_log(&format!("{} in DC a is unreachable", master.addr()));
    assert_eq!(
        client.pipeline(["SET k new", "GET k", "SET other 1"]),
        ["OK", "new", "OK"]
    );
}

#[test]
fn a_blocking_command_gives_up_on_a_frozen_server() {
    let split = Split::with("timeouts: { request: 500ms }");
    let mut client = split.proxy.client();
    client.ok("BLPOP queue 0.01");
    split.master.pause();
    assert!(client.run("BLPOP queue 0.1").is_error());
}

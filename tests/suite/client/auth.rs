//! Who may do what is Redis's decision.

use super::{Mode, Site};
use crate::support::*;

like_redis!(
    nothing_is_served_before_auth,
    auth_and_hello_log_in,
    a_failed_login_changes_nothing,
    acl_rules_hold_per_client,
    acl_rules_cover_commands_about_clients,
    acl_rules_hold_in_transactions_blocks_and_subscriptions,
    a_changed_password_keeps_old_clients_and_refuses_new_ones,
    a_deleted_user_is_disconnected,
    a_new_password_locks_out_new_clients,
    input_before_auth_is_kept_small,
);
in_both_modes!(
    the_proxys_own_login_is_not_lent,
    a_lost_connection_is_not_replaced_by_another_users,
    a_restricted_script_gains_no_rights_in_the_other_dc,
);

/// One worker, so that clients share connections if they ever do.
fn guarded(mode: Mode) -> Site {
    let servers = Redis::builder().password("root-secret").config(
        "user alice on >alice-secret ~alice:* &alice:* +@all -@admin -@dangerous\n\
         user reader on >reader-secret ~* +get",
    );
    mode.on(&servers, "workers: 1")
}

fn login(site: &Site, user: &str) -> Client {
    let mut client = site.client();
    match user {
        "default" => client.ok("AUTH root-secret"),
        _ => client.ok(format!("AUTH {user} {user}-secret")),
    };
    client
}

fn nothing_is_served_before_auth(mode: Mode) {
    let site = guarded(mode);
    login(&site, "default").ok("SET k v");
    let mut client = site.client();
    let commands = "GET k,SET k x,PING,ECHO x,SELECT 1,INFO,INFO twinspan,HELLO 3,HELLO,COMMAND,\
        CLIENT ID,CLIENT LIST,CLIENT INFO,CLIENT SETNAME x,CLIENT KILL TYPE normal,CLIENT REPLY OFF,\
        MULTI,DISCARD,WATCH k,UNWATCH,SUBSCRIBE c,UNSUBSCRIBE,MONITOR,BLPOP q 0,WAIT 0 0,SCAN 0,\
        KEYS *,RANDOMKEY,CLUSTER SLOTS,READONLY,SHUTDOWN,SET __twinspan:x 1";
    for command in commands.split(',') {
        let reply = client.run(command);
        assert!(
            reply.is_error() && reply.error().starts_with("NOAUTH"),
            "{command}: {reply:?}"
        );
    }
    assert_eq!(client.pipeline(["RESET", "QUIT"]), ["RESET", "OK"]);
}

fn auth_and_hello_log_in(mode: Mode) {
    let site = guarded(mode);
    let mut client = site.client();
    let replies = client.pipeline(["GET k", "AUTH root-secret", "SET k v", "ACL WHOAMI"]);
    replies[0].assert_error("NOAUTH");
    assert_eq!(replies[1..], ["OK", "OK", "default"]);
    client.ok("HELLO 3 AUTH alice alice-secret SETNAME hers");
    assert_eq!(
        client.pipeline(["ACL WHOAMI", "CLIENT GETNAME"]),
        ["alice", "hers"]
    );
    client.ok("RESET");
    client.run("GET k").assert_error("NOAUTH");
    site.assert_converges();
    if mode != Mode::Direct {
        let proxy = site.proxy();
        let shown = [proxy.log(), proxy.get("/api/status"), proxy.get("/metrics")].concat();
        assert!(!shown.contains("-secret"), "{shown}");
    }
}

fn a_failed_login_changes_nothing(mode: Mode) {
    let site = guarded(mode);
    login(&site, "default").ok("PING");
    let (mut stranger, mut alice) = (site.client(), login(&site, "alice"));
    for attempt in [
        "AUTH wrong",
        "AUTH alice wrong",
        "AUTH nobody x",
        "HELLO 3 AUTH default x",
    ] {
        stranger.run(attempt).assert_error("WRONGPASS");
        stranger.run("GET k").assert_error("NOAUTH");
        alice.run(attempt).assert_error("WRONGPASS");
        assert_eq!(alice.run("ACL WHOAMI"), "alice");
        assert_eq!(alice.run("HGETALL alice:none"), Value::Array(vec![]));
    }
}

fn acl_rules_hold_per_client(mode: Mode) {
    let site = guarded(mode);
    let [mut root, mut alice, mut reader] = ["default", "alice", "reader"].map(|u| login(&site, u));
    for round in 1..=20 {
        assert_eq!(root.run("INCR secret"), round);
        alice.run("GET secret").assert_error("NOPERM");
        alice.run("GET idle").assert_error("NOPERM");
        assert_eq!(alice.run("INCR alice:n"), round);
        reader.run("INCR secret").assert_error("NOPERM");
        assert_eq!(reader.ok("GET secret").int(), round);
    }
    site.on_every_server("ACL SETUSER reader -get");
    reader.run("GET secret").assert_error("NOPERM");
    site.assert_converges();
}

fn acl_rules_cover_commands_about_clients(mode: Mode) {
    let site = guarded(mode);
    let (mut root, mut reader) = (login(&site, "default"), login(&site, "reader"));
    let id = root.ok("CLIENT ID").int();
    for command in [
        "CLIENT LIST",
        &format!("CLIENT KILL ID {id}"),
        &format!("CLIENT UNBLOCK {id}"),
        "CLIENT TRACKING ON BCAST",
        "INFO twinspan",
        "MONITOR",
        "SELECT 1",
        "MULTI",
        "PING",
    ] {
        let reply = reader.run(command);
        assert!(
            reply.is_error() && reply.error().starts_with("NOPERM"),
            "{command}: {reply:?}"
        );
    }
    assert_eq!(root.run("CLIENT KILL USER reader"), 1);
    assert_eq!(reader.read_until_closed(), b"");
}

fn acl_rules_hold_in_transactions_blocks_and_subscriptions(mode: Mode) {
    let site = guarded(mode);
    let mut root = login(&site, "default");
    root.pipeline(["RPUSH jobs a b", "WATCH jobs", "UNWATCH", "BLPOP jobs 0"]);
    let mut alice = login(&site, "alice");
    for command in [
        "WATCH jobs",
        "BLPOP jobs 0",
        "SUBSCRIBE news",
        "PUBLISH news x",
    ] {
        alice.run(command).assert_error("NOPERM");
    }
    let replies = alice.pipeline(["MULTI", "INCR alice:n", "DEL jobs", "EXEC"]);
    replies[2].assert_error("NOPERM");
    replies[3].assert_error("EXECABORT");
    assert_eq!(alice.run("EXISTS alice:n"), 0);
    assert_eq!(root.run("LLEN jobs"), 1);
}

fn a_changed_password_keeps_old_clients_and_refuses_new_ones(mode: Mode) {
    let site = guarded(mode);
    let mut old = login(&site, "alice");
    old.ok("INCR alice:n");
    site.on_every_server("ACL SETUSER alice resetpass >changed");
    site.run("AUTH alice alice-secret")
        .assert_error("WRONGPASS");
    let replies = site.client().pipeline(["AUTH alice changed", "ACL WHOAMI"]);
    assert_eq!(replies, ["OK", "alice"]);
    assert_eq!(old.run("INCR alice:n"), 2);
    assert_eq!(old.run("GET alice:idle"), Value::Nil);
}

/// Redis closes the connection. Either that or an error will do, as long as nothing runs.
#[track_caller]
fn assert_locked_out(client: &mut Client) {
    for command in ["INCR alice:n", "GET alice:n", "ACL WHOAMI"] {
        let reply = client.try_run(command);
        assert!(reply.as_ref().map_or(true, Value::is_error), "{reply:?}");
    }
}

fn a_deleted_user_is_disconnected(mode: Mode) {
    let site = mode.with("workers: 1");
    site.on_every_server("ACL SETUSER alice on >alice-secret ~alice:* +@all");
    let mut alice = login(&site, "alice");
    alice.pipeline(["GET alice:n", "INCR alice:n"]);
    site.on_every_server("ACL DELUSER alice");
    assert_locked_out(&mut alice);
    assert_eq!(site.primary().run("GET alice:n"), "1");
}

fn a_new_password_locks_out_new_clients(mode: Mode) {
    let site = mode.with("workers: 1");
    site.client().pipeline(["GET idle", "SET k v"]);
    site.on_every_server("CONFIG SET requirepass new-secret");
    for command in ["GET idle", "SET k x"] {
        wait_for(|| match site.run(command) {
            Value::Error(message) if message.starts_with("NOAUTH") => Ok(()),
            reply => Err(format!("{command} without a password got {reply:?}")),
        });
    }
}

fn input_before_auth_is_kept_small(mode: Mode) {
    let site = guarded(mode);
    for input in ["*11\r\n", "*1\r\n$16385\r\n"] {
        let mut client = site.client();
        client.send_raw(input.as_bytes());
        client.read().assert_error("Protocol error");
    }
    let large = "v".repeat(100_000);
    let commands = [
        "AUTH root-secret",
        &format!("MSET a 1 b 2 c 3 d 4 e 5 f {large}"),
    ];
    let mut client = site.client();
    assert_eq!(commands.map(|command| client.run(command)), ["OK", "OK"]);
}

fn the_proxys_own_login_is_not_lent(mode: Mode) {
    let servers = Redis::builder().config(
        "user default on nopass ~public:* +@all\nuser own on >own-secret ~* &* +@all\n\
         masteruser own\nmasterauth own-secret",
    );
    let login = "{ username: own, password: own-secret }";
    let site = mode.on(
        &servers,
        &format!("datacenters: {{ a: {login}, b: {login} }}"),
    );
    assert_eq!(site.run("ACL WHOAMI"), "default");
    assert_eq!(site.run("SET public:k v"), "OK");
    for command in [
        "GET private",
        "SET private v",
        "BLPOP private 0",
        "WATCH private",
    ] {
        site.run(command).assert_error("NOPERM");
    }
}

fn a_lost_connection_is_not_replaced_by_another_users(mode: Mode) {
    let site = mode.with("workers: 1");
    site.on_every_server("ACL SETUSER alice on >alice-secret ~alice:* +@all");
    let mut alice = login(&site, "alice");
    alice.pipeline(["GET alice:n", "INCR alice:n"]);
    site.on_every_server("ACL SETUSER alice resetpass >changed");
    let mut newer = site.client();
    newer.pipeline(["AUTH alice changed", "GET alice:n"]);
    site.on_every_server("CLIENT KILL USER alice");
    eventually("the new password works", || {
        site.client()
            .pipeline(["AUTH alice changed", "SET alice:x 1"])
            == ["OK", "OK"]
    });
    assert_locked_out(&mut alice);
    assert_eq!(site.primary().run("GET alice:n"), "1");
}

fn a_restricted_script_gains_no_rights_in_the_other_dc(mode: Mode) {
    let site = guarded(mode);
    let script = "redis.pcall('SET', 'secret', 'overwritten'); return redis.call('INCR', KEYS[1])";
    let mut alice = login(&site, "alice");
    assert_eq!(alice.run(["EVAL", script, "1", "alice:n"]), 1);
    let other = site.servers()[1];
    eventually_eq(|| other.run("GET alice:n"), "1");
    assert_eq!(other.run("EXISTS secret"), 0);
}

//! Scripts and functions.

use super::*;

/// Writes a key that it does not declare, which only running it again or its effects can replicate.
const COUNT: &str = "return redis.call('INCR', 'undeclared')";

#[test]
fn evalsha_replicates_after_the_remote_has_forgotten_the_script() {
    let setup = DualWrite::start();
    let sha = setup.proxy.ok(["SCRIPT", "LOAD", COUNT]).text();
    await_delivery(&setup.proxy, &setup.b);
    setup.b.ok("SCRIPT FLUSH");
    setup.proxy.ok(["EVALSHA", &sha.to_uppercase(), "0"]);
    assert_replayed_exactly(&setup);
    assert_eq!(setup.b.ok("GET undeclared"), "1");
}

#[test]
fn evalsha_replicates_through_a_proxy_that_never_saw_the_body() {
    let mut setup = DualWrite::start();
    let sha = setup.a.ok(["SCRIPT", "LOAD", COUNT]).text();
    setup.proxy.ok(["EVAL", COUNT, "0"]);
    eventually_eq(|| setup.b.ok("GET undeclared"), "1");
    setup.b.ok("SCRIPT FLUSH");
    setup.proxy.restart();
    setup.proxy.ok(["EVALSHA", &sha, "0"]);
    eventually_eq(|| setup.b.ok("GET undeclared"), "2");
}

#[test]
fn a_script_that_no_proxy_saw_has_its_keys_copied() {
    let setup = DualWrite::start();
    let sha = setup
        .a
        .ok(["SCRIPT", "LOAD", "return redis.call('INCR', KEYS[1])"])
        .text();
    setup.proxy.ok(["EVALSHA", &sha, "1", "declared"]);
    eventually_eq(|| setup.b.ok("GET declared"), "1");
}

#[test]
fn a_script_that_fails_halfway_keeps_what_it_wrote() {
    let setup = DualWrite::start();
    let script = "redis.call('INCR', 'undeclared') redis.call('NOSUCHCOMMAND')";
    assert!(setup.proxy.run(["EVAL", script, "0"]).is_error());
    assert_replayed_exactly(&setup);
    assert_eq!(setup.b.ok("GET undeclared"), "1");
}

#[test]
fn a_script_that_reads_the_clock_converges() {
    let setup = DualWrite::start();
    setup.proxy.ok([
        "EVAL",
        "redis.call('SET', KEYS[1], table.concat(redis.call('TIME')))",
        "1",
        "k",
    ]);
    setup.assert_converges();
}

#[test]
fn functions_are_loaded_called_and_deleted_remotely() {
    let setup = DualWrite::start();
    let library =
        format!("#!lua name=lib\nredis.register_function('count', function() {COUNT} end)");
    setup.proxy.ok(["FUNCTION", "LOAD", &library]);
    setup.proxy.ok("FCALL count 0");
    assert_replayed_exactly(&setup);
    assert_eq!(setup.b.ok("GET undeclared"), "1");
    setup.proxy.ok("FUNCTION DELETE lib");
    assert_replayed_exactly(&setup);
}

#[test]
fn a_restricted_users_script_gains_no_rights_remotely() {
    const BODY: &str = "redis.pcall('SET', 'admin:flag', 1) return redis.call('INCR', KEYS[1])";
    let setup = DualWrite::start();
    let library =
        format!("#!lua name=lib\nredis.register_function('bump', function(KEYS) {BODY} end)");
    setup.proxy.ok(["FUNCTION", "LOAD", &library]);
    setup.a.ok("ACL SETUSER app on >secret ~* &* +@all");
    let mut app = setup.proxy.client();
    app.ok("AUTH app secret");
    app.ok(["EVAL", COUNT, "0"]);
    eventually_eq(|| setup.b.ok("GET undeclared"), "1");

    setup.a.ok("ACL SETUSER app resetkeys ~app:*");
    app.ok(["EVAL", BODY, "1", "app:script"]);
    app.pipeline(["MULTI", "FCALL bump 1 app:function", "EXEC"]);
    eventually_eq(|| setup.b.ok("MGET app:script app:function"), ["1", "1"]);
    await_delivery(&setup.proxy, &setup.b);
    assert!(setup.b.ok("GET admin:flag").is_nil());
}

#[test]
fn a_script_that_answers_with_a_cluster_code_is_still_replicated() {
    let setup = DualWrite::start();
    for code in ["TRYAGAIN", "MOVED", "NOSCRIPT", "BUSY"] {
        let script = format!("redis.call('INCR', 'n') return redis.error_reply('{code} later')");
        setup.proxy.run(["EVAL", &script, "0"]).assert_error(code);
    }
    assert_replayed_exactly(&setup);
    assert_eq!(setup.b.ok("GET n"), "4");
}

#[test]
fn a_denied_command_does_not_get_its_keys_copied() {
    let setup = DualWrite::with(BY_PROXY);
    await_delivery(&setup.proxy, &setup.b);
    setup.b.ok("SET only-there 1");
    setup.a.ok("ACL SETUSER app on >secret ~app:* +eval +incr");
    let mut app = setup.proxy.client();
    app.ok("AUTH app secret");
    app.run("EVAL 'return 1' 1 only-there")
        .assert_error("NOPERM");
    assert!(app.run("MIGRATE 127.0.0.1 0 only-there").is_error());

    // This key becomes a suspect later, so the other would be repaired by the time it is.
    app.ok(["EVAL", "redis.call('INCR', KEYS[1])", "1", "app:n"]);
    eventually_eq(|| setup.b.ok("GET app:n"), "1");
    eventually("the repair to be counted", || repairs(&setup.proxy) > 0);
    assert_eq!(setup.b.ok("GET only-there"), "1");
}

#[test]
fn bodies_stored_in_format_1_are_found() {
    let setup = DualWrite::with(BY_PROXY);
    let stored: Vec<_> = include_str!("../../fixtures/capture-scripts-v1.txt")
        .lines()
        .collect();
    setup.a.ok(stored);
    let sha = setup.a.ok(["SCRIPT", "LOAD", COUNT]).text();
    setup.proxy.ok(["EVALSHA", &sha, "0"]);
    eventually_eq(|| setup.b.ok("GET undeclared"), "1");
}

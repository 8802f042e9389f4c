//! Scripts and functions.

use super::Mode;
use crate::support::*;

like_redis!(
    scripts_are_loaded_run_and_flushed,
    read_only_variants_see_the_scripts_and_the_writes,
    a_write_to_an_undeclared_key_is_read_back,
    functions_are_loaded_called_and_deleted,
    a_busy_script_can_be_killed,
);

const INCR: &str = "return redis.call('INCR', KEYS[1])";
const GET: &str = "return redis.call('GET', KEYS[1])";
const LIBRARY: &str = "#!lua name=counters
redis.register_function('bump', function(keys) return redis.call('INCR', keys[1]) end)
redis.register_function{function_name='peek', flags={'no-writes'},
    callback=function(keys) return redis.call('GET', keys[1]) end}";

fn scripts_are_loaded_run_and_flushed(mode: Mode) {
    let site = mode.start();
    let mut client = site.client();
    let sha = client.ok(["SCRIPT", "LOAD", INCR]).text();
    assert_eq!(client.run(["EVALSHA", &sha, "1", "n"]), 1);
    assert_eq!(client.run(["EVAL", INCR, "1", "n"]), 2);
    assert_eq!(client.run(["SCRIPT", "EXISTS", &sha, "ffff"]), [1, 0]);
    site.assert_converges();
    client.ok("SCRIPT FLUSH");
    for command in ["EVALSHA", "EVALSHA_RO"] {
        let reply = client.run([command, &sha, "1", "n"]);
        reply.assert_error("NOSCRIPT");
    }
    let broken = "EVAL 'this is not Lua' 0";
    assert_eq!(client.run(broken), site.primary().run(broken));
}

/// A replica does not have the scripts that were loaded on its master.
fn read_only_variants_see_the_scripts_and_the_writes(mode: Mode) {
    let site = mode.start();
    let mut client = site.client();
    let sha = site.primary().ok(["SCRIPT", "LOAD", GET]).text();
    for round in 0..50 {
        assert_eq!(client.run(["EVALSHA_RO", &sha, "1", "idle"]), Value::Nil);
        client.ok(format!("SET k {round}"));
        assert_eq!(client.ok(["EVALSHA_RO", &sha, "1", "k"]).int(), round);
    }
    assert_eq!(client.run(["EVAL_RO", GET, "1", "k"]), "49");
    let refused = client.run(["EVAL_RO", INCR, "1", "k"]);
    refused.assert_error("not allowed from read-only scripts");
}

fn a_write_to_an_undeclared_key_is_read_back(mode: Mode) {
    let site = mode.start();
    let mut client = site.client();
    if let super::Site::Split(split) = &site {
        split.replication.hold(Direction::Replies);
    }
    client.ok(["EVAL", "redis.call('SET', 'undeclared', 'v')", "1", "other"]);
    assert_eq!(site.run("GET undeclared"), "v");
}

fn functions_are_loaded_called_and_deleted(mode: Mode) {
    let site = mode.start();
    let mut client = site.client();
    assert_eq!(client.run(["FUNCTION", "LOAD", LIBRARY]), "counters");
    assert_eq!(client.run("FCALL_RO peek 1 n"), Value::Nil);
    assert_eq!(client.run("FCALL bump 1 n"), 1);
    assert_eq!(client.run("FCALL_RO peek 1 n"), "1");
    let listed = client.ok("FUNCTION LIST");
    assert_eq!(listed[0].field("library_name"), "counters");
    site.assert_converges();
    client.ok("FUNCTION DELETE counters");
    client.run("FCALL_RO peek 1 n").assert_error("not found");
    site.assert_converges();
}

/// SCRIPT KILL must not queue behind the script on a shared connection.
fn a_busy_script_can_be_killed(mode: Mode) {
    let servers = Redis::builder().config("busy-reply-threshold 10");
    let site = mode.on(&servers, "{ workers: 1, timeouts: { request: 60s } }");
    let (mut runner, mut killer) = (site.client(), site.client());
    killer.ok("PING");
    runner.send("EVAL 'while true do end' 0");
    eventually("the script runs", || site.primary().run("PING").is_error());
    assert_eq!(killer.run("SCRIPT KILL"), "OK");
    runner.read().assert_error("killed by user");
}

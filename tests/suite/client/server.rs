//! What clients learn about the server, and what they are kept from.

use super::Mode;
use super::site::scan;
use crate::support::*;

like_redis!(probes_find_a_standalone_master, a_scan_lists_every_key);
in_both_modes!(
    info_has_a_twinspan_section,
    own_keys_are_not_listed,
    own_keys_are_not_writable,
    topology_commands_are_denied,
    the_deny_list_is_configurable,
);

fn probes_find_a_standalone_master(mode: Mode) {
    let site = mode.start();
    let mut client = site.client();
    for name in [
        "redis_version",
        "role",
        "loading",
        "cluster_enabled",
        "maxmemory_policy",
    ] {
        assert_eq!(client.info(name).unwrap(), site.primary().info(name));
    }
    assert_eq!(client.ok("ROLE")[0], "master");
    for command in [
        "CONFIG GET databases",
        "COMMAND COUNT",
        "COMMAND INFO get",
        "ACL WHOAMI",
    ] {
        assert_eq!(client.ok(command), site.primary().ok(command));
    }
    client.ok("CONFIG SET maxmemory-samples 7");
    let changed = client.ok("CONFIG GET maxmemory-samples");
    assert_eq!(changed, ["maxmemory-samples", "7"]);
    assert!(matches!(client.resp3().ok("INFO"), Value::Verbatim(_)));
}

fn a_scan_lists_every_key(mode: Mode) {
    let site = mode.start();
    let mut client = site.client();
    client.pipeline((0..500).map(|n| format!("SET key:{n} v")));
    let mut keys = scan(&mut client, "SCAN {} MATCH key:1* COUNT 20 TYPE string");
    keys.sort();
    keys.dedup();
    assert_eq!(keys.len(), 111);
}

fn info_has_a_twinspan_section(mode: Mode) {
    let site = mode.start();
    let has = |command, heading| site.ok(command).text().contains(heading);
    for command in ["INFO", "INFO all", "INFO twinspan", "INFO server TWINSPAN"] {
        assert!(has(command, "# Twinspan\r\n"), "{command}");
    }
    assert!(!has("INFO server", "# Twinspan") && !has("INFO twinspan", "# Server"));
}

fn own_keys_are_not_listed(mode: Mode) {
    let site = mode.start();
    let own = (0..5).map(|n| format!("SET __twinspan:test:{n} v"));
    site.primary().client().pipeline(own);
    for mut client in [site.client(), site.client().resp3()] {
        client.ok("DEL visible");
        assert_eq!(client.run("RANDOMKEY"), Value::Nil);
        client.ok("SET visible v");
        assert_eq!(client.run("KEYS *"), ["visible"]);
        assert_eq!(scan(&mut client, "SCAN {} COUNT 2"), ["visible"]);
        assert_eq!(client.pipeline(["RANDOMKEY"; 20]), ["visible"; 20]);
        let results = &client.pipeline(["MULTI", "KEYS *", "SCAN 0 COUNT 999", "EXEC"])[3];
        assert!(
            results[0] == ["visible"] && results[1][1] == ["visible"],
            "{results:?}"
        );
    }
}

fn own_keys_are_not_writable(mode: Mode) {
    let site = mode.start();
    site.primary().ok("SET __twinspan:test kept");
    let mut client = site.client();
    client.pipeline(["SET k v", "RPUSH list 1"]);
    for command in [
        "SET __twinspan:test x",
        "DEL k __twinspan:test",
        "MSET k x __twinspan:test x",
        "RENAME k __twinspan:test",
        "COPY k __twinspan:test REPLACE",
        "EXPIRE __twinspan:test 0",
        "SORT list STORE __twinspan:test",
        "BLMOVE list __twinspan:new LEFT LEFT 0",
        "EVAL 'redis.call(\"DEL\", KEYS[1])' 1 __twinspan:test",
    ] {
        client.run(command).assert_error("__twinspan:");
        let replies = client.pipeline(["MULTI", "DEL k", command, "EXEC"]);
        replies[3].assert_error("EXECABORT");
    }
    assert_eq!(site.primary().run("MGET __twinspan:test k"), ["kept", "v"]);
}

fn topology_commands_are_denied(mode: Mode) {
    let site = mode.start();
    let spare = Redis::start();
    let mut client = site.client();
    for command in [
        "SHUTDOWN NOSAVE",
        &format!("replicaof 127.0.0.1 {}", spare.port()),
        "SlaveOf NO ONE",
        "FAILOVER",
        "PSYNC ? -1",
        "SYNC",
        "REPLCONF listening-port 1",
    ] {
        client.run(command).assert_error("deny_commands");
        client.pipeline(["MULTI", command, "EXEC"])[2].assert_error("EXECABORT");
    }
    assert_eq!(client.run("INCR n"), 1);
}

fn the_deny_list_is_configurable(mode: Mode) {
    let site = mode.with("deny_commands: [KEYS, config set]");
    site.run("KEYS *").assert_error("deny_commands");
    site.run("CONFIG SET hz 20").assert_error("deny_commands");
    assert_eq!(site.run("CONFIG GET hz"), ["hz", "10"]);
    assert_eq!(site.run("DEBUG SLEEP 0"), "OK");
}

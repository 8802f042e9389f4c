//! `twinspan check --connect`.

use super::*;

fn file(mode: &str, a: &str, b: &str) -> String {
    format!("mode: {mode}\nlocal_dc: a\ndatacenters:\n  a: {{ {a} }}\n  b: {{ {b} }}\n")
}

fn check(mode: &str, a: &str, b: &str) -> Finished {
    Proxy::new(&file(mode, a, b)).cli("check --connect")
}

#[test]
fn a_sound_deployment_passes_and_is_left_untouched() {
    let (a, b) = (Redis::start(), Redis::start());
    a.ok("SET 1 mine");
    let before = a.info("rdb_changes_since_last_save");
    check("dual-write", &a.yaml(), &b.yaml())
        .assert_code(0)
        .assert_says(&format!("ok      DC b, {}: master", b.addr()));
    assert_eq!(a.info("rdb_changes_since_last_save"), before);
    check("split", &a.yaml(), &a.start_replica().yaml())
        .assert_code(0)
        .assert_says("replica");
}

#[test]
fn an_unreachable_node_is_found_only_with_connect() {
    let (a, nobody) = (Redis::start(), Port::reserve());
    let proxy = Proxy::new(&file(
        "split",
        &a.yaml(),
        &format!("nodes: [{}]", nobody.addr()),
    ));
    proxy.cli("check").assert_code(0).assert_says("is valid");
    proxy
        .cli("check --connect")
        .assert_code(1)
        .assert_says(&format!("DC b, {}: unreachable", nobody.addr()));
    assert_eq!(
        proxy.cli("check --connect --json").json()[2]["severity"],
        "error"
    );
}

#[test]
fn unreachable_sentinels_and_cluster_seeds_are_found() {
    let (sentinel, seed) = (Port::reserve(), Port::reserve());
    let a = format!("sentinel: {{ name: main, nodes: [{}] }}", sentinel.addr());
    check("dual-write", &a, &format!("cluster: [{}]", seed.addr()))
        .assert_code(1)
        .assert_says(&format!("DC a, {}: unreachable", sentinel.addr()))
        .assert_says(&format!("DC b, {}: unreachable", seed.addr()));
}

#[test]
fn password_mistakes_are_told_apart() {
    let (open, locked) = (Redis::start(), Redis::builder().password("right").start());
    let with = |redis: &Redis, password: &str| format!("{}, password: {password}", redis.yaml());
    let wrong = check("dual-write", &open.yaml(), &with(&locked, "hunter2"));
    wrong.assert_code(1).assert_says("wrong password");
    assert!(!wrong.stdout.contains("hunter2"));
    check("dual-write", &open.yaml(), &locked.yaml())
        .assert_code(1)
        .assert_says("asks for a password");
    check("dual-write", &with(&open, "x"), &with(&locked, "right"))
        .assert_code(1)
        .assert_says("has no password");
}

#[test]
fn missing_permissions_are_named() {
    let (a, b) = (Redis::start(), Redis::start());
    let login = format!("{}, username: proxy, password: pw", b.yaml());
    b.ok("SET 1 mine");
    for (rules, missing) in [
        ("~* +@all -eval -xadd", "eval, xadd"),
        ("~app:* +@all", "all keys"),
        ("~* +@all -multi", "multi"),
        ("~* +@all -info", "info"),
    ] {
        b.ok(format!("ACL SETUSER proxy reset on >pw &* {rules}"));
        check("dual-write", &a.yaml(), &login)
            .assert_code(1)
            .assert_says(&format!("lacks permission for: {missing}"));
    }
    assert_eq!(b.ok("GET 1"), "mine");
}

#[test]
fn a_dc_that_is_the_proxy_itself_is_found() {
    let a = Redis::start();
    check("dual-write", &a.yaml(), "nodes: [$LISTEN]")
        .assert_code(1)
        .assert_says("the proxy itself");
    check("dual-write", &a.yaml(), "nodes: ['localhost:$PORT']")
        .assert_code(1)
        .assert_says("the proxy itself");
    let running = Proxy::start(&single(&a));
    let disguise = Relay::to(&running.addr());
    check("dual-write", &a.yaml(), &disguise.yaml())
        .assert_code(1)
        .assert_says("is a Twinspan proxy");
}

#[test]
fn a_dc_that_is_another_dcs_server_is_found() {
    let a = Redis::start();
    let disguise = Relay::to(&a.addr());
    check("dual-write", &a.yaml(), &disguise.yaml())
        .assert_code(1)
        .assert_says("the same server as");
    check("dual-write", &a.yaml(), &a.start_replica().yaml())
        .assert_code(1)
        .assert_says("independent DCs");
}

#[test]
fn eviction_matters_in_dual_write_only() {
    let (a, b) = (Redis::start(), Redis::start());
    b.ok("CONFIG SET maxmemory 100mb maxmemory-policy allkeys-lru");
    check("dual-write", &a.yaml(), &b.yaml())
        .assert_code(1)
        .assert_says("allkeys-lru can evict the checkpoints");
    Proxy::new(&single(&b))
        .cli("check --connect")
        .assert_code(0);
    b.ok("CONFIG SET maxmemory-policy volatile-lru");
    check("dual-write", &a.yaml(), &b.yaml())
        .assert_code(0)
        .assert_says("warning")
        .assert_says("volatile-lru");
}

#[test]
fn two_masters_in_split_are_an_error() {
    let (a, b) = (Redis::start(), Redis::start());
    check("split", &a.yaml(), &b.yaml())
        .assert_code(1)
        .assert_says("master");
}

#[test]
fn discovered_servers_are_checked_too() {
    let (group, cluster) = (SentinelGroup::start(1, 1), Cluster::start(2, 0));
    let finished = check("dual-write", &group.yaml(), &cluster.yaml());
    finished
        .assert_code(0)
        .assert_says(&format!("{}: master", group.master().addr()));
    for master in cluster.masters() {
        finished.assert_says(&format!("{}: master", master.addr()));
    }
}

#[test]
fn replication_capture_gets_advice_on_the_backlog_and_on_psync() {
    let (a, b) = (Redis::start(), Redis::start());
    let yaml = file("dual-write", &a.yaml(), &b.yaml()) + "dual_write: { capture: replication }";
    let proxy = Proxy::new(&yaml);
    a.ok("CONFIG SET repl-backlog-size 1mb");
    proxy
        .cli("check --connect")
        .assert_code(0)
        .assert_says("repl-backlog-size is 1024 KiB");
    a.ok("ACL SETUSER default -psync -replconf");
    proxy
        .cli("check --connect")
        .assert_code(1)
        .assert_says("capture: proxy");
}

#[test]
fn placement_is_judged_for_each_dc() {
    let a = Redis::start();
    let b = a.start_replica();
    check("split", &a.yaml(), &b.yaml())
        .assert_says("placement: losing DC a")
        .assert_says("placement: losing DC b");
}

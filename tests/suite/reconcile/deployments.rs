//! Sync, verify and repair on Sentinel and Cluster.

use super::*;

#[test]
fn clusters_of_different_sizes_are_synced_and_repaired() {
    let (a, b) = (Cluster::start(3, 0), Cluster::start(2, 0));
    for n in 0..300 {
        a.run(format!("RPUSH k{n} item {n}"));
    }
    a.run("SET counter 1000000");
    b.run("SET k7 stale");
    b.run("SET extra 1");
    for master in a.masters() {
        master.ok(sync::LOAD_LIBRARY);
    }
    let dcs = [a.yaml(), b.yaml()];
    let [in_a, in_b] = ["a", "b"].map(|dc| Proxy::start(&config(dc, &[&dcs[0], &dcs[1]], "")));
    wait_for_sources(&in_a, 2);
    wait_for_problem(&in_a, "DC b was never synced");
    in_a.cli("verify")
        .assert_code(1)
        .assert_says("differ in 302 of 302 keys");

    let increments = under_load(
        &[&in_a],
        |client, _| drop(client.ok("INCR counter")),
        || {
            in_b.cli("sync --from a --to b --delete-extra")
                .assert_code(0)
                .assert_says("1 deleted");
        },
    );
    assert_converges(&a, &b);
    assert_eq!(b.run("GET counter"), (1_000_000 + increments).to_string());
    in_b.cli("verify").assert_code(0);
    eventually("the lines go away", || problems(&in_a).is_empty());

    let script = "local t = redis.call('TIME')[2] redis.call('SET', KEYS[1], t) return t";
    let times: Vec<Value> = (0..20)
        .map(|n| in_b.ok(["EVAL", script, "1", &format!("t{n}")]))
        .collect();
    for (n, time) in times.into_iter().enumerate() {
        eventually_eq(|| a.run(format!("GET t{n}")), time);
    }

    plant(b.masters()[1], "FLUSHALL");
    follow_advice(&in_a, &wait_for_problem(&in_a, "DC b was emptied"));
    assert_converges(&a, &b);
    assert_eq!(b.run("LLEN k7"), 2);
}

#[test]
fn a_cluster_takes_what_it_can_from_a_standalone_server() {
    let (a, b) = (Redis::start(), Cluster::start(2, 0));
    sync::fill_with_every_kind(&a);
    let file = without_proxy(
        &a.yaml(),
        &b.yaml(),
        "dual_write: { reconcile: { memory: 1MiB } }",
    );
    if b.masters()[0].run("SELECT 5").is_error() {
        file.cli("sync --from a --to b")
            .assert_code(1)
            .assert_says("DC b has no database 5");
        file.cli("verify")
            .assert_code(1)
            .assert_says("db 5 \"elsewhere\": missing in b");
        a.client().pipeline(["SELECT 5", "FLUSHDB"]);
    }
    file.cli("sync --from a --to b").assert_code(0);
    assert_converges(&a, &b);

    // A key is found though its slot is half way to another shard.
    let owner = b.master_of("list");
    let other = b
        .masters()
        .into_iter()
        .find(|master| master.port() != owner.port())
        .unwrap();
    let migration = b.begin_migration(b.slot_of("list"), other);
    migration.move_key("list");
    file.cli("verify").assert_code(0);
    migration.finish();
}

#[test]
fn a_hot_standby_is_repaired_from_the_primary_whichever_proxy_wrote() {
    let (dcs, in_b) = both_active("primary_dc: a");
    let script = "local t = redis.call('TIME')[2] redis.call('SET', KEYS[1], t) return t";
    let time = in_b.ok(["EVAL", script, "1", "stamp"]);
    eventually_eq(|| dcs.b.ok("GET stamp"), time.clone());
    assert_eq!(dcs.a.ok("GET stamp"), time);
    in_b.cli("verify").assert_code(0);
}

#[test]
fn repairs_go_on_after_a_sentinel_failover() {
    let (a, b) = (Redis::start(), SentinelGroup::start(1, 1));
    fill(&a, "k", 100);
    let proxy = Proxy::start(&config("a", &[&a.yaml(), &b.yaml()], WITH_REPLIES));
    follow_advice(&proxy, &wait_for_problem(&proxy, "DC b was never synced"));
    assert_converges(&a, &b);

    // The replica must have the copied keys, or the failover loses them.
    let replicated = b
        .master()
        .client()
        .pipeline(["SET __twinspan:test 1", "WAIT 1 0"]);
    assert_eq!(replicated[1], 1);
    let master = b.failover();
    plant(master, "SET counter 41");
    proxy.ok("INCR counter");
    eventually_eq(|| master.ok("GET counter"), "1");
    eventually("verify agrees", || {
        proxy.cli("verify").stdout.contains("are equal")
    });
}

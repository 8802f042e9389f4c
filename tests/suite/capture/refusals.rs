//! Writes that could not be replicated are refused before they run.

use super::*;

#[test]
fn a_full_journal_refuses_the_writes_of_a_pipeline_and_runs_its_reads() {
    let setup = DualWrite::with("dual_write: { journal: { max_size: 1MiB } }");
    let mut client = setup.proxy.client();
    client.ok("SET small 1");
    setup.to_b.cut();
    let (value, mut accepted) = ("x".repeat(20_000), 0);
    eventually("a refusal", || {
        let replies = client.pipeline((0..10).map(|_| ["RPUSH", "list", &value]));
        accepted += replies.iter().filter(|reply| !reply.is_error()).count() as i64;
        replies.iter().any(Value::is_error)
    });

    let big = format!("SET refused {}", "x".repeat(500_000));
    let replies = client.pipeline([
        "GET small",
        &big,
        "GET small",
        "MULTI",
        "GET small",
        &big,
        "EXEC",
        "GET small",
    ]);
    replies[1].assert_error("journal is full");
    replies[6].assert_error("journal is full");
    [0, 2, 7]
        .into_iter()
        .for_each(|read| assert_eq!(replies[read], "1"));
    assert_eq!(setup.a.ok("EXISTS refused"), 0);
    assert_eq!(setup.a.ok("LLEN list"), accepted);

    setup.to_b.heal();
    eventually("room for writes", || !client.run("SET small 2").is_error());
    setup.assert_converges();
}

#[test]
fn what_a_cluster_could_not_follow_is_refused() {
    let (a, b) = (Redis::start(), Cluster::start(2, 0));
    let proxy = proxy_between(&a.yaml(), &b.yaml(), "");
    let mut client = proxy.client();
    client.pipeline([
        "MSET a 1 b 2 c 3",
        "RPUSH list x y",
        "BLPOP none list 1",
        "DEL b c",
        "SET {a}2 1",
    ]);
    client.ok("RENAME {a}2 {a}3");

    client.run("RENAME a b").assert_error("CROSSSLOT");
    client.run("MOVE a 1").assert_error("database 0");
    client.ok("WATCH a");
    client.pipeline(["MULTI", "INCR a", "INCR b", "EXEC"])[3].assert_error("CROSSSLOT");
    // The refused transaction has let go of its watch.
    proxy.ok("INCR a");
    assert_eq!(
        client.pipeline(["MULTI", "INCR a", "GET b", "EXEC"])[3][0],
        3
    );

    client.ok("SELECT 1");
    client.run("SET a 1").assert_error("database 0");
    assert!(client.ok("GET a").is_nil());
    assert_converges(&a, &b);
    assert_eq!(count(&proxy, "refused_writes"), 5);
}

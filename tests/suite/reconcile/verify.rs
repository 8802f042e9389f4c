//! `twinspan verify`, and the background sweep.

use serde_json::json;

use super::*;

#[test]
fn lists_each_kind_of_difference() {
    let (a, b) = (Redis::start(), Redis::start());
    for server in [&a, &b] {
        sync::fill_with_every_kind(server);
        server.ok("PEXPIREAT string 4000000000000");
        server.ok("PEXPIREAT hash 4000000000000");
    }
    let file = without_proxy(&a.yaml(), &b.yaml(), "");
    file.cli("verify")
        .assert_code(0)
        .assert_says("12 keys compared");

    a.ok("SET only-a 1");
    b.client().pipeline(["SELECT 9", "SET only-b 1"]);
    b.ok("LSET list 1 other");
    b.ok("ZADD zset 0.2 a");
    b.ok("XACK stream workers 2-1");
    b.ok("PERSIST string");
    b.ok("FUNCTION FLUSH");
    let report = file.cli("verify --json").assert_code(1).json();
    let brief = |d: &Json| json!([d["db"], d["key"], d["kind"], d["missing_in"]]);
    let listed: Vec<Json> = report["differences"]
        .as_array()
        .unwrap()
        .iter()
        .map(brief)
        .collect();
    let expected = [
        json!([0, "list", "value", []]),
        json!([0, "only-a", "missing", ["b"]]),
        json!([0, "stream", "value", []]),
        json!([0, "string", "deadline", []]),
        json!([0, "zset", "value", []]),
        json!([9, "only-b", "missing", ["a"]]),
    ];
    assert_eq!(listed, expected);
    assert_eq!(report["functions"], json!(["tools"]));
    file.cli("verify --limit 1")
        .assert_code(1)
        .assert_says("and 5 more");

    b.kill();
    file.cli("verify").assert_code(2).assert_says("DC b");
}

#[test]
fn equal_content_in_different_encodings_is_equal() {
    let encodings = "hash-max-listpack-entries 0\nzset-max-listpack-entries 0\nset-max-intset-entries 0\nhll-sparse-max-bytes 0\nrdbcompression no";
    let (a, b) = (Redis::start(), Redis::builder().config(encodings).start());
    for (server, members) in [(&a, "1 2 3 4"), (&b, "3 4 1 2")] {
        for command in ["HSET hash", "ZADD zset", "SADD set", "PFADD visitors"] {
            server.ok(format!("{command} {members}"));
        }
        server.ok(["SET", "text", &"compressible".repeat(50)]);
    }
    a.ok("PFCOUNT visitors");
    for key in ["hash", "zset", "set", "visitors", "text"] {
        assert_ne!(a.ok(["DUMP", key]), b.ok(["DUMP", key]));
    }
    without_proxy(&a.yaml(), &b.yaml(), "")
        .cli("verify")
        .assert_code(0);
}

#[test]
fn writes_in_flight_are_not_differences() {
    let (dcs, in_b) = both_active("");
    for relay in [&dcs.to_a, &dcs.to_b] {
        relay.delay(Duration::from_millis(15));
    }
    plant(&dcs.b, "SET planted 1");
    // The command has no delay of its own, so it sees many writes on one side only.
    let file = without_proxy(&dcs.a.yaml(), &dcs.b.yaml(), "");
    let step = |client: &mut Client, n| {
        let name = client.local_addr();
        client.pipeline([
            format!("SET {name}:{n} v"),
            format!("DEL {name}:{}", n / 2),
            "INCR counter".to_owned(),
        ]);
    };
    under_load(&[&dcs.proxy, &in_b], step, || {
        for _ in 0..3 {
            let report = file.cli("verify --json").assert_code(1).json();
            assert_eq!(report["different"], 1, "{report}");
            assert_eq!(report["differences"][0]["key"], "planted");
        }
    });
}

#[test]
fn the_sweep_reports_what_bypassed_the_proxy_and_leaves_it() {
    let dcs = one_active("dual_write: { reconcile: { sweep: 200ms } }");
    plant(&dcs.b, "SET stray 1");
    wait_for_problem(&dcs.proxy, "1 key differs");
    assert_eq!([dcs.a.ok("EXISTS stray"), dcs.b.ok("EXISTS stray")], [0, 1]);
    plant(&dcs.b, "DEL stray");
    eventually("the line goes away", || problems(&dcs.proxy).is_empty());
}

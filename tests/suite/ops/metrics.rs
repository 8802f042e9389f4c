//! `/metrics` and the alert rules.

use std::collections::BTreeSet;
use std::process::Command;

use super::*;

const ALERTS: &str = include_str!("../../../deploy/alerts.yaml");
const MANUAL: &str = include_str!("../../../docs/operations.md");

#[test]
fn requests_are_counted_by_command_and_route() {
    let split = Split::with("read: { your_writes: false, max_lag: 60s }");
    let proxy = &split.proxy;
    eventually("the replica serves reads", || {
        proxy.metric("twinspan_node_serves_reads", &[("dc", "b")]) == 1.0
    });
    let mut client = proxy.client();
    client.pipeline(["SET k v"; 3]);
    client.pipeline(["GET other"; 5]);
    client.run("INCR k").assert_error("integer");

    let count = |name: &str, command, route| {
        proxy.metric(
            &format!("twinspan_{name}"),
            &[("command", command), ("route", route)],
        )
    };
    eventually_eq(|| count("request_errors_total", "incr", "primary"), 1.0);
    assert_eq!(count("requests_total", "set", "primary"), 3.0);
    assert_eq!(count("requests_total", "get", "replica"), 5.0);
    assert_eq!(count("request_errors_total", "get", "replica"), 0.0);
    assert_eq!(
        count("request_duration_seconds_count", "get", "replica"),
        5.0
    );
    assert_eq!(proxy.metric("twinspan_clients_connected", &[]), 1.0);
    assert_eq!(proxy.metric("twinspan_node_up", &[]), 2.0);
}

#[test]
fn latency_and_replica_lag_follow_the_network() {
    let split = Split::start();
    split.to_master.delay(std::time::Duration::from_millis(30));
    split.replication.hold_both();
    split.proxy.ok("SET k v");
    let within = |le| {
        split.proxy.metric(
            "twinspan_request_duration_seconds_bucket",
            &[("command", "set"), ("le", le)],
        )
    };
    eventually_eq(|| within("+Inf"), 1.0);
    assert_eq!(within("0.05"), 0.0);
    eventually("the replica falls behind", || {
        split
            .proxy
            .metric("twinspan_replica_lag_seconds", &[("dc", "b")])
            > 0.3
    });
}

#[test]
fn clients_cannot_add_labels() {
    let redis = Redis::start();
    let proxy = Proxy::start(&single(&redis));
    let mut client = proxy.client();
    client.pipeline((0..200).flat_map(|n| {
        [
            format!("madeup{n}"),
            format!("OBJECT madeup{n}"),
            format!("GET madeup{n}"),
        ]
    }));
    eventually_eq(|| proxy.metric("twinspan_requests_total", &[]), 600.0);
    assert!(!proxy.get("/metrics").contains("madeup"));
}

#[test]
fn a_link_reports_its_backlog_and_age() {
    let dcs = DualWrite::start();
    let link = |name: &str| {
        dcs.proxy
            .metric(&format!("twinspan_link_{name}"), &[("dc", "b")])
    };
    dcs.proxy.ok("SET first 1");
    eventually_eq(|| link("delivered_records_total"), 1.0);
    dcs.cut();
    dcs.proxy
        .client()
        .pipeline((0..10).map(|n| format!("SET k{n} {}", "x".repeat(1000))));
    eventually_eq(|| link("backlog_records"), 10.0);
    assert!(link("backlog_bytes") > 10_000.0);
    eventually("the writes grow old", || {
        link("oldest_write_age_seconds") > 0.2
    });
    assert!(link("lag_seconds") > 0.2);
    eventually_eq(|| link("up"), 0.0);

    dcs.heal();
    eventually_eq(|| link("delivered_records_total"), 11.0);
    eventually_eq(
        || link("backlog_bytes") + link("oldest_write_age_seconds"),
        0.0,
    );
}

fn metric_names(text: &str) -> BTreeSet<&str> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    words
        .filter(|word| word.starts_with("twinspan_") && *word != "twinspan_")
        .collect()
}

#[test]
fn the_alerts_and_the_manual_name_the_metrics_that_exist() {
    let page = DualWrite::start().proxy.get("/metrics");
    let declared: String = page
        .lines()
        .filter(|line| line.starts_with("# TYPE"))
        .flat_map(|line| [line, "\n"])
        .collect();
    let served = metric_names(&declared);
    assert_eq!(metric_names(MANUAL), served);
    assert_eq!(metric_names(ALERTS).difference(&served).next(), None);
}

#[test]
#[ignore = "needs promtool"]
fn promtool_accepts_the_metrics_and_the_alerts() {
    let dcs = DualWrite::start();
    dcs.proxy
        .client()
        .pipeline(["SET k v", "GET k", "NONSENSE"]);
    let page = dcs.proxy.dir().join("metrics");
    std::fs::write(&page, dcs.proxy.get("/metrics")).unwrap();
    for line in [
        "promtool check metrics < \"$0\"",
        "promtool check rules deploy/alerts.yaml",
        "promtool test rules tests/fixtures/alerts-test.yaml",
    ] {
        let mut shell = Command::new("sh");
        shell
            .args(["-c", line])
            .arg(&page)
            .current_dir(env!("CARGO_MANIFEST_DIR"));
        Finished::run(&mut shell).assert_code(0);
    }
}

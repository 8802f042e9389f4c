//! Health, status, and who may change what.

use super::*;

fn code(proxy: &Proxy, method: &str, path: &str, headers: &[&str]) -> u16 {
    proxy.http(method, path, headers).unwrap().0
}

#[test]
fn losing_the_primary_dc_is_a_problem_but_the_proxy_stays_ready() {
    let split = Split::start();
    eventually("the replica serves reads", || {
        split
            .proxy
            .metric("twinspan_node_serves_reads", &[("dc", "b")])
            == 1.0
    });
    split.to_master.cut();
    split.replication.cut();
    split.proxy.wait_for_status("writes are refused", |status| {
        status["topology"]["writable"] == false
    });
    assert_eq!(code(&split.proxy, "GET", "/readyz", &[]), 200);
    split.proxy.cli("health").assert_code(0);
    split
        .proxy
        .cli("status")
        .assert_says("REFUSED")
        .assert_says("DOWN")
        .assert_says("PROBLEMS");

    split.replica.kill();
    eventually_eq(|| code(&split.proxy, "GET", "/readyz", &[]), 503);
    assert_eq!(code(&split.proxy, "GET", "/healthz", &[]), 200);
    split
        .proxy
        .cli("health")
        .assert_code(1)
        .assert_says("no server to read from");
}

#[test]
fn a_cut_link_shows_in_status_and_is_logged_once() {
    let dcs = DualWrite::start();
    dcs.proxy.ok("SET before 1");
    eventually_eq(|| dcs.b.ok("GET before"), "1");
    dcs.proxy
        .wait_for_status("the write is confirmed", |status| {
            status["replication"]["links"][0]["backlog_records"] == 0
        });
    dcs.cut();
    dcs.proxy.ok("SET during 1");
    dcs.proxy
        .wait_for_status("the link is down with a backlog", |status| {
            let link = &status["replication"]["links"][0];
            link["up"] == false && link["backlog_records"] == 1
        });
    assert_eq!(code(&dcs.proxy, "GET", "/readyz", &[]), 200);
    assert_eq!(
        dcs.proxy.cli("status --json").json()["replication"]["links"][0]["dc"],
        "b"
    );
    dcs.proxy
        .cli("status")
        .assert_code(0)
        .assert_says("BACKLOG")
        .assert_says(&dcs.to_b.addr());

    let attempts = dcs.to_b.accepted();
    eventually("it has retried many times", || {
        dcs.to_b.accepted() > attempts + 15
    });
    let log = dcs.proxy.log();
    let messages: Vec<_> = log
        .lines()
        .filter_map(|line| line.split_once(" WARN "))
        .map(|(_, text)| text)
        .collect();
    let distinct: std::collections::HashSet<_> = messages.iter().collect();
    assert!(
        !messages.is_empty() && messages.len() <= distinct.len() + 1 && messages.len() < 8,
        "{log}"
    );
}

#[test]
fn a_web_page_cannot_trigger_a_change() {
    let redis = Redis::start();
    let proxy = Proxy::start(&single(&redis));
    assert_eq!(code(&proxy, "POST", "/api/reload", &[]), 200);
    assert_eq!(code(&proxy, "GET", "/api/reload", &[]), 405);
    for header in [
        "Origin: http://page.example",
        "Sec-Fetch-Site: cross-site",
        "Host: rebound.example",
    ] {
        assert_eq!(
            code(&proxy, "POST", "/api/reload", &[header]),
            403,
            "{header}"
        );
    }
}

#[test]
fn beyond_loopback_a_change_needs_the_token() {
    let redis = Redis::start();
    let mut proxy = Proxy::start(&single(&redis));
    let everywhere = proxy.admin_addr().replace("127.0.0.1", "0.0.0.0");
    proxy.change_config(&format!("admin: {{ listen: {everywhere:?} }}"));
    proxy.wait_for_log(&format!("http://{everywhere}/"));
    assert_eq!(code(&proxy, "POST", "/api/reload", &[]), 403);
    assert_eq!(
        code(&proxy, "GET", "/metrics", &["Host: proxy.example"]),
        200
    );
    proxy
        .cli("reload")
        .assert_code(2)
        .assert_says("admin.token");

    change(&mut proxy, "admin: { token: open-sesame }");
    assert_eq!(
        code(
            &proxy,
            "POST",
            "/api/reload",
            &["Authorization: Bearer guess"]
        ),
        401
    );
    assert_eq!(
        code(
            &proxy,
            "POST",
            "/api/reload",
            &["Authorization: Bearer open-sesame"]
        ),
        200
    );
    proxy.cli("reload").assert_code(0).assert_says("in force");
    assert!(!(proxy.log() + &proxy.get("/api/status")).contains("open-sesame"));
}

#[test]
fn status_needs_neither_the_passwords_nor_the_file() {
    let redis = Redis::builder().password("pw").start();
    let mut proxy =
        Proxy::new(&(single(&redis) + "    password: ${PASSWORD}\n")).env("PASSWORD", "pw");
    proxy.launch();
    proxy.wait_until_ready();
    Finished::run(&mut twinspan(proxy.dir(), "status"))
        .assert_code(0)
        .assert_says("No problems");
    let elsewhere = tempfile::tempdir().unwrap();
    let by_address = format!("status --admin {}", proxy.admin_addr());
    Finished::run(&mut twinspan(elsewhere.path(), by_address)).assert_says(&redis.addr());

    proxy.kill();
    proxy
        .cli("status")
        .assert_code(2)
        .assert_says("is the proxy running?");
}

#[test]
fn conflicts_show_their_data_only_to_a_trusted_caller() {
    let dcs = DualWrite::with("admin: { listen: $ADMIN, token: open-sesame }");
    let _other = cause_conflict(&dcs, "private-key", "private-value");
    let sees = |headers: &[&str]| {
        dcs.proxy
            .http("GET", "/api/status", headers)
            .unwrap()
            .1
            .contains("private-")
    };
    assert!(sees(&[]));
    assert!(!sees(&["Host: rebound.example"]));
    assert!(sees(&[
        "Host: rebound.example",
        "Authorization: Bearer open-sesame"
    ]));
    assert!(!dcs.proxy.get("/metrics").contains("private-"));
    assert_eq!(dcs.proxy.metric("twinspan_conflicts_total", &[]), 1.0);
    dcs.proxy.cli("status").assert_says("conflicts 1");
}

//! Several DCs, both directions, a standby, and DCs that come and go.

use super::*;

#[test]
fn each_remote_goes_at_its_own_pace() {
    let (a, b, c) = (Redis::start(), Redis::start(), Redis::start());
    let to_c = Relay::to(&c.addr());
    let proxy = Proxy::start(&dual_write_yaml(
        &[("a", a.yaml()), ("b", b.yaml()), ("c", to_c.yaml())],
        "",
    ));
    to_c.cut();
    count_up(&proxy, 50);
    assert_counted_once(&b, 50);
    wait_until_delivered(&proxy, "b");

    let behind = link_in(&proxy.status(), "c");
    assert!(behind["backlog_records"].as_u64() >= Some(50), "{behind}");
    assert!(behind["backlog_bytes"].as_u64() > Some(0), "{behind}");
    assert!(
        behind["oldest_age_seconds"].as_f64() > Some(0.0),
        "{behind}"
    );
    to_c.heal();
    assert_counted_once(&c, 50);
}

#[test]
fn both_directions_at_once_do_not_loop() {
    let dcs = linked("");
    let other = dcs.start_proxy("b");
    std::thread::scope(|scope| {
        scope.spawn(|| count_up(&other, 200));
        count_up(&dcs.proxy, 200);
    });
    assert_counted_once(&dcs.a, 400);
    assert_counted_once(&dcs.b, 400);
    for (proxy, to) in [(&dcs.proxy, "b"), (&other, "a")] {
        wait_until_delivered(proxy, to);
    }
    assert_counted_once(&dcs.a, 400);
}

#[test]
fn a_standby_gets_the_primarys_writes_and_serves_them_once_it_has_them() {
    let dcs = linked("{ primary_dc: b, read: { max_lag: 1h } }");
    let mut client = dcs.proxy.client();
    for expected in 1..=50 {
        client.ok("INCR n");
        assert_eq!(client.ok("GET n"), expected.to_string());
    }
    assert_counted_once(&dcs.b, 50);
    assert_counted_once(&dcs.a, 50);

    client.ok("HSET h f v");
    eventually("the standby serves the read", || {
        assert_eq!(client.ok("HGET h f"), "v");
        dcs.a.calls("hget") > 0
    });
}

#[test]
fn a_dc_added_by_a_reload_gets_the_writes_from_then_on() {
    let mut dcs = linked("");
    let c = Redis::start();
    dcs.proxy.ok("LPUSH early 1");
    eventually_eq(|| dcs.b.ok("EXISTS early"), 1);
    dcs.proxy
        .change_config(&format!("datacenters: {{ c: {{ {} }} }}", c.yaml()));
    wait_until_delivered(&dcs.proxy, "c");
    count_up(&dcs.proxy, 5);
    assert_counted_once(&c, 5);
    assert_eq!(c.calls("lpush"), 0);

    wait_until_delivered(&dcs.proxy, "c");
    dcs.proxy.change_config("datacenters: { c: null }");
    dcs.proxy
        .wait_for_status("the link is gone", |status| link_in(status, "c").is_null());
}

#[test]
fn a_removed_dcs_backlog_is_kept_until_it_is_delivered_or_discarded() {
    let (a, b, c) = (Redis::start(), Redis::start(), Redis::start());
    let to_c = Relay::to(&c.addr());
    let with_c = dual_write_yaml(&[("a", a.yaml()), ("b", b.yaml()), ("c", to_c.yaml())], "");
    let mut proxy = Proxy::start(&with_c);
    let remove_with_backlog = |proxy: &mut Proxy| {
        to_c.cut();
        count_up(proxy, 5);
        wait_for_backlog(proxy, "c", 5);
        proxy.change_config("datacenters: { c: null }");
        wait_for_problem(proxy, "DC c was removed with a backlog");
    };

    remove_with_backlog(&mut proxy);
    proxy.stop();
    let entry = b.ok("HVALS __twinspan:{reconcile}:sources")[0].text();
    assert!(entry.contains(r#""left":false"#), "it still owes: {entry}");
    proxy.restart();
    wait_for_problem(&proxy, "DC c was removed with a backlog");
    to_c.heal();
    proxy.write_config(&with_c);
    assert_counted_once(&c, 5);

    remove_with_backlog(&mut proxy);
    proxy.change_config("dual_write: { discard_backlog: [c] }");
    proxy.wait_for_log("discarded the backlog");
    assert!(link_in(&proxy.status(), "c").is_null());
}

#[test]
fn stopping_delivers_the_backlog_first() {
    let dcs = linked("timeouts: { shutdown: 50s, request: 50s, probe: 50s }");
    dcs.to_b.hold(Direction::Requests);
    count_up(&dcs.proxy, 20);
    wait_for_backlog(&dcs.proxy, "b", 20);
    dcs.proxy.signal(Signal::TERM);
    eventually("it stops accepting", || {
        Client::try_connect(&dcs.proxy.addr()).is_err()
    });
    dcs.heal();
    assert_counted_once(&dcs.b, 20);
}

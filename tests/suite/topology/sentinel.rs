//! Servers under real Sentinels.

use super::load::Load;
use super::*;

#[test]
fn clients_ride_through_a_failover() {
    let group = SentinelGroup::start(1, 3);
    let proxy = Proxy::start(&split_yaml("a", &[("a", group.yaml())]));
    let (mut client, mut subscriber) = (proxy.client(), proxy.client());
    client.ok("SELECT 2");
    subscriber.ok("SUBSCRIBE news");
    let load = Load::start(&[&proxy]);

    let (old, new) = (&group.nodes[0], &group.nodes[1]);
    old.kill();
    wait_for_problem(&proxy, "no master");
    assert_eq!(client.ok("SET held 1"), "OK");
    assert_eq!(new.client().pipeline(["SELECT 2", "GET held"])[1], "1");

    eventually_eq(|| client.ok("PUBLISH news back"), 1);
    assert_eq!(subscriber.read(), ["message", "news", "back"]);
    for trace in load.finish() {
        trace.assert_nothing_doubled(&new.ok(["LRANGE", &trace.key, "0", "-1"]));
    }
}

#[test]
fn writes_leave_a_master_that_sentinel_has_replaced() {
    let group = SentinelGroup::start(1, 1);
    let proxy = Proxy::start(&split_yaml("a", &[("a", group.yaml())]));
    let new = group.failover();
    eventually("writes reach the new master", || {
        proxy.run("SET key 1");
        new.ok("GET key") == "1"
    });
}

#[test]
fn writes_wait_for_a_bounded_time() {
    // With priority 0 there is never a successor.
    let master = Redis::builder().config("replica-priority 0").start();
    let replica = master.start_replica();
    let group = SentinelGroup::watch(vec![master, replica], 1, &Redis::builder(), "");
    let yaml = split_yaml("a", &[("a", group.yaml())]);
    let proxy = Proxy::start(&merge_yaml(&yaml, "timeouts: { failover_wait: 200ms }"));
    proxy.ok("SET key 1");
    group.nodes[1].catch_up_with(&group.nodes[0]);
    group.nodes[0].kill();
    wait_for_problem(&proxy, "no master");
    proxy.run("SET key 2").assert_error("DC a");
    assert_eq!(proxy.ok("GET key"), "1");
}

#[test]
fn the_known_master_serves_while_no_sentinel_does() {
    let group = SentinelGroup::start(1, 1);
    let proxy = Proxy::start(&split_yaml("a", &[("a", group.yaml())]));
    group.sentinels[0].kill();
    wait_for_problem(&proxy, &group.sentinels[0].addr());
    assert_eq!(proxy.ok("SET key 1"), "OK");
}

#[test]
fn a_master_that_is_monitored_anew_wins_over_a_lost_sentinels_epoch() {
    let group = SentinelGroup::start(1, 1);
    let (old, new) = (&group.nodes[0], &group.nodes[1]);
    let (lost, fresh) = (&group.sentinels[0], Redis::start());
    group.failover();
    // A second group, whose epoch is 0.
    let second = SentinelGroup::watch(vec![fresh], 1, &Redis::builder(), "");
    let sentinels = listing("nodes", [lost, &second.sentinels[0]]);
    let keys = format!("sentinel: {{ name: main, {sentinels} }}");
    let proxy = Proxy::start(&split_yaml("a", &[("a", keys)]));
    proxy.ok("SET key 1");
    assert_eq!(new.ok("GET key"), "1");

    lost.kill();
    old.kill();
    new.ok(format!("REPLICAOF 127.0.0.1 {}", second.nodes[0].port()));
    eventually("writes reach the master that is monitored now", || {
        proxy.run("SET key 2");
        second.nodes[0].ok("GET key") == "2"
    });
}

#[test]
fn sentinels_have_their_own_password_and_tls() {
    let certificates = Certificates::generate();
    let master = Redis::builder().password("data-secret").start();

    let sentinel = Redis::builder().password("watch-secret").tls(&certificates);
    let auth = "sentinel auth-pass main data-secret";
    let group = SentinelGroup::watch(vec![master], 1, &sentinel, auth);
    let yaml = |password: &str| {
        let (address, ca) = (group.sentinels[0].tls_addr(), &certificates.ca);
        let keys = format!(
            "password: data-secret, sentinel: \
             {{ name: main, nodes: [{address:?}], password: {password}, tls: {{ ca: {ca:?} }} }}"
        );
        split_yaml("a", &[("a", keys)])
    };
    let mut proxy = Proxy::new(&yaml("wrong"));
    proxy.launch();
    wait_for_problem(&proxy, "WRONGPASS");

    proxy.write_config(&yaml("watch-secret"));
    proxy.wait_until_ready();
    let replies = proxy.client().pipeline(["AUTH data-secret", "SET key 1"]);
    assert_eq!(replies[1], "OK");
}

#[test]
fn a_wrong_master_name_is_reported() {
    let group = SentinelGroup::start(0, 1);
    let keys = group.yaml().replace(SentinelGroup::NAME, "other");
    let mut proxy = Proxy::new(&split_yaml("a", &[("a", keys)]));
    proxy.launch();
    wait_for_problem(&proxy, "No such master");
}

#[test]
fn a_replica_that_sentinel_forgets_is_forgotten() {
    let group = SentinelGroup::start(1, 1);
    let proxy = Proxy::start(&split_yaml("a", &[("a", group.yaml())]));
    assert_eq!(nodes_in(&proxy.status()).len(), 3);
    group.nodes[1].kill();
    eventually_eq(|| group.nodes[0].info("connected_slaves"), "0");
    group.sentinels[0].ok("SENTINEL RESET main");
    proxy.wait_for_status("it is gone", |status| nodes_in(status).len() == 2);
}

#[test]
fn a_switchover_promotes_the_chosen_replica_and_loses_nothing() {
    let master = Redis::start();
    let favourite = Redis::builder().config("replica-priority 10");
    let (near, far) = (
        favourite.start_replica_of(&master.addr()),
        master.start_replica(),
    );
    let group = SentinelGroup::watch(vec![master, near, far], 1, &Redis::builder(), "");
    let [old, near, far] = &group.nodes[..] else {
        unreachable!()
    };
    let keys = format!("{}, networks: [127.0.0.0/8]", group.yaml());
    let dcs = [("a", keys), ("b", far.yaml())];
    let [first, second] = ["a", "b"].map(|dc| Proxy::start(&split_yaml(dc, &dcs)));
    let load = Load::start(&[&first, &second]);

    first.cli("switchover --to b --timeout 30s").assert_code(0);
    assert_eq!(group.master().port(), far.port());
    load.assert_flawless(|command| far.ok(command));
    assert_eq!(far.ok("CONFIG GET replica-priority")[1], "100");
    assert_converges(old, far);
    assert_converges(near, far);
}

#[test]
fn a_second_run_demotes_the_old_master_that_an_interrupted_one_left_paused() {
    let group = SentinelGroup::start(1, 1);
    let (old, new) = (&group.nodes[0], &group.nodes[1]);
    let keys = format!("{}, networks: [127.0.0.0/8]", group.yaml());
    let operator = Proxy::new(&split_yaml("a", &[("a", keys), ("b", new.yaml())]));
    old.ok("CLIENT PAUSE 600000 WRITE");
    new.catch_up_with(old);
    group.failover();
    operator.cli("switchover --to b").assert_code(0);
    old.run("SET key 1").assert_error("READONLY");
}

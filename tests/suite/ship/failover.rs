//! A remote that fails over to a replica that lacks confirmed writes.

use super::*;

/// A remote master, and its replica behind a relay.
struct Pair {
    proxy: Proxy,
    _replication: Relay,
    replica: Redis,
    master: Redis,
    _local: Redis,
}

impl Pair {
    fn start(overrides: &str) -> Self {
        let (local, master) = (Redis::start(), Redis::start());
        let replication = Relay::to(&master.addr());
        let replica = Redis::builder().start_replica_of(&replication.addr());
        let remote = format!("nodes: [{:?}, {:?}]", master.addr(), replica.addr());
        let proxy = Proxy::start(&dual_write_yaml(
            &[("a", local.yaml()), ("b", remote)],
            overrides,
        ));
        count_up(&proxy, 10);
        assert_counted_once(&master, 10);
        replica.catch_up_with(&master);
        replication.cut();
        Self {
            proxy,
            _replication: replication,
            replica,
            master,
            _local: local,
        }
    }

    fn fail_over(&self) {
        self.master.kill();
        self.replica.ok("REPLICAOF NO ONE");
    }
}

#[test]
fn confirmed_writes_are_sent_again() {
    for restart in [false, true] {
        let mut pair = Pair::start("");
        count_up(&pair.proxy, 20);
        assert_counted_once(&pair.master, 30);
        wait_until_delivered(&pair.proxy, "b");
        if restart {
            pair.proxy.kill();
        }
        pair.fail_over();
        if restart {
            pair.proxy.restart();
        }
        count_up(&pair.proxy, 5);
        assert_counted_once(&pair.replica, 35);
    }
}

#[test]
fn going_back_further_than_the_journal_is_reported() {
    let pair = Pair::start("dual_write: { journal: { max_size: 1MiB, retain: 0s } }");
    let value = "x".repeat(50_000);
    for key in 0..40 {
        pair.proxy.ok(format!("SET k{key} {value}"));
        eventually_eq(|| pair.master.ok(format!("EXISTS k{key}")), 1);
        wait_until_delivered(&pair.proxy, "b");
    }
    pair.proxy
        .wait_for_status("old segments are gone", |status| {
            status["replication"]["journal"]["size_bytes"].as_u64() < Some(1 << 20)
        });
    pair.fail_over();
    wait_for_problem(&pair.proxy, "DC b has missed writes");
    count_up(&pair.proxy, 1);
    assert_counted_once(&pair.replica, 11);
    assert_eq!(link_count(&pair.proxy, "b", "rollbacks"), 1);
}

#[test]
fn a_remote_under_sentinel_fails_over_under_load() {
    let (local, remote) = (Redis::start(), SentinelGroup::start(1, 1));
    let proxy = proxy_between(local.yaml(), remote.yaml());
    // A replica that lacks even the first checkpoint looks like an emptied server.
    remote.nodes[1].catch_up_with(&remote.nodes[0]);
    let load = super::load::Load::on(&proxy);
    load.advance(200);
    let old = remote.master();
    old.kill();
    let new = remote.wait_for_successor_of(old);
    load.advance(200);
    let acknowledged = load.finish();
    wait_until_delivered(&proxy, "b");

    acknowledged.assert_delivered(|read| local.ok(read), |read| new.ok(read));
    assert_counted_once(new, acknowledged.increments);
}

#[test]
fn going_back_past_a_change_of_the_capturing_proxy_loses_nothing() {
    let (local, mut remote) = (Redis::start(), Redis::start());
    let datacenters = [("a", local.yaml()), ("b", remote.yaml())];
    let yaml = dual_write_yaml(&datacenters, "dual_write: { capture: replication }");
    let first = Proxy::start(&yaml);
    let second = Proxy::start(&yaml);
    first.ok("SET early 1");
    assert_converges(&local, &remote);
    wait_until_delivered(&second, "b");
    remote.ok("SAVE");

    first.ok("INCR first");
    assert_converges(&local, &remote);
    first.stop();
    second.ok("INCR second");
    assert_converges(&local, &remote);
    wait_until_delivered(&second, "b");
    remote.restart();
    wait_for_problem(&second, "writes that another proxy captured");
    assert_converges(&local, &remote);
    assert_eq!(remote.ok("MGET first second"), ["1", "1"]);
}

#[test]
fn writes_that_a_successor_steps_over_are_made_up_for() {
    let (local, mut remote) = (Redis::start(), Redis::start());
    let datacenters = [("a", local.yaml()), ("b", remote.yaml())];
    let yaml = dual_write_yaml(&datacenters, "dual_write: { capture: replication }");
    let (first, second) = (Proxy::start(&yaml), Proxy::start(&yaml));
    local.ok("RPUSH list 1");
    assert_converges(&local, &remote);
    remote.ok("SAVE");
    local.ok("RPUSH list 2");
    eventually("the claim has the push as delivered", {
        let offset: u64 = local.info("master_repl_offset").parse().unwrap();
        let local = &local;
        move || {
            let claims = local.ok("HVALS __twinspan:capture:1");
            let claim: serde_json::Value = serde_json::from_str(&claims[0].text()).unwrap();
            claim["delivered"]["offset"].as_u64() >= Some(offset)
        }
    });

    first.signal(Signal::STOP);
    remote.restart();
    second.ok("RPUSH list 3");
    eventually_eq(|| remote.ok("LRANGE list 0 -1"), ["1", "3"]);
    first.signal(Signal::CONT);
    wait_for_problem(&first, "writes that another proxy captured");
    assert_converges(&local, &remote);
    assert_eq!(local.ok("LRANGE list 0 -1"), ["1", "2", "3"]);
}

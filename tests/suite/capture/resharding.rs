//! `capture: replication` while slots move. At the start, key `a` is in the second shard.

use super::*;

/// No stream changes hands merely because a proxy is stopped.
const LONG_LEASE: &str = "dual_write: { capture: replication, lease: 10m }";

/// Waits for as many pushes as `items`, none of them by a repair, and checks their order.
#[track_caller]
fn assert_replayed(b: &Redis, key: &str, items: &[&str]) {
    eventually_eq(|| b.ok(["LLEN", key]), items.len() as i64);
    assert_eq!(b.ok(["LRANGE", key, "0", "-1"]).texts(), items);
    assert_eq!(b.calls("restore"), 0);
}

fn write_filler(master: &Redis, tag: &str, megabytes: usize) {
    let value = "x".repeat(10_000);
    let writes = (0..megabytes * 100).map(|_| format!("SET {{{tag}}}filler {value}"));
    master.client().pipeline(writes);
}

#[test]
fn resharding_deletes_nothing_remotely() {
    let (a, b) = (Cluster::start(2, 0), Redis::start());
    let proxy = proxy_between(&a.yaml(), &b.yaml(), BY_STREAM);
    let mut client = proxy.client();
    client.pipeline((0..20).map(|key| format!("RPUSH {{a}}{key} first")));
    let migration = a.begin_migration(a.slot_of("a"), a.master_of("b"));
    migration.move_key("{a}0");
    client.pipeline(["RPUSH {a}0 second", "RPUSH {a}1 second", "DEL {a}2"]);
    a.run("DEL {a}3");
    migration.finish();
    client.ok("RPUSH {a}1 third");

    assert_converges(&a, &b);
    assert_eq!(b.ok("KEYS {a}*").items().len(), 18);
    assert_eq!(b.ok("LRANGE {a}1 0 -1"), ["first", "second", "third"]);
    assert!(repairs(&proxy) <= 3);
}

#[test]
fn keys_that_move_in_opposite_directions_keep_their_order() {
    let (a, b) = (Cluster::start(2, 0), Redis::start());
    let proxy = proxy_between(&a.yaml(), &b.yaml(), LONG_LEASE);
    let shards = [a.master_of("b"), a.master_of("a")];
    let keys = ["a", "b", "d", "c", "e", "f"];
    proxy.signal(Signal::STOP);
    for (turn, key) in keys.into_iter().enumerate() {
        a.run(["RPUSH", key, "1"]);
        a.migrate_slot(a.slot_of(key), shards[turn % 2]);
        a.run(["RPUSH", key, "2"]);
    }
    proxy.signal(Signal::CONT);
    for key in keys {
        assert_replayed(&b, key, &["1", "2"]);
    }
    assert_eq!(count(&proxy, "unordered_moves"), 0);
}

#[test]
fn a_moving_key_waits_for_an_old_shard_that_does_not_answer() {
    let (a, b) = (
        Cluster::start_with(2, 0, |_| patient_node()),
        Redis::start(),
    );
    let settings = merge_yaml(LONG_LEASE, "timeouts: { request: 300ms }");
    let proxy = proxy_between(&a.yaml(), &b.yaml(), &settings);
    let (from, to) = (a.master_of("a"), a.master_of("b"));
    proxy.signal(Signal::STOP);
    // More than the sockets hold, so the push is still with the master when that stops.
    write_filler(from, "a", 20);
    from.ok("RPUSH a 1");
    let migration = a.begin_migration(a.slot_of("a"), to);
    migration.move_key("a");
    a.run("RPUSH a 2");
    from.pause();
    proxy.signal(Signal::CONT);

    wait_for_problem(&proxy, &format!("capture of {}", from.addr()));
    let is_early = b.ok("EXISTS a") == 1;
    from.resume();
    assert!(!is_early || count(&proxy, "unordered_moves") == 1);
    migration.finish();
    assert_converges(&a, &b);
}

fn patient_node() -> RedisBuilder {
    Redis::builder().config("cluster-node-timeout 60000")
}

/// One proxy has a push to `a` in its journal and no link. Another has taken the first shard.
struct TwoHolders {
    linked: Proxy,
    _cut_off: Proxy,
    link: Relay,
    a: Cluster,
    b: Redis,
    moved: std::time::Instant,
}

impl TwoHolders {
    fn in_a_partition(outlasts_backlog: bool) -> Self {
        let node = |_| Redis::builder().config("repl-backlog-size 1mb");
        let (a, b) = (Cluster::start_with(2, 0, node), Redis::start());
        let link = Relay::to(&b.addr());
        let cut_off = proxy_between(&a.yaml(), &link.yaml(), LONG_LEASE);
        let linked = proxy_between(&a.yaml(), &b.yaml(), LONG_LEASE);
        a.run("RPUSH a 1");
        eventually_eq(|| b.ok("LLEN a"), 1);
        link.cut();
        let from = a.master_of("a");
        let offset = |name| from.info(name).parse::<u64>().unwrap();
        if outlasts_backlog {
            let cut_at = offset("master_repl_offset");
            write_filler(from, "a", 3);
            eventually("the backlog moves on", || {
                offset("repl_backlog_first_byte_offset") > cut_at + 100_000
            });
        }
        from.ok("RPUSH a 2");
        cut_off.signal(Signal::STOP);
        a.master_of("b").ok("CLIENT KILL TYPE replica");
        eventually("the other proxy takes over", || is_capturing(&linked));
        cut_off.signal(Signal::CONT);

        let moved = std::time::Instant::now();
        a.migrate_slot(a.slot_of("a"), a.master_of("b"));
        a.run("RPUSH a 3");
        Self {
            linked,
            _cut_off: cut_off,
            link,
            a,
            b,
            moved,
        }
    }

    /// Whether a stream that the linked proxy captures is held up, or was until it gave up.
    fn is_waiting(&self) -> bool {
        let capture = &self.linked.status()["replication"]["capture"];
        let mut streams = capture["streams"].as_array().unwrap().iter();
        capture["unordered_moves"] != 0
            || streams
                .any(|it| it["capturing"] == true && it["behind_bytes"].as_u64() > Some(500_000))
    }
}

#[test]
fn one_proxy_takes_every_shard_so_that_order_does_not_depend_on_the_other() {
    let setup = TwoHolders::in_a_partition(false);
    assert_replayed(&setup.b, "a", &["1", "2", "3"]);
    setup.link.heal();
    await_delivery(&setup.linked, &setup.b);
    assert_eq!(setup.b.calls("rpush"), 3);
    assert_eq!(count(&setup.linked, "unordered_moves"), 0);
}

#[test]
fn a_moving_key_waits_until_another_proxy_has_delivered_its_earlier_writes() {
    let setup = TwoHolders::in_a_partition(true);
    write_filler(setup.a.master_of("b"), "b", 1);
    eventually("the stream is held up", || setup.is_waiting());
    setup.link.heal();
    let gave_up = || count(&setup.linked, "unordered_moves") > 0;
    eventually("the wait ends", || gave_up() || setup.b.calls("rpush") == 3);
    if gave_up() {
        // Only a machine that has stalled for the whole of the proxy's patience gets here.
        return assert!(setup.moved.elapsed().as_secs() >= 5, "it did not wait");
    }
    assert_replayed(&setup.b, "a", &["1", "2", "3"]);
}

#[test]
fn a_proxy_without_a_link_takes_no_shard_from_one_that_delivers() {
    let (a, b) = (Cluster::start(2, 0), Redis::start());
    let link = Relay::to(&b.addr());
    let linked = proxy_between(&a.yaml(), &b.yaml(), LONG_LEASE);
    let cut_off = proxy_between(&a.yaml(), &link.yaml(), LONG_LEASE);
    link.cut();
    wait_for_problem(&cut_off, "in DC b is unreachable");
    linked.signal(Signal::STOP);
    a.master_of("b").ok("CLIENT KILL TYPE replica");
    eventually("the first shard changes hands", || is_capturing(&cut_off));
    linked.signal(Signal::CONT);

    // A proxy asks this each time that it considers taking the stream.
    let looks = || a.master_of("a").calls("client|list");
    let before = looks();
    eventually("it has had its chances", || looks() > before + 3);
    a.run("SET a 1");
    eventually_eq(|| b.ok("GET a"), "1");
}

#[test]
fn where_order_cannot_be_kept_that_is_reported_and_repaired() {
    // The master's backlog no longer has what the cut-off proxy holds.
    let setup = TwoHolders::in_a_partition(true);
    wait_for_problem(&setup.linked, "may be delivered out of order");
    let reported = "twinspan_capture_unordered_moves_total";
    assert_eq!(setup.linked.metric(reported, &[]), 1.0);
    eventually_eq(|| setup.b.ok("LRANGE a 0 -1"), ["1", "3"]);
    setup.link.heal();
    assert_converges(&setup.a, &setup.b);
    assert_eq!(setup.b.ok("LRANGE a 0 -1"), ["1", "2", "3"]);
}

#[test]
fn a_queue_that_runs_empty_in_a_moving_slot_converges() {
    let (a, b) = (Cluster::start(2, 0), Redis::start());
    let proxy = proxy_between(&a.yaml(), &b.yaml(), LONG_LEASE);
    let (from, to) = (a.master_of("a"), a.master_of("b"));
    eventually("the DCs are compared", || {
        !b.ok("KEYS __twinspan:dataset:*").items().is_empty()
    });
    proxy.signal(Signal::STOP);
    // The old shard's stream then takes longer to read.
    write_filler(from, "d", 5);
    from.client().pipeline(["RPUSH a old", "LPOP a"]);
    a.migrate_slot(a.slot_of("a"), to);
    to.ok("RPUSH a new");
    proxy.signal(Signal::CONT);
    eventually_eq(|| b.calls("lpop"), 1);
    assert_converges(&a, &b);
}

#[test]
#[ignore = "needs Valkey"]
fn an_atomic_slot_migration_neither_doubles_nor_deletes() {
    let valkey = Redis::builder().binary(std::env::var("TWINSPAN_TEST_VALKEY").unwrap());
    let (a, b) = (
        Cluster::start_with(2, 0, |_| valkey.clone()),
        Redis::start(),
    );
    let proxy = proxy_between(&a.yaml(), &b.yaml(), BY_STREAM);
    proxy.ok("RPUSH a before");
    let (slot, target) = (a.slot_of("a"), a.master_of("b"));
    let id = target.ok("CLUSTER MYID").text();
    a.master_of("a").ok(format!(
        "CLUSTER MIGRATESLOTS SLOTSRANGE {slot} {slot} NODE {id}"
    ));
    eventually_eq(|| target.run("LLEN a"), 1);
    proxy.ok("RPUSH a after");
    eventually_eq(|| b.ok("LRANGE a 0 -1"), ["before", "after"]);
    assert_eq!((b.calls("rpush"), repairs(&proxy)), (2, 0));
}

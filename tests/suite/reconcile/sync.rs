//! `twinspan sync`

use super::*;

pub const LOAD_LIBRARY: &str = "FUNCTION LOAD '#!lua name=tools\nredis.register_function([[answer]], function() return 42 end)'";

/// One key of every kind, and everything that a stream can hold.
const EVERY_KIND: [&str; 26] = [
    "SET string 'binary \0\u{ff}' EX 3600",
    "SET empty ''",
    "SET 'odd \u{ff}\n key' 12345",
    "RPUSH list a b a",
    "SADD set 1 2 x",
    "ZADD zset 0.1 a inf b -1e300 c",
    "HSET hash f v n 1",
    "PEXPIRE hash 7200000",
    "PFADD visitors a b c",
    "SETBIT bits 4000000 1",
    "XADD stream 1-1 f v",
    "XADD stream 2-1 f v f again",
    "XADD stream 3-1 f v",
    "XADD stream 4-1 f v",
    "XGROUP CREATE stream workers 0",
    "XGROUP CREATE stream unused $",
    "XGROUP CREATECONSUMER stream workers idle",
    "XREADGROUP GROUP workers one COUNT 2 STREAMS stream >",
    "XREADGROUP GROUP workers two COUNT 1 STREAMS stream >",
    "XCLAIM stream workers two 0 2-1",
    "XDEL stream 1-1 4-1",
    "XGROUP CREATE hollow readers $ MKSTREAM",
    LOAD_LIBRARY,
    "SELECT 5",
    "SET elsewhere 5",
    "SELECT 0",
];

pub fn fill_with_every_kind(server: &Redis) {
    let mut client = server.client();
    EVERY_KIND
        .iter()
        .for_each(|command| drop(client.ok(command)));
}

fn fill_with_large_keys(server: &Redis) {
    let script = "for n = 1, 4000 do
        local item = 'item-' .. n .. string.rep('.', 20)
        redis.call('RPUSH', 'big:list', item)
        redis.call('SADD', 'big:set', item)
        redis.call('ZADD', 'big:zset', n / 7, item)
        redis.call('HSET', 'big:hash', item, n)
        redis.call('XADD', 'big:stream', n .. '-1', 'item', item)
        redis.call('APPEND', 'big:string', string.rep(item, 6))
    end";
    server.ok(["EVAL", script, "0"]);
    server.ok("XGROUP CREATE big:stream workers 0");
    server.ok("XREADGROUP GROUP workers one COUNT 2500 STREAMS big:stream >");
    server.ok("XDEL big:stream 1500-1");
    server.ok("EXPIRE big:set 3600");
}

const SMALL_MEMORY: &str = "dual_write: { reconcile: { memory: 1MiB } }";

#[track_caller]
fn assert_equal(a: &Redis, b: &Redis) {
    assert_eq!(a.snapshot().differences(&b.snapshot()), [""; 0]);
}

#[test]
fn copies_every_database_and_type_and_is_harmless_the_second_time() {
    let (a, b) = (Redis::start(), Redis::start());
    fill_with_every_kind(&a);
    b.ok("SET list 'another type'");
    b.ok("SET empty '' EX 3600");
    let file = without_proxy(&a.yaml(), &b.yaml(), "");
    let report = file
        .cli("sync --from a --to b --json")
        .assert_code(0)
        .json();
    assert_eq!(
        [&report["keys"], &report["copied"], &report["functions"]],
        [12, 12, 1]
    );
    assert_equal(&a, &b);
    assert_eq!(b.ok("FCALL answer 0"), 42);

    let restores = b.calls("restore");
    file.cli("sync --from a --to b")
        .assert_code(0)
        .assert_says("12 keys compared, 0 copied, 0 deleted");
    assert_eq!(b.calls("restore"), restores);
    file.cli("verify").assert_code(0);
}

#[test]
fn removes_extra_keys_only_when_asked() {
    let (a, b) = (Redis::start(), Redis::start());
    a.ok("SET shared 1");
    fill_with_every_kind(&b);
    let file = without_proxy(&a.yaml(), &b.yaml(), "");
    file.cli("sync --from a --to b")
        .assert_code(0)
        .assert_says("0 deleted");
    assert_eq!(b.ok("EXISTS shared list"), 2);
    file.cli("sync --from a --to b --delete-extra")
        .assert_code(0)
        .assert_says("12 deleted");
    assert_equal(&a, &b);
    b.run("FCALL answer 0").assert_error("not found");
}

#[test]
fn refuses_what_makes_no_sense() {
    let (a, b) = (Redis::start(), Redis::start());
    b.ok("SET precious 1");
    let file = without_proxy(&a.yaml(), &b.yaml(), "");
    file.cli("sync --from a --to a")
        .assert_code(2)
        .assert_says("the same DC");
    file.cli("sync --from a --to z")
        .assert_code(2)
        .assert_says("the file has a, b");
    file.cli("sync --from a --to b --delete-extra")
        .assert_code(2)
        .assert_says("--force");
    assert_eq!(b.ok("EXISTS precious"), 1);
    file.cli("sync --from a --to b --delete-extra --force")
        .assert_code(0);
    assert_eq!(b.ok("EXISTS precious"), 0);
    b.kill();
    file.cli("sync --from a --to b")
        .assert_code(2)
        .assert_says("DC b");
}

#[test]
fn swapped_arguments_do_not_wipe_the_dc_that_has_the_data() {
    let (a, b) = (Redis::start(), Redis::start());
    fill(&a, "k", 500);
    let dcs = DualWrite::between(a, b, "");
    wait_for_problem(&dcs.proxy, "DC b was never synced");
    dcs.proxy.ok("SET one 1");
    eventually_eq(|| dcs.b.ok("EXISTS one"), 1);
    dcs.proxy
        .cli("sync --from b --to a --delete-extra")
        .assert_code(2)
        .assert_says("--from a --to b");
    assert_eq!(dcs.a.ok("EXISTS k0 k499"), 2);
}

#[test]
fn stops_when_the_source_is_emptied_on_the_way() {
    let empty_it: [fn(&mut Redis); 2] = [
        |a| drop(a.ok("FLUSHALL")),
        |a| {
            a.kill();
            a.restart();
        },
    ];
    for empty in empty_it {
        let (mut a, b) = (Redis::start(), Redis::start());
        [&a, &b].iter().for_each(|server| fill(server, "k", 3000));
        let file = without_proxy(&a.yaml(), &b.yaml(), "");
        thread::scope(|scope| {
            let sync = scope.spawn(|| file.cli("sync --from a --to b --delete-extra --rate 200"));
            eventually("it is under way", || a.calls("dump") > 0);
            empty(&mut a);
            sync.join().unwrap().assert_code(2).assert_says("DC a has");
        });
        assert_eq!(b.ok("KEYS k*").items().len(), 3000);
    }
}

#[test]
fn a_full_target_is_reported() {
    let (a, b) = (Redis::start(), Redis::start());
    let file = without_proxy(&a.yaml(), &b.yaml(), "");
    a.ok("SET k v");
    b.ok("CONFIG SET maxmemory 1");
    file.cli("sync --from a --to b")
        .assert_code(2)
        .assert_says("OOM");
}

#[test]
fn large_keys_go_in_pieces_and_appear_whole() {
    let (a, b) = (Redis::start(), Redis::start());
    fill_with_large_keys(&a);
    b.ok("RPUSH big:list old");
    let file = without_proxy(&a.yaml(), &b.yaml(), SMALL_MEMORY);
    thread::scope(|scope| {
        let sync = scope.spawn(|| {
            file.cli("sync --from a --to b").assert_code(0);
        });
        let mut watcher = b.client();
        while !sync.is_finished() {
            assert!([1, 4000].contains(&watcher.ok("LLEN big:list").int()));
            assert!([0, 4000].contains(&watcher.ok("HLEN big:hash").int()));
            thread::sleep(Duration::from_millis(1));
        }
    });
    assert_eq!(a.calls("dump") + b.calls("restore"), 0);
    assert_equal(&a, &b);
    assert_eq!(b.ok("KEYS __twinspan:stage:*").items().len(), 0);
    file.cli("verify").assert_code(0);
    b.ok("LSET big:list 3999 other");
    file.cli("verify").assert_code(1).assert_says("big:list");
}

#[test]
fn an_interrupted_run_goes_on_where_it_stopped() {
    let (a, b) = (Redis::start(), Redis::start());
    fill(&a, "k", 6000);
    let file = without_proxy(&a.yaml(), &b.yaml(), "");
    let log = file.dir().join("sync.log");
    let mut command = twinspan(file.dir(), "sync --from a --to b --rate 400");
    let mut slow = command
        .stderr(std::fs::File::create(&log).unwrap())
        .spawn()
        .unwrap();
    let shown = || std::fs::read_to_string(&log).unwrap().contains("keys, ETA");
    eventually("progress is shown, or the run has ended", || {
        shown() || slow.try_wait().unwrap().is_some()
    });
    slow.kill().unwrap();
    slow.wait().unwrap();
    assert!(shown());
    let copied = b.ok("KEYS k*").items().len() as u64;
    assert!(
        (1..6000).contains(&copied),
        "the rate limit let {copied} keys through"
    );

    let report = file
        .cli("sync --from a --to b --rate 0 --json")
        .assert_code(0)
        .json();
    assert_eq!(report["resumed"], true);
    assert_eq!(report["keys"], 6000);
    assert_equal(&a, &b);
    assert_eq!(
        file.cli("sync --from a --to b --json").json()["resumed"],
        false
    );
}

#[test]
fn waits_for_a_backlog_rather_than_doubling_it() {
    let dcs = one_active("");
    dcs.cut();
    dcs.proxy.ok("INCRBY counter 5");
    // The command reaches both DCs, though the proxy does not.
    let file = without_proxy(&dcs.a.yaml(), &dcs.b.yaml(), "");
    let polls = dcs.b.calls("hgetall");
    thread::scope(|scope| {
        let sync = scope.spawn(|| file.cli("sync --from a --to b"));
        eventually("it is waiting", || {
            sync.is_finished() || dcs.b.calls("hgetall") > polls + 10
        });
        assert_eq!(dcs.b.ok("EXISTS counter"), 0);
        dcs.heal();
        sync.join().unwrap().assert_code(0).assert_says("0 copied");
    });
    assert_eq!(dcs.b.ok("GET counter"), "5");
}

fn counter_ends_up_exact(a: Redis, b: Redis) {
    a.ok("SET counter 1000000");
    a.ok("HSET tally n 1000000");
    fill(&a, "k", 2000);
    let dcs = DualWrite::between(a, b, "");
    let step = |client: &mut Client, n: u64| {
        let churn = [
            format!("APPEND k{} +", n * 7 % 2000),
            format!("DEL k{}", n * 13 % 2000),
        ];
        client.pipeline(["INCR counter", "HINCRBY tally n 1", &churn[0], &churn[1]]);
    };
    let increments = under_load(&[&dcs.proxy], step, || {
        let report = dcs
            .proxy
            .cli("sync --from a --to b --json")
            .assert_code(0)
            .json();
        assert_eq!(report["busy"], 0, "{report}");
        let (remote, local) = (number(&dcs.b, "counter"), number(&dcs.a, "counter"));
        assert!(
            (1_000_000..=local).contains(&remote),
            "{remote} against {local}"
        );
    });
    dcs.assert_converges();
    assert_eq!(number(&dcs.b, "counter"), 1_000_000 + increments as i64);
}

#[test]
fn a_counter_that_is_incremented_throughout_ends_up_exact() {
    counter_ends_up_exact(Redis::start(), Redis::start());
}

#[test]
fn a_counter_that_every_proxy_increments_throughout_ends_up_exact() {
    let (a, b) = (Redis::start(), Redis::start());
    a.ok("SET counter 1000000");
    a.ok("SET quiet 1");
    let dcs = DualWrite::between(a, b, "");
    let others = [dcs.start_proxy("a"), dcs.start_proxy("b")];
    wait_for_sources(&dcs.proxy, 3);
    let proxies = [&dcs.proxy, &others[0], &others[1]];
    let increments = under_load(
        &proxies,
        |client, _| drop(client.ok("INCR counter")),
        || {
            dcs.proxy.cli("sync --from a --to b").assert_code(0);
        },
    );
    for server in [&dcs.a, &dcs.b] {
        eventually_eq(|| number(server, "counter"), 1_000_000 + increments as i64);
    }
}

fn redis_and_valkey() -> (Redis, Redis) {
    let valkey =
        std::env::var("TWINSPAN_TEST_VALKEY").expect("TWINSPAN_TEST_VALKEY names the server");
    (
        Redis::builder().binary("redis-server").start(),
        Redis::builder().binary(valkey).start(),
    )
}

#[test]
#[ignore = "needs Valkey"]
fn works_between_redis_and_valkey_in_both_directions() {
    for (from, to) in [("a", "b"), ("b", "a")] {
        let (a, b) = redis_and_valkey();
        let (source, target) = if from == "a" { (&a, &b) } else { (&b, &a) };
        fill_with_every_kind(source);
        fill_with_large_keys(source);
        target.ok("SET set 'another type'");
        let file = without_proxy(&a.yaml(), &b.yaml(), SMALL_MEMORY);
        file.cli(["sync", "--from", from, "--to", to])
            .assert_code(0)
            .assert_says("18 copied");
        assert_equal(&a, &b);
        file.cli("verify").assert_code(0);
    }
}

#[test]
#[ignore = "needs Valkey"]
fn a_busy_counter_goes_from_valkey_to_redis() {
    let (redis, valkey) = redis_and_valkey();
    counter_ends_up_exact(valkey, redis);
}

#[test]
#[ignore = "needs Valkey"]
fn field_deadlines_are_copied_or_else_reported() {
    let ((redis, a), (_, b)) = (redis_and_valkey(), redis_and_valkey());
    fill_with_large_keys(&a);
    let item = format!("item-7{}", ".".repeat(20));
    a.ok("HSET small f v g w");
    a.ok("HEXPIRE small 3600 FIELDS 1 f");
    a.ok(format!("HEXPIRE big:hash 3600 FIELDS 1 {item}"));
    let file = without_proxy(&a.yaml(), &b.yaml(), SMALL_MEMORY);
    file.cli("sync --from a --to b").assert_code(0);
    for read in [
        "HPEXPIRETIME small FIELDS 2 f g",
        &format!("HPEXPIRETIME big:hash FIELDS 1 {item}"),
    ] {
        assert_eq!(b.ok(read), a.ok(read));
    }
    b.ok("HPERSIST small FIELDS 1 f");
    file.cli("verify").assert_code(1).assert_says("small");

    let file = without_proxy(&a.yaml(), &redis.yaml(), SMALL_MEMORY);
    file.cli("sync --from a --to b")
        .assert_code(1)
        .assert_says("2 keys could not be copied")
        .assert_says("fields with deadlines");
    assert_eq!(redis.ok("EXISTS small big:hash big:list"), 1);
}

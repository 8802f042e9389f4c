//! Losing the primary DC, and taking it back in.

use std::path::{Path, PathBuf};

use super::switchover::Pair;
use super::*;

fn rescue_files(dir: &Path) -> Vec<PathBuf> {
    let paths = std::fs::read_dir(dir).unwrap().map(|e| e.unwrap().path());
    paths
        .filter(|path| path.extension().is_some_and(|ending| ending == "resp"))
        .collect()
}

/// Loads a rescue file into an empty server, as `redis-cli --pipe` would.
fn restore(file: &[u8]) -> Redis {
    let scratch = Redis::start();
    let mut client = scratch.client();
    client.send_raw(file);
    client.send("PING");
    assert_eq!(client.read(), "twinspan rescue 1");
    loop {
        match client.read() {
            reply if reply == "PONG" => return scratch,
            reply => assert_eq!(reply, "OK"),
        }
    }
}

#[test]
fn the_whole_drill() {
    let mut pair = Pair::start();
    let load = pair.load();
    load.assert_flawless(|command| pair.a[0].ok(command));
    pair.b.iter().for_each(|b| b.catch_up_with(&pair.a[0]));

    // DC a is lost, with writes that b never got.
    pair.replication.cut();
    let mut client = pair.proxies[0].client();
    client.pipeline(["SET only-in-a 1", "SELECT 3", "SET expiring 2 EX 5000"]);
    pair.a[0].ok("SAVE");
    pair.a.iter().for_each(Redis::kill);
    wait_for_problem(&pair.proxies[1], "no master");
    pair.proxies[1].run("SET key 1").assert_error("DC a");

    pair.cli("switchover --to b --force --yes").assert_code(0);
    pair.proxies.iter().for_each(|p| wait_for_write_dc(p, "b"));
    let load = pair.load();

    // It returns as a master. Neither a running proxy nor a new one writes to it.
    pair.a.iter_mut().for_each(Redis::restart);
    assert!(pair.a[0].is_master());
    wait_for_problem(&pair.proxies[0], "twinspan rejoin a");
    let mut newcomer = Proxy::new(&Pair::yaml("a", &pair.a, &pair.b));
    newcomer.launch();
    newcomer.ok("SET after 1");
    assert!(newcomer.ok("GET only-in-a").is_nil());
    load.wait_for_progress();
    assert_eq!(pair.a[0].calls("set") + pair.a[0].calls("rpush"), 0);
    pair.cli("switchover --to a")
        .assert_code(2)
        .assert_says("rejoin a");

    pair.a[1].wait_until_linked();
    pair.cli("rejoin a")
        .assert_code(0)
        .assert_says("saved 2 keys");
    pair.master_in(&pair.b);
    let [file] = &rescue_files(pair.proxies[1].dir())[..] else {
        panic!("there is not one rescue file");
    };
    let scratch = restore(&std::fs::read(file).unwrap());
    assert_eq!(scratch.ok("KEYS *"), ["only-in-a"]);
    assert!(scratch.client().pipeline(["SELECT 3", "TTL expiring"])[1].int() > 4000);

    pair.cli("switchover --to a --timeout 30s").assert_code(0);
    let master = pair.master_in(&pair.a);
    load.assert_flawless(|command| master.ok(command));
    pair.servers().for_each(|s| assert_converges(s, master));
    assert_eq!(master.ok("GET after"), "1");
}

#[test]
fn the_epoch_outlasts_a_flush() {
    let mut pair = Pair::start();
    pair.proxies[0].ok("SET key 1");
    pair.a.iter().for_each(Redis::kill);
    pair.cli("switchover --to b --force --yes").assert_code(0);
    wait_for_write_dc(&pair.proxies[0], "b");
    let master = pair.b.iter().find(|server| server.is_master()).unwrap();
    master.ok("FLUSHALL");
    eventually_eq(|| master.ok("EXISTS __twinspan:{primary}:epoch"), 1);

    pair.a[0].restart();
    pair.proxies[0].restart();
    pair.proxies[0].ok("SET key 2");
    assert_eq!(master.ok("GET key"), "2");
}

#[test]
fn force_can_go_back_to_the_old_master_when_the_new_one_is_lost_too() {
    let mut pair = Pair::start();
    pair.cli("switchover --to a --force --yes").assert_code(0);
    pair.a[0].ok("SAVE");
    pair.a.iter().for_each(Redis::kill);
    pair.cli("switchover --to b --force --yes").assert_code(0);
    wait_for_write_dc(&pair.proxies[0], "b");

    pair.b.iter().for_each(Redis::kill);
    pair.a[0].restart();
    wait_for_problem(&pair.proxies[0], "is out of date");
    pair.proxies[0].run("SET key 1").assert_error("DC b");
    pair.cli("switchover --to a --force --yes").assert_code(0);
    eventually_eq(|| pair.proxies[0].run("SET key 2"), "OK");
}

#[test]
fn rejoin_does_not_guess_between_two_masters() {
    let pair = Pair::start();
    pair.b[0].ok("REPLICAOF NO ONE");
    pair.cli("rejoin a").assert_code(2).assert_says("--force");
    assert!(pair.a[0].is_master() && pair.b[0].is_master());

    pair.cli("switchover --to a --force --yes").assert_code(0);
    pair.cli("rejoin b").assert_code(0);
    assert!(pair.a[0].is_master() && !pair.b[0].is_master());
}

#[test]
fn a_rescue_file_of_version_1_loads() {
    let scratch = restore(include_bytes!("../../fixtures/rescue-v1.resp"));
    assert_eq!(scratch.ok("GET only-in-a"), "1");
}

#[test]
fn a_rescue_that_fails_leaves_the_old_master_as_it_was() {
    let pair = Pair::start();
    pair.b[0].ok("REPLICAOF NO ONE");
    pair.b[0].ok("SET only-in-b 1");
    pair.b[0].ok("ACL SETUSER default -dump");
    pair.cli("switchover --to a --force --yes").assert_code(0);
    pair.cli("rejoin b").assert_code(2).assert_says("NOPERM");
    assert_eq!(pair.b[0].ok("INCR only-in-b"), 2);
}

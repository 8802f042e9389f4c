//! `twinspan switchover` over listed nodes.

use std::io::Write;
use std::process::Stdio;

use super::load::Load;
use super::*;

/// Two DCs with two servers and a proxy each. `a[0]` starts as the master.
pub struct Pair {
    pub proxies: [Proxy; 2],
    pub a: [Redis; 2],
    pub b: [Redis; 2],
    /// Between `b`'s servers and the first master.
    pub replication: Relay,
}

impl Pair {
    pub fn start() -> Pair {
        // Room for a partial resync of all that a test writes.
        let builder = Redis::builder().config("repl-backlog-size 32mb");
        let master = builder.start();
        let replication = Relay::to(&master.addr());
        let replica = master.start_replica();
        let b = [(); 2].map(|()| builder.start_replica_of(&replication.addr()));
        let a = [master, replica];
        Pair {
            proxies: ["a", "b"].map(|dc| Proxy::start(&Pair::yaml(dc, &a, &b))),
            a,
            b,
            replication,
        }
    }

    pub fn yaml(local_dc: &str, a: &[Redis], b: &[Redis]) -> String {
        let dcs = [("a", listing("nodes", a)), ("b", listing("nodes", b))];
        split_yaml(local_dc, &dcs)
    }

    pub fn load(&self) -> Load {
        Load::start(&[&self.proxies[0], &self.proxies[1]])
    }

    pub fn cli(&self, args: &str) -> Finished {
        self.proxies[1].cli(args)
    }

    pub fn servers(&self) -> impl Iterator<Item = &Redis> {
        self.a.iter().chain(&self.b)
    }

    /// Asserts that there is one master, in `dc`, and that all others follow it directly.
    #[track_caller]
    pub fn master_in<'a>(&self, dc: &'a [Redis]) -> &'a Redis {
        let master = dc.iter().find(|server| server.is_master()).unwrap();
        for other in self.servers().filter(|s| s.port() != master.port()) {
            assert_eq!(other.info("master_port"), master.port().to_string());
        }
        master
    }

    fn full_syncs(&self) -> Vec<String> {
        self.servers().map(|s| s.info("sync_full")).collect()
    }

    fn spawn(&self, args: &str) -> std::process::Child {
        let mut command = twinspan(self.proxies[1].dir(), args);
        let command = command.stdin(Stdio::piped()).stdout(Stdio::null());
        command.stderr(Stdio::null()).spawn().unwrap()
    }

    /// Starts a switchover, and returns while its FAILOVER waits for the replica.
    fn stall_switchover(&self) -> std::process::Child {
        // A master sends a new replica nothing until it has had its first acknowledgement.
        self.a[0].ok("SET confirmed 1");
        for replica in &self.b {
            eventually_eq(|| replica.ok("GET confirmed"), "1");
        }
        // The replica keeps up, but its master does not hear of it.
        self.replication.hold(Direction::Requests);
        self.a[0].ok("SET unconfirmed 1");
        let child = self.spawn("switchover --to b --timeout 50s");
        eventually_eq(
            || self.a[0].info("master_failover_state"),
            "waiting-for-sync",
        );
        child
    }
}

#[test]
fn there_and_back_with_no_error_no_loss_and_no_full_resync() {
    let pair = Pair::start();
    let (load, full_syncs) = (pair.load(), pair.full_syncs());
    let mut waiter = pair.proxies[0].client();
    waiter.send("BLPOP queue 0");

    pair.cli("switchover --to b --timeout 30s").assert_code(0);
    pair.master_in(&pair.b);
    load.wait_for_progress();
    pair.cli("switchover --to a --timeout 30s").assert_code(0);
    let master = pair.master_in(&pair.a);

    load.assert_flawless(|command| master.ok(command));
    pair.proxies[1].ok("RPUSH queue item");
    assert_eq!(waiter.read(), ["queue", "item"]);
    assert_eq!(pair.full_syncs(), full_syncs);
    pair.servers().for_each(|s| assert_converges(s, master));
}

#[test]
fn the_new_roles_outlast_a_restart() {
    let mut pair = Pair::start();
    pair.cli("switchover --to b --timeout 30s").assert_code(0);
    pair.a[0].restart();
    pair.master_in(&pair.b);
}

#[test]
fn a_dry_run_and_a_switchover_to_the_primary_change_nothing() {
    let pair = Pair::start();
    let dry_run = pair.cli("switchover --to b --dry-run");
    dry_run.assert_code(0).assert_says("FAILOVER");
    pair.cli("switchover --to a").assert_code(0);
    pair.cli("switchover --to c")
        .assert_code(2)
        .assert_says("no DC c");
    assert!(pair.a[0].is_master());
    assert_eq!(pair.a[0].ok("DBSIZE"), 0);
}

#[test]
fn a_pin_in_the_file_or_in_another_proxy_is_reported_first() {
    let mut pair = Pair::start();
    pair.proxies[0].change_config("primary_dc: a");
    let own = pair.proxies[0].cli("switchover --to b");
    own.assert_code(2)
        .assert_says("this file pins `primary_dc: a`");
    eventually("the proxy has read its file", || {
        pair.a[0].ok("CLIENT LIST").text().contains("/a/a/")
    });
    let other = pair.cli("switchover --to b --force --yes");
    other.assert_code(2).assert_says("a proxy in DC a pins");
    assert!(pair.a[0].is_master() && !pair.b.iter().any(Redis::is_master));
}

#[test]
fn a_dc_that_is_behind_or_cut_off_is_not_promoted() {
    let pair = Pair::start();
    let load = pair.load();
    pair.replication.hold_both();
    load.wait_for_progress();
    let behind = pair.cli("switchover --to b --timeout 200ms");
    behind.assert_code(2).assert_says("behind");

    pair.replication.cut();
    for replica in &pair.b {
        eventually_eq(|| replica.info("master_link_status"), "down");
    }
    pair.cli("switchover --to b")
        .assert_code(2)
        .assert_says("not in sync");
    load.assert_flawless(|command| pair.a[0].ok(command));
}

#[test]
fn a_second_switchover_is_refused_and_a_killed_one_is_finished() {
    let pair = Pair::start();
    let load = pair.load();
    let mut first = pair.stall_switchover();
    let second = pair.cli("switchover --to b");
    second.assert_code(2).assert_says("another switchover");

    first.kill().unwrap();
    first.wait().unwrap();
    pair.replication.heal();
    eventually("Redis finishes alone", || {
        pair.b.iter().any(Redis::is_master)
    });
    load.wait_for_progress();

    pair.cli("switchover --to b").assert_code(0);
    let master = pair.master_in(&pair.b);
    assert!(
        master
            .ok("GET __twinspan:{primary}:epoch")
            .text()
            .ends_with(" b")
    );
    load.assert_flawless(|command| master.ok(command));
}

#[test]
fn a_killed_switchover_that_is_stuck_can_be_undone() {
    let pair = Pair::start();
    let load = pair.load();
    let mut first = pair.stall_switchover();
    first.kill().unwrap();
    first.wait().unwrap();
    pair.cli("switchover --to a").assert_code(0);
    assert_eq!(pair.a[0].info("master_failover_state"), "no-failover");
    load.assert_flawless(|command| pair.a[0].ok(command));
}

#[test]
fn force_says_what_may_be_lost_and_asks() {
    let pair = Pair::start();
    pair.proxies[0].ok("SET key 1");
    pair.b.iter().for_each(|b| b.catch_up_with(&pair.a[0]));
    pair.a.iter().for_each(Redis::kill);
    pair.cli("switchover --to b")
        .assert_code(2)
        .assert_says("--force");
    let unanswered = pair.cli("switchover --to b --force");
    unanswered
        .assert_code(2)
        .assert_says("are lost")
        .assert_says("Type yes");
    assert!(!pair.b.iter().any(Redis::is_master));

    let mut asked = pair.spawn("switchover --to b --force");
    asked.stdin.take().unwrap().write_all(b"yes\n").unwrap();
    assert!(asked.wait().unwrap().success());
    eventually_eq(|| pair.proxies[0].run("INCR key"), 2);
    assert_converges(&pair.b[0], &pair.b[1]);
}

#[test]
fn force_gets_past_min_replicas_and_maxmemory_and_keeps_both() {
    let pair = Pair::start();
    for server in &pair.b {
        server.ok("CONFIG SET min-replicas-to-write 1 maxmemory 1");
    }
    pair.a.iter().for_each(Redis::kill);
    pair.cli("switchover --to b --force --yes").assert_code(0);
    let master = pair.b.iter().find(|server| server.is_master()).unwrap();
    assert_eq!(master.ok("CONFIG GET min-replicas-to-write")[1], "1");
    assert_eq!(master.ok("CONFIG GET maxmemory")[1], "1");
    assert_eq!(master.ok("EXISTS __twinspan:{primary}:epoch"), 1);
    master.ok("CONFIG SET maxmemory 0");
    eventually_eq(|| pair.proxies[1].run("SET key 1"), "OK");
}

#[test]
fn a_dc_that_cannot_be_asked_may_be_the_primary() {
    let a = Redis::start();
    let (b, c) = (a.start_replica(), a.start_replica());
    let dcs = [("a", a.yaml()), ("b", b.yaml()), ("c", c.yaml())];
    let operator = Proxy::new(&split_yaml("a", &dcs));
    b.kill();
    let refused = operator.cli("switchover --to c");
    refused.assert_code(2).assert_says("may be the master");
    let forced = operator.cli("switchover --to c --force --yes --timeout 30s");
    forced.assert_code(0).assert_says("FAILOVER");
    assert!(c.is_master() && !a.is_master());
}

#[test]
fn it_waits_for_a_replica_that_has_only_just_synced() {
    // This master notices only once a second that a full sync has ended.
    let master = Redis::builder().config("hz 1\ndynamic-hz no").start();
    let replica = Redis::start();
    let proxy = Proxy::new(&split_yaml(
        "b",
        &[("a", master.yaml()), ("b", replica.yaml())],
    ));
    replica.ok(["REPLICAOF", "127.0.0.1", &master.port().to_string()]);
    replica.wait_until_linked();
    proxy.cli("switchover --to b").assert_code(0);
    assert!(replica.is_master());
}

//! `twinspan switchover` between a primary DC and its hot standby.

use super::load::{Load, Trace};
use super::*;

/// Two DCs with a proxy each, of which `a` takes the writes.
struct Standby {
    dcs: DualWrite,
    in_b: Proxy,
}

impl Standby {
    fn start() -> Self {
        let dcs = DualWrite::with(&format!("primary_dc: a\n{PATIENT}"));
        let in_b = dcs.start_proxy("b");
        Self { dcs, in_b }
    }

    fn load(&self) -> Load {
        Load::start(&[&self.dcs.proxy, &self.in_b])
    }

    fn switch_to(&self, dc: &str) {
        self.in_b
            .cli(format!("switchover --to {dc} --timeout 50s"))
            .assert_code(0);
        self.wait_for_write_dc(dc);
    }

    fn wait_for_write_dc(&self, dc: &str) {
        wait_for_write_dc(&self.dcs.proxy, dc);
        wait_for_write_dc(&self.in_b, dc);
    }
}

/// Asserts that both DCs ran each acknowledged write once and in order, with no repair.
#[track_caller]
fn assert_flawless_in_both(traces: &[Trace], dcs: &DualWrite) {
    let writes: usize = traces.iter().map(|trace| trace.acknowledged.len()).sum();
    for server in [&dcs.a, &dcs.b] {
        for trace in traces {
            assert_eq!(trace.faults, [] as [&str; 0]);
            let stored = || server.ok(["LRANGE", &trace.key, "0", "-1"]).texts();
            eventually_eq(stored, trace.acknowledged.clone());
        }
        assert_eq!(server.calls("rpush"), writes as u64);
    }
}

#[test]
fn there_and_back_under_load() {
    let standby = Standby::start();
    let load = standby.load();
    for dc in ["b", "a"] {
        standby.switch_to(dc);
        load.wait_for_progress();
    }
    assert_flawless_in_both(&load.finish(), &standby.dcs);
}

#[test]
fn a_backlog_that_cannot_be_delivered_keeps_the_primary_where_it_is() {
    let standby = Standby::start();
    let load = standby.load();
    standby.dcs.to_b.cut();
    load.wait_for_progress();
    let refused = standby.in_b.cli("switchover --to b --timeout 1s");
    refused
        .assert_code(2)
        .assert_says("did not deliver its backlog");
    standby.wait_for_write_dc("a");
    load.wait_for_progress();

    standby.dcs.heal();
    standby.switch_to("b");
    assert_flawless_in_both(&load.finish(), &standby.dcs);
}

#[test]
fn the_drill_loses_a_promotes_b_and_goes_back() {
    let mut standby = Standby::start();
    let mut traces = standby.load().finish();
    assert_flawless_in_both(&traces, &standby.dcs);

    // This write is stranded in `a`, and in the journal of its proxy.
    standby.dcs.cut();
    standby.dcs.proxy.ok("SET stranded 1");
    standby.dcs.proxy.kill();
    standby.in_b.cli("switchover --to b").assert_code(2);
    standby
        .in_b
        .cli("switchover --to b --force --yes --timeout 50s")
        .assert_code(0);
    wait_for_write_dc(&standby.in_b, "b");
    traces.extend(Load::start(&[&standby.in_b]).finish());

    // The first write of a proxy that has just started goes to `b`, though its file says `a`.
    standby.dcs.to_b.heal();
    standby.dcs.proxy.restart();
    standby.dcs.proxy.ok("SET first 1");
    assert_eq!(standby.dcs.b.ok("GET first"), "1");
    assert_eq!(standby.dcs.proxy.status()["topology"]["write_dc"], "b");
    standby.dcs.heal();

    let load = standby.load();
    standby.switch_to("a");
    traces.extend(load.finish());
    assert_flawless_in_both(&traces, &standby.dcs);
    standby.dcs.assert_converges();
    assert_eq!(standby.dcs.b.ok("GET stranded"), "1");
}

#[test]
fn a_standby_that_restarts_empty_is_neither_read_nor_promoted_until_it_is_synced() {
    let mut standby = Standby::start();
    let wait_for_local_reads = |standby: &Standby| {
        let local = standby.dcs.b.addr();
        standby.in_b.wait_for_status("b serves reads", |status| {
            let mut nodes = nodes_in(status).iter();
            nodes.any(|node| node["address"] == local && node["serves_reads"] == true)
        });
    };
    standby.in_b.ok("SET key 1");
    standby.dcs.assert_converges();
    wait_for_local_reads(&standby);
    // Unlike the write above, no journal can bring this back.
    standby.dcs.a.ok("DEBUG POPULATE 5");

    standby.dcs.b.restart();
    eventually("b is found to be empty", || {
        assert_eq!(standby.in_b.ok("GET key"), "1");
        standby.in_b.status()["problems"]
            .to_string()
            .contains("twinspan sync")
    });
    assert_eq!(standby.in_b.ok("GET key:0"), "value:0");
    let refused = standby.in_b.cli("switchover --to b --timeout 50s");
    refused
        .assert_code(2)
        .assert_says("twinspan sync --from a --to b");
    let forced = standby.in_b.cli("switchover --to b --force --dry-run");
    forced.assert_says("lacks data");

    standby.in_b.cli("sync --from a --to b").assert_code(0);
    wait_for_local_reads(&standby);
    standby.switch_to("b");
    assert_eq!(standby.in_b.ok("GET key"), "1");
}

#[test]
fn a_dead_proxy_with_a_backlog_keeps_the_primary_where_it_is() {
    let mut dcs = DualWrite::with(&format!("primary_dc: a\n{PATIENT}"));
    dcs.proxy
        .cli("switchover --to b --dry-run --timeout 50s")
        .assert_code(0);
    dcs.to_b.cut();
    dcs.proxy.ok("SET stranded 1");
    dcs.proxy.kill();
    dcs.heal();
    let refused = dcs.proxy.cli("switchover --to b --timeout 1s");
    refused
        .assert_code(2)
        .assert_says("did not deliver its backlog");

    dcs.proxy.restart();
    dcs.proxy
        .cli("switchover --to b --timeout 50s")
        .assert_code(0);
    assert_eq!(dcs.b.ok("GET stranded"), "1");
}

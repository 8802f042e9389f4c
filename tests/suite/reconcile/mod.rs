//! Convergence: repairs, conflicts, recovery, and the commands `sync` and `verify`.

mod conflicts;
mod deployments;
mod recovery;
mod repair;
mod sync;
mod verify;

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use serde_json::Value as Json;

use crate::support::*;

/// For tests that make a suspect by a contradiction: a replication stream has no replies to compare.
const WITH_REPLIES: &str = "dual_write: { capture: proxy }";

/// Two DCs with a proxy each, which have found each other. The second proxy is in `b`.
fn both_active(overrides: &str) -> (DualWrite, Proxy) {
    let dcs = DualWrite::with(overrides);
    let in_b = dcs.start_proxy("b");
    for proxy in [&dcs.proxy, &in_b] {
        wait_for_sources(proxy, 2);
    }
    wait_until_marked(&dcs);
    (dcs, in_b)
}

/// Two DCs that are known to be equal, with a proxy in `a`.
fn one_active(overrides: &str) -> DualWrite {
    let dcs = DualWrite::with(overrides);
    wait_until_marked(&dcs);
    dcs
}

fn wait_until_marked(dcs: &DualWrite) {
    for server in [&dcs.a, &dcs.b] {
        eventually("the DC's marker is final", || {
            let names = server.ok("KEYS __twinspan:dataset:*").texts();
            matches!(&names[..], [name] if !server.ok(["GET", name]).text().contains("provisional"))
        });
    }
}

fn wait_for_sources(proxy: &Proxy, count: usize) {
    eventually_eq(
        || status(proxy)["sources"].as_array().map_or(0, Vec::len),
        count,
    );
}

fn status(proxy: &Proxy) -> Json {
    proxy.status()["replication"]["reconcile"].clone()
}

fn total(proxy: &Proxy, name: &str) -> u64 {
    status(proxy)["totals"][name].as_u64().unwrap()
}

/// Waits until keys have been compared and no suspect is left, so that the totals are final.
fn wait_until_settled(proxy: &Proxy) {
    wait_for(|| {
        let status = status(proxy);
        let settled = status["totals"]["checked"] != 0
            && status["suspects"] == 0
            && status["scanning"] == false;
        settled.then_some(()).ok_or(status.to_string())
    });
}

fn problems(proxy: &Proxy) -> Vec<String> {
    serde_json::from_value(status(proxy)["problems"].clone()).unwrap()
}

/// Runs the last `twinspan` command that a line of the status names.
fn follow_advice(proxy: &Proxy, problem: &str) {
    let (_, command) = problem.rsplit_once("`twinspan ").unwrap();
    proxy.cli(command.split('`').next().unwrap()).assert_code(0);
}

/// The one conflict on `key`, once there is one.
fn conflict_on(proxy: &Proxy, key: &str) -> Json {
    wait_for(|| {
        let listed = proxy
            .cli(["conflicts", "--json", "--key", key])
            .assert_code(0)
            .json();
        match listed.as_array().unwrap().as_slice() {
            [conflict] => Ok(conflict.clone()),
            others => Err(format!("conflicts on {key}: {others:?}")),
        }
    })
}

/// A file for commands to use where no proxy runs. Each DC is given as YAML.
fn without_proxy(a: &str, b: &str, overrides: &str) -> Proxy {
    Proxy::new(&config("a", &[a, b], overrides))
}

/// For DCs `a`, `b` and perhaps `c`.
fn config(local_dc: &str, dcs: &[&str], overrides: &str) -> String {
    let dcs: Vec<_> = ["a", "b", "c"].into_iter().zip(dcs).collect();
    let base = dual_write_yaml(&dcs, &format!("local_dc: {local_dc}"));
    merge_yaml(&base, overrides)
}

/// Changes one DC behind Twinspan's back. A replication capture takes a transaction that begins
/// with one of Twinspan's keys for a replay, and lets it pass.
fn plant(server: &Redis, command: &str) {
    let slot = if server.info("cluster_enabled") == "1" {
        server.ok("RANDOMKEY").text()
    } else {
        String::new()
    };
    let tag = slot.split(['{', '}']).nth(1).unwrap_or(&slot);
    let mark = format!("SET __twinspan:test:{{{tag}}} 1");
    let replies = server.client().pipeline(["MULTI", &mark, command, "EXEC"]);
    assert!(!replies[3][1].is_error(), "{replies:?}");
}

fn via(relay: &Relay) -> String {
    format!("nodes: [{:?}]", relay.addr())
}

fn fill(server: &Redis, prefix: &str, count: usize) {
    let sets = (0..count).map(|n| format!("SET {prefix}{n} value-{n}"));
    assert!(
        server
            .client()
            .pipeline(sets)
            .iter()
            .all(|reply| *reply == "OK")
    );
}

/// Runs `step` over and over on a connection to each proxy, for as long as `during` takes, and
/// returns how often it ran.
fn under_load(
    proxies: &[&Proxy],
    step: impl Fn(&mut Client, u64) + Sync,
    during: impl FnOnce(),
) -> u64 {
    let stopped = AtomicBool::new(false);
    let repeat = |mut client: Client| {
        let mut count = 0;
        while !stopped.load(Ordering::Relaxed) {
            step(&mut client, count);
            count += 1;
            thread::sleep(Duration::from_micros(500));
        }
        count
    };
    thread::scope(|scope| {
        let clients = proxies.iter().map(|proxy| proxy.client());
        let writers: Vec<_> = clients
            .map(|client| scope.spawn(|| repeat(client)))
            .collect();
        let stop = RaiseOnDrop(&stopped);
        during();
        drop(stop);
        writers
            .into_iter()
            .map(|writer| writer.join().unwrap())
            .sum()
    })
}

fn number(server: &Redis, key: &str) -> i64 {
    let value = server.ok(["GET", key]);
    if value.is_nil() {
        0
    } else {
        value.text().parse().unwrap()
    }
}

/// A replication capture times a write when it reads it from the stream, a moment after the reply.
fn wait_until_journalled(proxy: &Proxy) {
    wait_for(|| {
        let streams = proxy.status()["replication"]["capture"]["streams"].clone();
        let caught_up = |stream: &Json| stream["behind_bytes"] == 0;
        let done = streams
            .as_array()
            .is_none_or(|all| all.iter().all(caught_up));
        done.then_some(()).ok_or(streams.to_string())
    });
}

//! Capture: what the other DCs get for each kind of write.
//!
//! [`stream`] is about `capture: replication` and [`replies`] about `capture: proxy`. The others
//! hold under both.

mod commands;
mod effects;
mod refusals;
mod replies;
mod resharding;
mod scripts;
mod stream;
mod stream_topologies;

use crate::support::*;

const BY_PROXY: &str = "dual_write: { capture: proxy }";
const BY_STREAM: &str = "dual_write: { capture: replication }";

/// A number from the capture's status.
fn count(proxy: &Proxy, name: &str) -> u64 {
    proxy.status()["replication"]["capture"][name]
        .as_u64()
        .expect(name)
}

/// Waits until DC `b` has run all that was written through `proxy`, which must be in one shard.
#[track_caller]
fn await_delivery(proxy: &Proxy, b: &Redis) {
    let mark = proxy.ok("INCR delivery-mark").int().to_string();
    eventually_eq(|| b.ok("GET delivery-mark"), mark.as_str());
}

/// Asserts that replay alone has made the DCs equal: a repair would hide a wrong effect.
#[track_caller]
fn assert_replayed_exactly(setup: &DualWrite) {
    await_delivery(&setup.proxy, &setup.b);
    assert_replay_equals(setup, &setup.a);
}

#[track_caller]
fn assert_replay_equals(setup: &DualWrite, expected: &Redis) {
    let differences = expected.snapshot().differences(&setup.b.snapshot());
    assert!(differences.is_empty(), "{}", differences.join("\n"));
    assert_eq!(repairs(&setup.proxy), 0);
}

fn repairs(proxy: &Proxy) -> u64 {
    proxy.status()["replication"]["reconcile"]["totals"]["repaired"]
        .as_u64()
        .unwrap()
}

/// A proxy in DC `a`, given each DC as YAML.
fn proxy_between(a: &str, b: &str, overrides: &str) -> Proxy {
    Proxy::start(&dual_write_yaml(&[("a", a), ("b", b)], overrides))
}

/// The replication connections that a master has from proxies.
fn capturing_proxies(master: &Redis) -> usize {
    master
        .ok("CLIENT LIST TYPE replica")
        .text()
        .matches("twinspan-capture-")
        .count()
}

fn is_capturing(proxy: &Proxy) -> bool {
    let streams = &proxy.status()["replication"]["capture"]["streams"];
    streams
        .as_array()
        .unwrap()
        .iter()
        .any(|stream| stream["capturing"] == true)
}

//! The journal and the links: every acknowledged write reaches every DC exactly once.
//!
//! A repair would hide a write that was doubled or skipped, so besides comparing data these tests
//! count how often the remote ran a command, or how often its replies contradicted the local ones.

mod clusters;
mod exactly_once;
mod failover;
mod flushes;
mod formats;
mod full_disk;
mod links;
mod load;
mod recovery;

use crate::support::*;

/// The link to `dc` in a proxy's status, or null.
fn link_in(status: &serde_json::Value, dc: &str) -> serde_json::Value {
    let mut links = status["replication"]["links"]
        .as_array()
        .into_iter()
        .flatten();
    links
        .find(|link| link["dc"] == dc)
        .cloned()
        .unwrap_or_default()
}

/// One of the numbers of the link to `dc`.
#[track_caller]
fn link_count(proxy: &Proxy, dc: &str, name: &str) -> u64 {
    link_in(&proxy.status(), dc)[name].as_u64().unwrap()
}

/// Waits until the link to `dc` is up and has nothing left to deliver.
#[track_caller]
fn wait_until_delivered(proxy: &Proxy, dc: &str) {
    proxy.wait_for_status("the link has delivered everything", |status| {
        let link = link_in(status, dc);
        link["up"] == true && link["backlog_records"] == 0 && is_captured(status)
    });
}

/// With `capture: replication`, whether the journal has all that the local Redis has run.
fn is_captured(status: &serde_json::Value) -> bool {
    let mut streams = status["replication"]["capture"]["streams"]
        .as_array()
        .into_iter()
        .flatten();
    streams.all(|stream| stream["behind_bytes"] == 0)
}

#[track_caller]
fn wait_for_backlog(proxy: &Proxy, dc: &str, writes: u64) {
    proxy.wait_for_status("the journal has the writes", |status| {
        link_in(status, dc)["backlog_records"].as_u64() >= Some(writes)
    });
}

/// Starts a proxy from DC `a` to DC `b`, and waits for the link.
fn proxy_between(a: String, b: String) -> Proxy {
    let proxy = Proxy::start(&dual_write_yaml(&[("a", a), ("b", b)], ""));
    wait_until_delivered(&proxy, "b");
    proxy
}

/// Two DCs whose link is up.
fn linked(overrides: &str) -> DualWrite {
    let dcs = DualWrite::with(overrides);
    wait_until_delivered(&dcs.proxy, "b");
    dcs
}

/// Increments the key `n` that often, one write at a time.
#[track_caller]
fn count_up(proxy: &Proxy, times: usize) {
    let mut client = proxy.client();
    (0..times).for_each(|_| drop(client.ok("INCR n")));
}

/// Waits until the key `n` is `expected`, and checks that each increment ran once.
#[track_caller]
fn assert_counted_once(remote: &Redis, expected: u64) {
    eventually_eq(|| remote.ok("GET n"), expected.to_string());
    assert_eq!(remote.calls("incr"), expected);
}

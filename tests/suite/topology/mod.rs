//! Finding the servers and following their changes: listed nodes, Sentinel, Cluster, switchover.

mod cluster;
mod cluster_changes;
mod fallback;
mod load;
mod nodes;
mod policies;
mod rejoin;
mod sentinel;
mod standby;
mod switchover;

use crate::support::*;

/// Patient enough that a loaded machine is not taken for an outage.
const PATIENT: &str = "timeouts: { connect: 20s, probe: 20s, request: 60s, failover_wait: 60s }";

/// A file for `split` with patient timeouts. Each DC is a name and its keys.
fn split_yaml(local_dc: &str, dcs: &[(&str, String)]) -> String {
    let dcs = dcs
        .iter()
        .map(|(name, keys)| format!("{name}: {{ {keys} }}"));
    let dcs = dcs.collect::<Vec<_>>().join(", ");
    format!("mode: split\nlocal_dc: {local_dc}\n{PATIENT}\ndatacenters: {{ {dcs} }}")
}

/// `key: [..]` with the addresses of `servers`.
fn listing<'a>(key: &str, servers: impl IntoIterator<Item = &'a Redis>) -> String {
    let addresses: Vec<String> = servers.into_iter().map(Redis::addr).collect();
    format!("{key}: {addresses:?}")
}

/// Sets `where` to `name` on this server alone, so that `GET where` tells who served it. Label a
/// master before its replicas.
fn label(server: &Redis, name: &str) {
    server.ok("CONFIG SET replica-read-only no");
    server.ok(["SET", "where", name]);
    server.ok("CONFIG SET replica-read-only yes");
}

/// The proxy's status of each server and sentinel.
fn nodes_in(status: &serde_json::Value) -> &[serde_json::Value] {
    status["topology"]["nodes"].as_array().unwrap()
}

fn wait_for_write_dc(proxy: &Proxy, dc: &str) {
    proxy.wait_for_status(&format!("writes go to DC {dc}"), |status| {
        status["topology"]["write_dc"] == dc && status["topology"]["writable"] == true
    });
}

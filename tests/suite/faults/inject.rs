//! How each fault is caused and ended.

use std::time::Duration;

use super::backend::Backend;
use super::plan::{Fault, Trouble, dc_name};
use super::workload::stem;
use super::world::World;
use crate::support::*;

impl World {
    pub fn begin(&mut self, &Fault { trouble, dc, pick }: &Fault) {
        let backend = self.backend(dc);
        match trouble {
            Trouble::Cut => self.on_links(dc, Relay::cut),
            Trouble::Delay => {
                self.on_links(dc, |link| {
                    link.delay(Duration::from_millis(pick as u64 / 10))
                });
            }
            Trouble::LostReplies => self.on_links(dc, Relay::drop_replies),
            Trouble::LateRequests => {
                self.on_links(dc, |link| link.hold(Direction::Requests));
                std::thread::sleep(Duration::from_millis(100));
                self.on_links(dc, Relay::strand);
            }
            Trouble::KillProxy => self.proxy(dc, pick).kill(),
            Trouble::PauseProxy => self.proxy(dc, pick).signal(Signal::STOP),
            Trouble::FullDisk => limit_files(self.proxy(dc, pick), Some(0)),
            Trouble::Reload => {
                let from = ["local", "primary", "replica", "nearest", "any"][pick % 5];
                let proxy = self.proxy(dc, pick);
                proxy.change_config(&format!("read: {{ from: {from} }}"));
                proxy.signal(Signal::HUP);
            }
            Trouble::DroppedConnections => {
                for _ in 0..5 {
                    backend.on_every_node("CLIENT KILL TYPE normal USER default");
                    std::thread::sleep(Duration::from_millis(30));
                }
            }
            Trouble::PauseServer => {
                let masters = match backend {
                    Backend::Nodes(_) => vec![self.node(dc, pick)],
                    _ => backend.shards(),
                };
                masters[pick % masters.len()].pause();
                std::thread::sleep(Duration::from_millis(400));
            }
            Trouble::OutOfMemory => backend.on_every_node("CONFIG SET maxmemory 1"),
            Trouble::RestartServer => backend.kill(self.node(dc, pick)),
            Trouble::Failover => backend.fail_over(pick),
            Trouble::Reshard => {
                let Backend::Cluster(cluster) = backend else {
                    unreachable!("only a cluster has slots")
                };
                for writer in 0..self.proxies.len() {
                    move_slot(cluster, &stem(writer, pick));
                }
            }
            Trouble::Switchover => {
                let command = format!("switchover --to {}", dc_name(dc));
                let proxy = self.proxy(dc, pick);
                // It refuses while a replica has yet to recover from the last fault.
                wait_for(|| match proxy.cli(&command) {
                    Finished { code: Some(0), .. } => Ok(()),
                    refused => Err(format!("{refused:?}")),
                });
            }
        }
    }

    pub fn end(&mut self, &Fault { trouble, dc, pick }: &Fault) {
        match trouble {
            Trouble::Cut | Trouble::LostReplies | Trouble::LateRequests => {
                self.on_links(dc, Relay::heal)
            }
            Trouble::Delay => self.on_links(dc, |link| link.delay(Duration::ZERO)),
            Trouble::KillProxy => self.proxy(dc, pick).launch(),
            Trouble::PauseProxy => self.proxy(dc, pick).signal(Signal::CONT),
            Trouble::FullDisk => limit_files(self.proxy(dc, pick), None),
            Trouble::PauseServer => self.backend(dc).nodes().iter().for_each(Redis::resume),
            Trouble::OutOfMemory => self.backend(dc).on_every_node("CONFIG SET maxmemory 0"),
            Trouble::RestartServer | Trouble::Failover => {
                let index = self.backend_index(dc);
                self.backends[index].recover();
            }
            Trouble::Reload
            | Trouble::DroppedConnections
            | Trouble::Reshard
            | Trouble::Switchover => {}
        }
    }

    fn on_links(&self, dc: usize, change: impl Fn(&Relay)) {
        self.links[dc].relays().for_each(change);
    }

    fn proxy(&mut self, dc: usize, pick: usize) -> &mut Proxy {
        let count = self.proxies[dc].len();
        &mut self.proxies[dc][pick % count]
    }
}

/// Moves a key's slot to the other shard, lingering while it is half-way.
fn move_slot(cluster: &Cluster, key: &str) {
    let from = cluster.master_of(key).port();
    let masters = cluster.masters();
    let to = masters.iter().find(|node| node.port() != from).unwrap();
    let migration = cluster.begin_migration(cluster.slot_of(key), to);
    migration.move_key(format!("{key}:left"));
    std::thread::sleep(Duration::from_millis(100));
    migration.finish();
}

#[cfg(target_os = "linux")]
fn limit_files(proxy: &Proxy, size: Option<u64>) {
    use rustix::process::{Pid, Resource, Rlimit, prlimit};
    let limit = Rlimit {
        current: size,
        maximum: None,
    };
    prlimit(
        Pid::from_raw(proxy.process().pid() as i32),
        Resource::Fsize,
        limit,
    )
    .unwrap();
}

#[cfg(not(target_os = "linux"))]
fn limit_files(_: &Proxy, _: Option<u64>) {
    unreachable!("only Linux can change another process's limits");
}

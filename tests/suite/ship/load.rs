//! Clients that race to append unique items to shared lists, and remember what was acknowledged.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use crate::support::*;

const CLIENTS: usize = 6;
pub const LISTS: usize = 12;

pub fn list(index: usize) -> String {
    format!("list:{index}")
}

#[derive(Default)]
struct Shared {
    stop: AtomicBool,
    appended: AtomicUsize,
}

pub struct Load {
    shared: Arc<Shared>,
    clients: Vec<JoinHandle<Acknowledged>>,
}

#[derive(Default)]
pub struct Acknowledged {
    /// Each with the list that it went to.
    pub items: Vec<(usize, String)>,
    /// Of the key `n`.
    pub increments: u64,
}

impl Load {
    /// The clients connect again when they lose the proxy, and never repeat a write.
    pub fn on(proxy: &Proxy) -> Self {
        let shared = Arc::new(Shared::default());
        let start = |client| {
            let (addr, shared) = (proxy.addr(), shared.clone());
            thread::spawn(move || append(client, &addr, &shared))
        };
        Self {
            clients: (0..CLIENTS).map(start).collect(),
            shared,
        }
    }

    /// Waits until `count` more items have been acknowledged.
    #[track_caller]
    pub fn advance(&self, count: usize) {
        let appended = || self.shared.appended.load(Ordering::Relaxed);
        let target = appended() + count;
        eventually("more items are acknowledged", || appended() >= target);
    }

    pub fn finish(mut self) -> Acknowledged {
        self.shared.stop.store(true, Ordering::Relaxed);
        let mut all = Acknowledged::default();
        for client in self.clients.drain(..) {
            let acknowledged = client.join().unwrap();
            all.items.extend(acknowledged.items);
            all.increments += acknowledged.increments;
        }
        all
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.shared.stop.store(true, Ordering::Relaxed);
    }
}

fn append(id: usize, addr: &str, shared: &Shared) -> Acknowledged {
    let mut acknowledged = Acknowledged::default();
    let mut connection = None;
    for number in (0..).take_while(|_| !shared.stop.load(Ordering::Relaxed)) {
        // Leaves the processors to the servers, and keeps the lists short.
        thread::sleep(Duration::from_millis(2));
        let Some(mut client) = connection.take().or_else(|| Client::try_connect(addr).ok()) else {
            continue;
        };
        let (index, item) = ((number / 3) % LISTS, format!("{id}-{number}"));
        let commands = [format!("RPUSH {} {item}", list(index)), "INCR n".to_owned()];
        let Ok(replies) = client.try_pipeline(commands) else {
            continue;
        };
        if !replies[0].is_error() {
            acknowledged.items.push((index, item));
            shared.appended.fetch_add(1, Ordering::Relaxed);
        }
        acknowledged.increments += u64::from(!replies[1].is_error());
        connection = Some(client);
    }
    acknowledged
}

impl Acknowledged {
    /// Checks that the remote has every acknowledged item once, and all items in the local order.
    /// The two functions run a command in their DC.
    #[track_caller]
    pub fn assert_delivered(
        &self,
        local: impl Fn(String) -> Value,
        remote: impl Fn(String) -> Value,
    ) {
        let mut delivered = HashMap::new();
        for index in 0..LISTS {
            let read = format!("LRANGE {} 0 -1", list(index));
            let (local, remote) = (local(read.clone()).texts(), remote(read).texts());
            let present: HashSet<_> = remote.iter().cloned().collect();
            assert_eq!(
                present.len(),
                remote.len(),
                "an item of list {index} is doubled"
            );
            let in_local_order = local.iter().filter(|&item| present.contains(item));
            assert!(
                in_local_order.eq(&remote),
                "list {index} is in another order"
            );
            delivered.insert(index, present);
        }
        for (index, item) in &self.items {
            assert!(
                delivered[index].contains(item),
                "{item} is missing from list {index}"
            );
        }
        let counter =
            |dc: &dyn Fn(String) -> Value| dc("GET n".into()).text().parse::<u64>().unwrap();
        let (local, remote) = (counter(&local), counter(&remote));
        assert!(
            (self.increments..=local).contains(&remote),
            "{} <= {remote} <= {local}",
            self.increments
        );
    }
}

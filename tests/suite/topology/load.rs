//! Clients that write and read back while a test changes the servers under them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread::JoinHandle;

use crate::support::*;

const CLIENTS_PER_PROXY: usize = 3;

/// Each client appends 0, 1, 2, ... to a list of its own, and reads the last item back in the same
/// pipeline. It keeps one connection, and fails the test if that is closed.
pub struct Load {
    stop: Arc<AtomicBool>,
    clients: Vec<(Arc<AtomicUsize>, JoinHandle<Trace>)>,
}

/// What one client saw.
pub struct Trace {
    pub key: String,
    pub acknowledged: Vec<String>,
    /// Error replies, and reads that missed an acknowledged write.
    pub faults: Vec<String>,
}

impl Load {
    /// Returns once every client has written.
    pub fn start(proxies: &[&Proxy]) -> Load {
        static NEXT_KEY: AtomicUsize = AtomicUsize::new(0);
        let stop = Arc::new(AtomicBool::new(false));
        let start_client = |proxy: &&Proxy| {
            let key = format!("list:{}", NEXT_KEY.fetch_add(1, Ordering::Relaxed));
            let (client, stop) = (proxy.client(), stop.clone());
            let count = Arc::new(AtomicUsize::new(0));
            let counter = count.clone();
            let thread = std::thread::spawn(move || append(client, key, &stop, &counter));
            (count, thread)
        };
        let proxies = proxies
            .iter()
            .cycle()
            .take(proxies.len() * CLIENTS_PER_PROXY);
        let clients = proxies.map(start_client).collect();
        let load = Load { stop, clients };
        load.wait_for_progress();
        load
    }

    /// Waits until every client has had some more writes acknowledged.
    pub fn wait_for_progress(&self) {
        for (count, thread) in &self.clients {
            let target = count.load(Ordering::Relaxed) + 10;
            eventually("every client's writes are acknowledged", || {
                assert!(!thread.is_finished(), "a client has failed");
                count.load(Ordering::Relaxed) >= target
            });
        }
    }

    pub fn finish(mut self) -> Vec<Trace> {
        self.wait_for_progress();
        self.stop.store(true, Ordering::Relaxed);
        let threads = self.clients.drain(..).map(|(_, thread)| thread);
        threads.map(|thread| thread.join().unwrap()).collect()
    }

    /// Finishes, and asserts that no client saw a fault and that `run` finds exactly what was
    /// acknowledged, in order.
    pub fn assert_flawless(self, run: impl Fn([&str; 4]) -> Value) {
        for trace in self.finish() {
            assert_eq!(trace.faults, [] as [&str; 0]);
            let stored = run(["LRANGE", &trace.key, "0", "-1"]).texts();
            assert_eq!(stored, trace.acknowledged);
        }
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
    }
}

impl Trace {
    /// For a crash, which may lose writes: no item is stored twice or out of order.
    pub fn assert_nothing_doubled(&self, stored: &Value) {
        let items: Vec<u64> = (stored.texts().iter().map(|item| item.parse().unwrap())).collect();
        assert!(items.is_sorted_by(|a, b| a < b), "{items:?}");
        assert_eq!(stored.texts().last(), self.acknowledged.last());
    }
}

fn append(mut client: Client, key: String, stop: &AtomicBool, count: &AtomicUsize) -> Trace {
    let (mut acknowledged, mut faults) = (Vec::new(), Vec::new());
    for item in (0..).map(|number: u64| number.to_string()) {
        if stop.load(Ordering::Relaxed) {
            break;
        }
        let replies = client.pipeline([["RPUSH", &key, &item], ["LINDEX", &key, "-1"]]);
        if replies[0].is_error() {
            faults.push(format!("RPUSH {item}: {:?}", replies[0]));
        } else {
            if replies[1] != item.as_str() {
                faults.push(format!("LINDEX after {item}: {:?}", replies[1]));
            }
            acknowledged.push(item);
            count.fetch_add(1, Ordering::Relaxed);
        }
        // Paces the load, so that tests which run side by side leave each other some CPU.
        std::thread::sleep(std::time::Duration::from_millis(2));
    }
    Trace {
        key,
        acknowledged,
        faults,
    }
}

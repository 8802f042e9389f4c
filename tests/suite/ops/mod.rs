//! Operating the proxy: the file, reloads, status, metrics, shutdown, checks and the demo.

mod admin;
mod check;
mod cli;
mod demo;
mod files;
mod lifecycle;
mod metrics;
mod page;
mod reload;

use std::sync::atomic::{AtomicBool, AtomicI64, Ordering};

use crate::support::*;

/// The smallest deployment: one DC with one server.
fn single(redis: &Redis) -> String {
    format!(
        "mode: split\nlocal_dc: a\ndatacenters:\n  a:\n    {}\n",
        redis.yaml()
    )
}

fn generation(proxy: &Proxy) -> u64 {
    proxy.status()["config"]["generation"].as_u64().unwrap()
}

/// Changes some keys and returns when they are in force.
#[track_caller]
fn change(proxy: &mut Proxy, overrides: &str) {
    let before = generation(proxy);
    proxy.change_config(overrides);
    proxy.signal(Signal::HUP);
    proxy.wait_for_status("the reload is done", |status| {
        status["config"]["generation"] == before + 1
    });
}

/// Has both DCs set `key` while the link is cut, and returns when the conflict shows.
fn cause_conflict(dcs: &DualWrite, key: &str, value: &str) -> Proxy {
    let other = dcs.start_proxy("b");
    other.ok("SET from-b 1");
    dcs.proxy.ok("SET from-a 1");
    dcs.assert_converges();
    dcs.cut();
    dcs.proxy.ok(["SET", key, &format!("{value}1")]);
    other.ok(["SET", key, &format!("{value}2")]);
    dcs.heal();
    dcs.proxy.wait_for_status("the conflict shows", |status| {
        status["replication"]["reconcile"]["recent_conflicts"][0].is_object()
    });
    other
}

/// Appends 1, 2, 3 and so on to the list `numbers`, on another thread.
#[derive(Default)]
struct Counter {
    reached: AtomicI64,
    stop: AtomicBool,
}

impl Counter {
    /// Runs `append` with each number while `meanwhile` runs, and returns the last number.
    fn during(mut append: impl FnMut(i64) + Send, meanwhile: impl FnOnce(&Counter)) -> i64 {
        let counter = Counter::default();
        std::thread::scope(|scope| {
            scope.spawn(|| {
                for number in (1..).take_while(|_| !counter.stop.load(Ordering::SeqCst)) {
                    append(number);
                    counter.reached.store(number, Ordering::SeqCst);
                }
            });
            let _stop = RaiseOnDrop(&counter.stop);
            counter.advances();
            meanwhile(&counter);
            counter.advances();
        });
        counter.reached.into_inner()
    }

    #[track_caller]
    fn advances(&self) {
        let wanted = self.reached.load(Ordering::SeqCst) + 20;
        eventually("writes go on", || {
            self.reached.load(Ordering::SeqCst) >= wanted
        });
    }
}

/// Equal data alone could also come from a repair.
#[track_caller]
fn assert_nothing_was_repaired(proxy: &Proxy) {
    let replication = &proxy.status()["replication"];
    assert_eq!(
        replication["reconcile"]["totals"]["repaired"], 0,
        "{replication:#}"
    );
}

#[track_caller]
fn assert_has_numbers(redis: &Redis, last: i64) {
    eventually_eq(|| redis.ok("LINDEX numbers -1"), last.to_string().as_str());
    let expected: Vec<String> = (1..=last).map(|number| number.to_string()).collect();
    assert_eq!(redis.ok("LRANGE numbers 0 -1").texts(), expected);
}

//! What each server ran, from MONITOR. Repair would erase a doubled or missing write from the
//! data before the checker looks, but not from here.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{Scope, ScopedJoinHandle};
use std::time::{Duration, Instant};

use super::history::{Event, Item, Trace};
use super::links::Links;
use super::world::World;
use crate::support::*;

const POLL: Duration = Duration::from_millis(50);

/// Returns when every server is being watched.
pub fn start<'scope>(
    scope: &'scope Scope<'scope, '_>,
    world: &World,
    stop: &'scope AtomicBool,
) -> Vec<ScopedJoinHandle<'scope, Vec<Trace>>> {
    let nodes = world.backends.iter().flat_map(|backend| backend.nodes());
    let masters: Vec<_> = (nodes.map(Redis::addr))
        .chain(world.links.iter().flat_map(Links::relays).map(Relay::addr))
        .collect();
    let mut tracers = Vec::new();
    for (dc, backend) in world.backends.iter().enumerate() {
        for addr in backend.nodes().iter().map(Redis::addr) {
            let (mut monitor, masters) = (attach(&addr), masters.clone());
            tracers.push(scope.spawn(move || {
                let mut traces = Vec::new();
                loop {
                    if let Ok((client, since)) = monitor {
                        let events = follow(client, &masters, stop);
                        traces.push(Trace { dc, since, events });
                    }
                    if stop.load(Ordering::Relaxed) {
                        return traces;
                    }
                    std::thread::sleep(POLL);
                    monitor = attach(&addr);
                }
            }));
        }
    }
    tracers
}

fn attach(addr: &str) -> io::Result<(Client, Instant)> {
    let mut client = Client::try_connect(addr)?;
    match client.try_pipeline(["AUTH tracer any", "MONITOR"])? == ["OK", "OK"] {
        true => Ok((client, Instant::now())),
        false => Err(io::ErrorKind::NotConnected.into()),
    }
}

/// Reads to the end of the connection or of the run, leaving out what came from one of `masters`.
fn follow(mut client: Client, masters: &[String], stop: &AtomicBool) -> Vec<Event> {
    let mut events = Vec::new();
    let mut is_ending = false;
    loop {
        if !is_ending && stop.load(Ordering::Relaxed) {
            is_ending = client.try_send_raw(b"QUIT\r\n").is_ok();
        }
        if client.is_silent_for(POLL) {
            continue;
        }
        let Ok(line) = client.try_read() else {
            return events;
        };
        let line = line.text();
        let Some((origin, command)) = line.split_once("] \"") else {
            continue;
        };
        if !masters.iter().any(|master| origin.ends_with(master)) {
            events.extend(parse(command));
        }
    }
}

fn parse(command: &str) -> Vec<Event> {
    let args: Vec<_> = command.trim_end_matches('"').split("\" \"").collect();
    let replaced = |key: &&str| Event::Replaced {
        key: (*key).to_owned(),
    };
    match (args[0].to_uppercase().as_str(), &args[1..]) {
        ("RPUSH", [key, item]) if key.starts_with('{') => {
            let key = (*key).to_owned();
            Vec::from_iter(Item::parse(item).map(|item| Event::Pushed { key, item }))
        }
        ("RESTORE" | "RESTORE-ASKING", [key, ..]) | ("RENAME", [_, key]) => vec![replaced(key)],
        ("DEL" | "UNLINK", keys) => keys.iter().map(replaced).collect(),
        _ => Vec::new(),
    }
}

//! Clients that write things whose fate can be told afterwards.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{Scope, ScopedJoinHandle};
use std::time::{Duration, Instant};

use super::history::{Append, History, Item, Read, Told};
use super::plan::{Plan, dc_name};
use super::world::World;
use crate::support::*;

const CLIENTS_PER_PROXY: usize = 2;
/// A script that does something else each time that it runs.
const STAMP: &str = r#""return redis.call('SET', KEYS[1], redis.call('TIME')[2])""#;

/// The start of the names of some lists that one DC writes. They share a slot.
pub fn stem(dc: usize, pick: usize) -> String {
    format!("{{{}{}}}", dc_name(dc), pick % 3)
}

pub fn start<'scope>(
    scope: &'scope Scope<'scope, '_>,
    world: &World,
    plan: &Plan,
    stop: &'scope AtomicBool,
) -> Vec<ScopedJoinHandle<'scope, History>> {
    let mut clients = Vec::new();
    for (dc, proxies) in world.proxies.iter().enumerate() {
        for proxy in proxies.iter().flat_map(|proxy| [proxy; CLIENTS_PER_PROXY]) {
            let client = clients.len();
            let worker = Worker {
                addr: proxy.addr(),
                dc,
                last: Item { client, number: 0 },
                pause: Duration::from_millis(if plan.soak.is_some() { 100 } else { 10 }),
                rng: fastrand::Rng::with_seed(plan.seed << 8 | client as u64),
                history: History::default(),
            };
            clients.push(scope.spawn(move || worker.run(stop)));
        }
    }
    clients
}

struct Worker {
    addr: String,
    dc: usize,
    last: Item,
    pause: Duration,
    rng: fastrand::Rng,
    history: History,
}

impl Worker {
    fn run(mut self, stop: &AtomicBool) -> History {
        while !stop.load(Ordering::Relaxed) {
            if let Err(error) = self.session(stop) {
                let kind = error.kind();
                assert_ne!(
                    kind,
                    io::ErrorKind::WouldBlock,
                    "{} never answered",
                    self.addr
                );
                std::thread::sleep(self.pause);
            }
        }
        self.history
    }

    /// Works until a connection breaks, as it does when the proxy is killed.
    fn session(&mut self, stop: &AtomicBool) -> io::Result<()> {
        let mut writer = Client::try_connect(&self.addr)?;
        let mut reader = Client::try_connect(&self.addr)?;
        while !stop.load(Ordering::Relaxed) {
            match self.rng.u8(..10) {
                0..6 => self.append(&mut writer)?,
                6..9 => self.write_and_read(&mut writer, &mut reader)?,
                _ => self.contend(&mut writer)?,
            }
            std::thread::sleep(self.pause);
        }
        Ok(())
    }

    fn next_item(&mut self) -> Item {
        self.last.number += 1;
        self.last
    }

    /// A pipeline of pushes and transactions.
    fn append(&mut self, client: &mut Client) -> io::Result<()> {
        let first = self.history.appends.len();
        let mut batches = Vec::new();
        for _ in 0..self.rng.usize(1..4) {
            let (item, stem) = (self.next_item(), stem(self.dc, self.rng.usize(..)));
            let push = |side: &str| format!("RPUSH {stem}:{side} {item}");
            let (side, commands) = match self.rng.bool() {
                true => ("list", vec![push("list")]),
                false => (
                    "left",
                    vec!["MULTI".into(), push("left"), push("right"), "EXEC".into()],
                ),
            };
            batches.push(commands);
            self.history.appends.push(Append {
                item,
                dc: self.dc,
                key: format!("{stem}:{side}"),
                told: Told::Unknown,
                reply: "none".to_owned(),
                sent: Instant::now(),
                at: Instant::now(),
            });
        }
        client.try_send_raw(
            &batches
                .iter()
                .flatten()
                .flat_map(encode)
                .collect::<Vec<_>>(),
        )?;
        for (append, commands) in self.history.appends[first..].iter_mut().zip(batches) {
            let replies: io::Result<Vec<_>> = commands.iter().map(|_| client.try_read()).collect();
            let reply = replies?.pop().unwrap();
            (append.reply, append.at) = (format!("{reply:?}"), Instant::now());
            append.told = match &reply {
                Value::Error(message) if message.contains("unknown") => Told::Unknown,
                Value::Error(_) => Told::Refused,
                Value::Int(_) if commands.len() == 1 => Told::Done,
                Value::Array(both) if matches!(both[..], [Value::Int(_), Value::Int(_)]) => {
                    Told::Done
                }
                _ => {
                    self.history
                        .stray_replies
                        .push(format!("{commands:?} got {reply:?}"));
                    Told::Unknown
                }
            };
        }
        Ok(())
    }

    fn write_and_read(&mut self, writer: &mut Client, reader: &mut Client) -> io::Result<()> {
        let item = self.next_item();
        let key = format!("own:{}", item.client);
        if writer.try_run(format!("SET {key} {item}"))? != "OK" {
            return Ok(());
        }
        let acknowledged = Instant::now();
        let reply = reader.try_run(["GET", &key])?;
        let seen = match &reply {
            Value::Error(_) => return Ok(()),
            Value::Bulk(text) => Item::parse(&String::from_utf8_lossy(text)),
            _ => None,
        };
        if !reply.is_nil() && seen.is_none_or(|seen| seen.client != item.client) {
            self.history
                .stray_replies
                .push(format!("GET {key} got {reply:?}"));
        }
        self.history.reads.push(Read {
            dc: self.dc,
            expected: item,
            seen,
            span: acknowledged..Instant::now(),
        });
        Ok(())
    }

    /// Writes keys that every DC writes, of which only convergence is promised.
    fn contend(&mut self, client: &mut Client) -> io::Result<()> {
        let item = self.next_item();
        let command = match self.rng.u8(..11) {
            0 => format!("SET shared:string {item}"),
            1 => format!("SET shared:string {item} EX 100000"),
            2 => "DEL shared:string".to_owned(),
            3 => format!("HSET shared:hash field{} {item}", item.number % 3),
            4 => format!("SADD shared:set {} {}", item.number % 7, item.number % 11),
            5 => "SPOP shared:set".to_owned(),
            6 => format!("XADD shared:stream MAXLEN 5 * item {item}"),
            7 => format!("ZADD shared:queue {} {}", item.client, item.number % 7),
            8 => "BZPOPMIN shared:queue 0.01".to_owned(),
            9 => format!("EVAL {STAMP} 1 shared:stamp"),
            _ => "INCR shared:counter".to_owned(),
        };
        client.try_run(command).map(drop)
    }
}

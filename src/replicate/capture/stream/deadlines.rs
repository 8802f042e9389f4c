//! The deadlines that a stream has shown, by which an expiry is told from a deletion.

use foldhash::HashMap;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::command::Spec;
use crate::replicate::capture::items::key_in_other_database;
use crate::resp::Request;

/// About 50 MiB. Keys beyond it count as unknown, which is slower and still safe.
const CAPACITY: usize = 1_000_000;
/// How often a full table is searched for entries that say nothing any more, in milliseconds.
const PURGE_INTERVAL: i64 = 10_000;

/// Whether a key that has just gone may have expired.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expired {
    Yes,
    No,
    Unknown,
}

#[derive(Clone, Copy)]
struct Deadline {
    /// In Unix milliseconds.
    at: i64,
    /// Otherwise the key may since have been emptied or replaced, and have no deadline.
    is_certain: bool,
}

#[derive(Default)]
pub struct Deadlines {
    /// By a hash of database and key.
    known: HashMap<u64, Deadline>,
    next_purge: i64,
}

impl Deadlines {
    /// Forgets a key that was deleted no later than `now`, and judges why it was.
    pub fn deleted(&mut self, db: u32, key: &[u8], now: i64) -> Expired {
        match self.take(db, key) {
            Some(deadline) if deadline.at > now => Expired::No,
            Some(deadline) if deadline.is_certain => Expired::Yes,
            _ => Expired::Unknown,
        }
    }

    pub fn has_passed(&self, db: u32, key: &[u8], now: i64) -> bool {
        self.known
            .get(&id(db, key))
            .is_some_and(|deadline| deadline.at <= now)
    }

    /// Follows a write.
    pub fn observe(&mut self, db: u32, request: Request<'_>, spec: &Spec) {
        let key = request.arg(1);
        let option = |word| (3..request.len()).find(|&index| request.is(index, word));
        let stated = |index| {
            let at = request.int(index).filter(|&at| at > 0)?;
            Some(Deadline {
                at,
                is_certain: true,
            })
        };
        match &*spec.name {
            "set" if option("keepttl").is_some() => {}
            "set" => self.set(db, key, option("pxat").and_then(|index| stated(index + 1))),
            "pexpireat" | "restore" | "restore-asking" => self.set(db, key, stated(2)),
            _ if self.known.is_empty() => {}
            "del" | "unlink" | "persist" => {
                spec.keys(request).for_each(|key| self.set(db, key, None))
            }
            "rename" | "renamenx" | "move" | "copy" => {
                let deadline = self.take(db, key);
                self.set(db, key, deadline.filter(|_| request.is(0, "copy")));
                let (db, target) = key_in_other_database(request).unwrap_or((db, request.arg(2)));
                self.set(db, target, deadline);
            }
            "flushall" | "swapdb" => *self = Self::default(),
            "flushdb" => self
                .known
                .values_mut()
                .for_each(|deadline| deadline.is_certain = false),
            // These can neither replace nor empty their key.
            "incr" | "incrby" | "decr" | "decrby" | "append" | "setrange" | "setbit"
            | "bitfield" | "hset" | "hmset" | "hsetnx" | "hincrby" | "lpush" | "rpush"
            | "lpushx" | "rpushx" | "linsert" | "lset" | "sadd" | "zadd" | "zincrby" | "geoadd"
            | "pfadd" | "xadd" | "xtrim" | "xdel" | "xack" | "xclaim" => {}
            _ => spec.keys(request).for_each(|key| {
                self.known
                    .entry(id(db, key))
                    .and_modify(|deadline| deadline.is_certain = false);
            }),
        }
    }

    /// Makes room. A key that was emptied is never seen to be deleted, so its entry lingers.
    pub fn purge(&mut self, now: i64) {
        if self.known.len() >= CAPACITY && now >= self.next_purge {
            self.known
                .retain(|_, deadline| deadline.is_certain || deadline.at > now);
            self.next_purge = now + PURGE_INTERVAL;
        }
    }

    fn take(&mut self, db: u32, key: &[u8]) -> Option<Deadline> {
        if self.known.is_empty() {
            return None;
        }
        self.known.remove(&id(db, key))
    }

    fn set(&mut self, db: u32, key: &[u8], deadline: Option<Deadline>) {
        self.take(db, key);
        if let Some(deadline) = deadline.filter(|_| self.known.len() < CAPACITY) {
            self.known.insert(id(db, key), deadline);
        }
    }
}

fn id(db: u32, key: &[u8]) -> u64 {
    xxh3_64_with_seed(key, db.into())
}

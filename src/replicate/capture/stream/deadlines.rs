//! The deadlines that a stream has shown, by which an expiry is told from a deletion.

use foldhash::HashMap;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::command::Spec;
use crate::resp::Request;

/// About 34 MiB. Keys beyond it count as unknown, which is slower and still safe.
const CAPACITY: usize = 1_000_000;

/// Unix milliseconds, by a hash of database and key.
#[derive(Default)]
pub struct Deadlines(HashMap<u64, i64>);

impl Deadlines {
    /// Removes and returns a key's deadline, if it is known to have one.
    pub fn take(&mut self, db: u32, key: &[u8]) -> Option<i64> {
        if self.0.is_empty() {
            return None;
        }
        self.0.remove(&id(db, key))
    }

    /// Follows a write. A stale deadline would make a deletion look like an expiry, so one is kept
    /// only through commands that can neither replace nor empty their key.
    pub fn observe(&mut self, db: u32, request: Request<'_>, spec: &Spec) {
        let key = request.arg(1);
        let option = |word| (3..request.len()).find(|&index| request.is(index, word));
        match &*spec.name {
            "set" if option("keepttl").is_some() => {}
            "set" => self.set(db, key, option("pxat").and_then(|at| request.int(at + 1))),
            "pexpireat" => self.set(db, key, request.int(2)),
            "restore" | "restore-asking" => self.set(db, key, request.int(2).filter(|&at| at > 0)),
            "rename" | "renamenx" => {
                let deadline = self.take(db, key);
                self.set(db, request.arg(2), deadline);
            }
            "flushall" | "flushdb" | "swapdb" => *self = Self::default(),
            "incr" | "incrby" | "decr" | "decrby" | "append" | "setrange" | "setbit"
            | "bitfield" | "hset" | "hmset" | "hsetnx" | "hincrby" | "lpush" | "rpush"
            | "lpushx" | "rpushx" | "linsert" | "lset" | "sadd" | "zadd" | "zincrby" | "geoadd"
            | "pfadd" | "xadd" | "xtrim" | "xdel" | "xack" | "xclaim" => {}
            _ if self.0.is_empty() => {}
            _ => spec.keys(request).for_each(|key| self.set(db, key, None)),
        }
    }

    fn set(&mut self, db: u32, key: &[u8], deadline: Option<i64>) {
        self.take(db, key);
        if let Some(deadline) = deadline.filter(|_| self.0.len() < CAPACITY) {
            self.0.insert(id(db, key), deadline);
        }
    }
}

fn id(db: u32, key: &[u8]) -> u64 {
    xxh3_64_with_seed(key, db.into())
}

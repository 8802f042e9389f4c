//! Guarded transactions, as they go on the wire.
//!
//! ```text
//! WATCH checkpoint
//! EVAL <touch the checkpoint unless it is as expected>
//! MULTI
//! SET checkpoint <new position>
//! <the writes>
//! EXEC
//! ```
//!
//! So a transaction runs only right after its predecessor, whether that was refused or a dead
//! connection delivers it late, and no round trip is needed between the two.

use std::ops::Range;

use super::layout::Lane;
use crate::journal::Position;
use crate::replicate::record::Expect;
use crate::resp::encode;

/// Touches each checkpoint that is not as expected, and leaves it as it was.
///
/// One that exists is never deleted: while its slot is being moved, Redis would refuse to create it
/// again. Out of memory, Redis refuses a `set`, but not a deadline, nor anything after a `del`.
pub const GUARD: &str = "for i,k in ipairs(KEYS) do local v=redis.call('get',k) \
if (v or '')~=ARGV[i] then \
if not v then redis.call('del',k) redis.call('set',k,'') redis.call('del',k) \
elseif redis.pcall('set',k,v).err then redis.call('expire',k,9) redis.call('persist',k) end end end";

/// What one command inside `MULTI` should answer.
#[derive(Clone, Copy, Debug)]
pub struct Check {
    pub expect: Expect,
    /// The journal's number for the item, unless the command is the shipper's own.
    pub item: Option<u64>,
}

impl Check {
    pub const OWN: Self = Self {
        expect: Expect::Success,
        item: None,
    };
}

/// The commands of one transaction, before they are wrapped.
#[derive(Default)]
pub struct Writes {
    bytes: Vec<u8>,
    checks: Vec<Check>,
    db: u32,
}

impl Writes {
    #[inline]
    pub fn push(&mut self, db: u32, frame: &[u8], check: Check) {
        self.select(db);
        self.bytes.extend_from_slice(frame);
        self.checks.push(check);
    }

    pub fn push_args(&mut self, db: u32, args: &[&[u8]], check: Check) {
        self.select(db);
        encode::command(&mut self.bytes, args);
        self.checks.push(check);
    }

    pub fn is_empty(&self) -> bool {
        self.checks.is_empty()
    }

    /// Gives back the memory beyond `bytes`, and what goes with it.
    pub fn shrink_to(&mut self, bytes: usize) {
        self.bytes.shrink_to(bytes);
        self.checks.shrink_to(bytes / 64);
    }

    #[inline]
    fn select(&mut self, db: u32) {
        if std::mem::replace(&mut self.db, db) != db {
            encode::command(&mut self.bytes, &["SELECT", itoa::Buffer::new().format(db)]);
            self.checks.push(Check::OWN);
        }
    }
}

/// The checkpoints that one transaction checks and moves. The source's own comes first.
#[derive(Default)]
pub struct Guards {
    bytes: Vec<u8>,
    /// Key, expected value and new value.
    guards: Vec<[Range<usize>; 3]>,
}

impl Guards {
    pub fn push(
        &mut self,
        key: impl FnOnce(&mut Vec<u8>),
        expected: impl FnOnce(&mut Vec<u8>),
        new: impl FnOnce(&mut Vec<u8>),
    ) {
        let guard = [self.write(key), self.write(expected), self.write(new)];
        self.guards.push(guard);
    }

    fn write(&mut self, write: impl FnOnce(&mut Vec<u8>)) -> Range<usize> {
        let start = self.bytes.len();
        write(&mut self.bytes);
        start..self.bytes.len()
    }

    fn iter(&self) -> impl Iterator<Item = [&[u8]; 3]> {
        self.guards
            .iter()
            .map(|parts| parts.clone().map(|part| &self.bytes[part]))
    }
}

#[derive(Clone, Debug)]
pub struct Transaction {
    pub lane: Lane,
    /// The checkpoint that it stores.
    pub position: Position,
    /// Its share of [`Batch::checks`].
    pub checks: Range<usize>,
}

/// Transactions for one shard.
#[derive(Default)]
pub struct Batch {
    pub bytes: Vec<u8>,
    pub transactions: Vec<Transaction>,
    pub checks: Vec<Check>,
}

impl Batch {
    /// Adds a transaction, and leaves `guards` and `writes` empty for the next.
    pub fn push(
        &mut self,
        lane: Lane,
        position: Position,
        guards: &mut Guards,
        writes: &mut Writes,
    ) {
        // Checkpoints live in database 0, where the next transaction must start.
        writes.select(0);
        let (out, count) = (&mut self.bytes, guards.guards.len());
        out.reserve(writes.bytes.len() + 512);

        encode::array(out, 1 + count);
        encode::bulk(out, b"WATCH");
        guards.iter().for_each(|[key, ..]| encode::bulk(out, key));

        encode::array(out, 3 + 2 * count);
        encode::bulk(out, b"EVAL");
        encode::bulk(out, GUARD.as_bytes());
        encode::bulk(out, itoa::Buffer::new().format(count).as_bytes());
        guards.iter().for_each(|[key, ..]| encode::bulk(out, key));
        guards
            .iter()
            .for_each(|[_, expected, _]| encode::bulk(out, expected));

        let first_check = self.checks.len();
        out.extend_from_slice(b"*1\r\n$5\r\nMULTI\r\n");
        for [key, _, new] in guards.iter() {
            encode::command(out, &[b"SET", key, new]);
            self.checks.push(Check::OWN);
        }
        out.append(&mut writes.bytes);
        out.extend_from_slice(b"*1\r\n$4\r\nEXEC\r\n");

        self.checks.append(&mut writes.checks);
        let checks = first_check..self.checks.len();
        self.transactions.push(Transaction {
            lane,
            position,
            checks,
        });
        guards.bytes.clear();
        guards.guards.clear();
    }

    /// How many replies it draws: `WATCH`, the guard, `MULTI`, each command queued, and `EXEC`.
    pub fn replies(&self) -> usize {
        4 * self.transactions.len() + self.checks.len()
    }
}

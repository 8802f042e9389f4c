//! The keys that the reconciler keeps in Redis. `docs/convergence.md` describes their contents.
//!
//! Those that are used together share a hash tag, so that a script can reach them in a Cluster.

use std::sync::LazyLock;

use crate::journal::SourceId;
use crate::resp::{Requests, SLOTS, key_slot};

/// The version of everything stored under these names, and of the conflict log.
pub const FORMAT: u8 = 1;

pub const SOURCES: &str = "__twinspan:{reconcile}:sources";
pub const RETIRED: &str = "__twinspan:{reconcile}:retired";
pub const TRAIL: &str = "__twinspan:{reconcile}:trail";
pub const UNRECORDED: &str = "__twinspan:{reconcile}:unrecorded";
pub const HURRY: &str = "__twinspan:{reconcile}:hurry";
pub const LEASE: &str = "__twinspan:{reconcile}:lease";
pub const SUSPECTS: &str = "__twinspan:{reconcile}:suspects";
pub const HANDOVER: &str = "__twinspan:{reconcile}:handover";
pub const SUMMARY: &str = "__twinspan:{reconcile}:summary";
pub const CONFLICTS: &str = "__twinspan:{reconcile}:conflicts";

/// The keys that `source` is asked to copy in line.
pub fn copy_requests(source: SourceId) -> String {
    format!("__twinspan:{{reconcile}}:copy:{source}")
}

pub fn sync_progress(from: &str) -> String {
    format!("__twinspan:{{reconcile}}:sync:{from}")
}

/// Says whether the DC holds the other DCs' data. It vanishes with the shard that has `slot`.
pub fn dataset(slot: u16) -> String {
    format!("__twinspan:dataset:{{{}}}", tag(slot))
}

/// Wraps repairs in a transaction whose first command sets one of Twinspan's keys, by which a
/// replication capture knows not to send them on.
pub fn marked_transaction<'a>(slot: u16, repairs: impl IntoIterator<Item = &'a Requests>) -> Requests {
    let mark = format!("__twinspan:repair:{{{}}}", tag(slot));
    let mut transaction = Requests::of(&["MULTI"]);
    transaction.push_args(&["SET", &mark, "1", "PX", "1000"]);
    for commands in repairs {
        transaction.extend_from(commands, 0..commands.len());
    }
    transaction.push_args(&["EXEC"]);
    transaction
}

/// A fresh name under which a copy of `key` is built before it takes its place.
pub fn stage(key: &[u8]) -> Vec<u8> {
    let (tag, unique) = (tag(key_slot(key)), fastrand::u64(..));
    format!("__twinspan:stage:{{{tag}}}:{unique:016x}").into_bytes()
}

/// The smallest number that hashes to `slot`.
fn tag(slot: u16) -> u32 {
    static TAGS: LazyLock<Vec<u32>> = LazyLock::new(|| {
        let mut tags = vec![u32::MAX; SLOTS];
        let (mut number, mut missing) = (0, SLOTS);
        while missing > 0 {
            let slot = key_slot(itoa::Buffer::new().format(number).as_bytes());
            if tags[usize::from(slot)] == u32::MAX {
                tags[usize::from(slot)] = number;
                missing -= 1;
            }
            number += 1;
        }
        tags
    });
    // Spares a server that is no Cluster the table.
    if slot == 0 { 3560 } else { TAGS[usize::from(slot)] }
}

//! The keys that the reconciler keeps in Redis. `docs/convergence.md` describes their contents.
//!
//! Those that are used together share a hash tag, so that a script can reach them in a Cluster.

use crate::journal::SourceId;
use crate::replicate::own_keys::tag;
use crate::resp::{Requests, key_slot};

/// The version of everything stored under these names, and of the conflict log.
pub const FORMAT: u8 = 1;

pub const SOURCES: &str = "__twinspan:{reconcile}:sources";
pub const RETIRED: &str = "__twinspan:{reconcile}:retired";
pub const TRAIL: &str = "__twinspan:{reconcile}:trail";
/// A set of DCs whose writes a scan has to make up for. An empty name asks only to look again at
/// the keys that are known to differ.
pub const UNRECORDED: &str = "__twinspan:{reconcile}:unrecorded";
pub const HURRY: &str = "__twinspan:{reconcile}:hurry";
pub const LEASE: &str = "__twinspan:{reconcile}:lease";
pub const SUSPECTS: &str = "__twinspan:{reconcile}:suspects";
pub const HANDOVER: &str = "__twinspan:{reconcile}:handover";
pub const SUMMARY: &str = "__twinspan:{reconcile}:summary";
pub const CONFLICTS: &str = "__twinspan:{reconcile}:conflicts";

/// The keys that `source` is asked to copy in line from the DC `origin`.
pub fn copy_requests(source: SourceId, origin: &str) -> String {
    format!("__twinspan:{{reconcile}}:copy:{source}:{origin}")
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
pub fn marked_transaction<'a>(
    slot: u16,
    repairs: impl IntoIterator<Item = &'a Requests>,
) -> Requests {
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

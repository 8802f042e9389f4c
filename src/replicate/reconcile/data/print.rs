//! Fingerprints of keys, taken as cheaply as the question allows.
//!
//! Equal `DUMP`s prove that two copies are equal, but equal copies can have different ones. Only
//! then, and for keys too large to dump, is the content walked.

use std::ops::Range;

use futures_util::future::try_join_all;
use xxhash_rust::xxh3::xxh3_128;

use super::{Plan, Store, Walk};
use crate::replicate::reconcile::error::{Error, Result};

/// The most keys in one round trip.
const BATCH_KEYS: usize = 4000;

/// What a DC holds under a key: `None` if nothing.
pub type Version = Option<Print>;

/// A print with neither digest was taken while the key changed, and equals no other.
#[derive(Clone, Copy, Debug, Default)]
pub struct Print {
    /// In milliseconds since the Unix epoch.
    pub deadline: Option<i64>,
    /// An estimate, in bytes.
    pub size: u64,
    pub dump: Option<u128>,
    pub content: Option<u128>,
}

/// Whether the two are known to have the same value and deadline.
pub fn same(a: &Version, b: &Version) -> bool {
    match (a, b) {
        (None, None) => true,
        (Some(a), Some(b)) if a.deadline == b.deadline => match (a.content, b.content) {
            (Some(a), Some(b)) => a == b,
            _ => a.dump.is_some() && a.dump == b.dump,
        },
        _ => false,
    }
}

/// For each key, the version in each store. With `thorough`, every print has its content's digest,
/// which unlike a `DUMP` does not change when a key is merely read.
pub async fn look(
    stores: &mut [&mut Store],
    db: u32,
    keys: &[&[u8]],
    thorough: bool,
) -> Result<Vec<Vec<Version>>> {
    let mut glances = Vec::new();
    for store in stores.iter_mut() {
        glances.push(glance(store, db, keys));
    }
    let mut columns = try_join_all(glances).await?;

    let needs_content = |key: &usize| {
        let mut dumps = columns.iter().filter_map(|column| Some(column[*key]?.dump));
        let first = dumps.next();
        first.is_some_and(|first| thorough || first.is_none() || dumps.any(|dump| dump != first))
    };
    let unsure: Vec<usize> = (0..keys.len()).filter(needs_content).collect();
    let mut walks = Vec::new();
    for (store, column) in stores.iter_mut().zip(&mut columns) {
        walks.push(add_content(store, db, keys, &unsure, column));
    }
    try_join_all(walks).await?;
    let row = |key| {
        columns
            .iter()
            .map(|column: &Vec<Version>| column[key])
            .collect()
    };
    Ok((0..keys.len()).map(row).collect())
}

async fn glance(store: &mut Store, db: u32, keys: &[&[u8]]) -> Result<Vec<Version>> {
    let mut versions = match sizes(store, db, keys).await {
        Err(Error::NoDatabase { .. }) => return Ok(vec![None; keys.len()]),
        other => other?,
    };
    let limit = store.batch_bytes;
    let dumped = |print: &Print| if print.size > limit { 0 } else { print.size };
    let weights: Vec<u64> = versions
        .iter()
        .map(|v| v.as_ref().map_or(0, dumped))
        .collect();
    for batch in batches(&weights, limit) {
        let mut plan = Plan::default();
        for index in batch.clone() {
            let Some(print) = versions[index] else {
                continue;
            };
            plan.push(&[b"PEXPIRETIME".as_slice(), keys[index]]);
            if print.size <= limit {
                plan.push(&[b"DUMP".as_slice(), keys[index]]);
            }
        }
        let replies = store.run_checked(db, &plan).await?;
        let mut replies = replies.iter();
        for version in &mut versions[batch] {
            let Some(print) = version else { continue };
            let deadline = replies.next().and_then(|reply| reply.int());
            print.deadline = deadline.filter(|&deadline| deadline >= 0);
            let mut gone = deadline == Some(-2);
            if print.size <= limit {
                let dump = replies.next().and_then(|reply| reply.bytes());
                print.dump = dump.map(dump_digest);
                gone |= dump.is_none();
            }
            if gone {
                *version = None;
            }
        }
    }
    Ok(versions)
}

async fn sizes(store: &mut Store, db: u32, keys: &[&[u8]]) -> Result<Vec<Version>> {
    let mut versions = Vec::with_capacity(keys.len());
    for keys in keys.chunks(BATCH_KEYS) {
        let mut plan = Plan::default();
        for key in keys {
            plan.push_keyed(2, &[b"MEMORY".as_slice(), b"USAGE", key]);
        }
        for reply in store.run(db, &plan).await?.iter() {
            // Where MEMORY is not allowed, a key passes for small.
            let size = if reply.is_error() {
                Some(1024)
            } else {
                reply.int()
            };
            versions.push(size.map(|size| Print {
                size: size.unsigned_abs(),
                ..Print::default()
            }));
        }
    }
    Ok(versions)
}

async fn add_content(
    store: &mut Store,
    db: u32,
    keys: &[&[u8]],
    unsure: &[usize],
    versions: &mut [Version],
) -> Result<()> {
    let held = unsure
        .iter()
        .filter_map(|&index| Some((index, versions[index]?.size)));
    let (indexes, sizes): (Vec<usize>, Vec<u64>) = held.unzip();
    for batch in batches(&sizes, store.batch_bytes) {
        let mut walks = Vec::with_capacity(batch.len());
        for at in batch.clone() {
            walks.push(Walk::of(store, keys[indexes[at]], sizes[at]).await?);
        }
        while Walk::advance(store, db, &mut walks).await? {}
        for (walk, &index) in walks.iter().zip(&indexes[batch]) {
            if let Some(print) = &mut versions[index] {
                print.content = walk.digest();
                print.dump = print.content.and(print.dump);
            }
        }
    }
    Ok(())
}

/// Cuts a list of sizes into runs of at most `limit` bytes. A larger item has a run to itself.
pub fn batches(sizes: &[u64], limit: u64) -> Vec<Range<usize>> {
    let mut runs: Vec<Range<usize>> = Vec::new();
    let mut total = 0_u64;
    for (index, &size) in sizes.iter().enumerate() {
        total = total.saturating_add(size);
        match runs.last_mut() {
            Some(run) if total <= limit && run.len() < BATCH_KEYS => run.end += 1,
            _ => {
                runs.push(index..index + 1);
                total = size;
            }
        }
    }
    runs
}

pub(super) fn dump_digest(dump: &[u8]) -> u128 {
    xxh3_128(without_footer(dump))
}

/// A `DUMP` ends in the format's version and a checksum, which differ between releases.
pub(super) fn without_footer(dump: &[u8]) -> &[u8] {
    &dump[..dump.len().saturating_sub(10)]
}

#[cfg(test)]
mod tests {
    use super::*;

    fn print(dump: Option<u128>, content: Option<u128>) -> Version {
        Some(Print {
            dump,
            content,
            ..Print::default()
        })
    }

    #[test]
    fn content_overrules_dumps() {
        assert!(same(&print(Some(1), Some(7)), &print(Some(2), Some(7))));
        assert!(!same(&print(Some(1), Some(7)), &print(Some(1), Some(8))));
        assert!(same(&print(Some(1), None), &print(Some(1), Some(8))));
    }

    #[test]
    fn a_torn_print_equals_nothing() {
        assert!(!same(&print(None, None), &print(None, None)));
        assert!(!same(&print(None, None), &None));
    }

    #[test]
    fn deadlines_count() {
        let lasting = print(Some(1), None);
        let expiring = lasting.map(|print| Print {
            deadline: Some(5),
            ..print
        });
        assert!(!same(&lasting, &expiring));
    }

    #[test]
    fn a_large_item_is_batched_alone() {
        assert_eq!(batches(&[4, 4, 4, 50, 0, 1], 10), [0..2, 2..3, 3..4, 4..6]);
    }
}

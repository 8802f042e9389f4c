//! When each key was last written, so that a read can tell whether a replica has that write.

use std::hash::BuildHasher;
use std::sync::atomic::{AtomicU32, Ordering};

use foldhash::fast::FixedState;

use crate::topology::Tick;

/// Keys that share a bucket only cost each other a trip to the primary. 1 MiB in all.
const BUCKETS: usize = 1 << 18;

pub struct RecentWrites {
    buckets: Box<[AtomicU32]>,
    /// The last write whose keys are not known, which counts for every bucket.
    anywhere: AtomicU32,
    latest: AtomicU32,
}

impl RecentWrites {
    pub fn new() -> Self {
        Self {
            buckets: (0..BUCKETS).map(|_| AtomicU32::new(0)).collect(),
            anywhere: AtomicU32::new(0),
            latest: AtomicU32::new(0),
        }
    }

    #[inline]
    fn bucket(&self, key: &[u8]) -> &AtomicU32 {
        &self.buckets[FixedState::default().hash_one(key) as usize % BUCKETS]
    }

    /// Call after the server has run the write and before the client hears of it.
    #[inline]
    pub fn stamp(&self, key: &[u8], now: Tick) {
        raise(self.bucket(key), now);
        raise(&self.latest, now);
    }

    pub fn stamp_all(&self, now: Tick) {
        raise(&self.anywhere, now);
        raise(&self.latest, now);
    }

    /// The tick that a server must have reached to answer any read at all.
    #[inline]
    pub fn latest(&self) -> Tick {
        read(&self.latest)
    }

    /// The tick that a server must have reached to answer a read of `key`.
    #[inline]
    pub fn last_write(&self, key: &[u8]) -> Tick {
        read(self.bucket(key)).max(read(&self.anywhere))
    }
}

/// Stamps are 32 bits to keep the table in cache. Past that, in years, they stick at "never".
#[inline]
fn raise(stamp: &AtomicU32, now: Tick) {
    let now = u32::try_from(now).unwrap_or(u32::MAX);
    if stamp.load(Ordering::Acquire) < now {
        stamp.fetch_max(now, Ordering::AcqRel);
    }
}

#[inline]
fn read(stamp: &AtomicU32) -> Tick {
    match stamp.load(Ordering::Acquire) {
        u32::MAX => Tick::MAX,
        tick => tick.into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_write_counts_for_its_key_and_an_opaque_one_for_all() {
        let writes = RecentWrites::new();
        writes.stamp(b"hot", 5);
        writes.stamp(b"hot", 4);
        assert_eq!(
            (
                writes.last_write(b"hot"),
                writes.last_write(b"cold"),
                writes.latest()
            ),
            (5, 0, 5)
        );
        writes.stamp_all(7);
        assert_eq!(
            (writes.last_write(b"hot"), writes.last_write(b"cold")),
            (7, 7)
        );
        writes.stamp(b"hot", 1 << 40);
        assert_eq!(writes.last_write(b"hot"), Tick::MAX);
    }
}

//! The wall clock, for times that other processes read.

use std::time::{SystemTime, UNIX_EPOCH};

/// Microseconds since the Unix epoch, as records keep time.
pub fn now_micros() -> u64 {
    let since_epoch = SystemTime::now().duration_since(UNIX_EPOCH);
    since_epoch.map_or(0, |elapsed| elapsed.as_micros() as u64)
}

pub fn unix_ms() -> u64 {
    now_micros() / 1000
}

//! What the commands `sync`, `verify`, `conflicts` and `retire` do. They talk to Redis directly,
//! so they work with or without a running proxy.

mod backfill;
mod conflicts;
mod retire;
mod safeguard;
mod sync;
mod verify;

use std::time::Duration;

use tokio::time::{Instant, sleep, sleep_until};

use super::error::{Error, Result};
pub use conflicts::shared_conflicts;
pub use retire::retire;
pub use sync::{SyncOptions, SyncReport, sync};
pub use verify::{Difference, VerifyOptions, VerifyReport, verify};

/// How long a command waits for a failover to end, or for a backlog to be delivered.
const PATIENCE: Duration = Duration::from_secs(30);
const PAGE_KEYS: u64 = 20_000;

/// Holds work to a number of keys a second.
struct Pace {
    rate: Option<u64>,
    start: Instant,
}

impl Pace {
    fn new(rate: Option<u64>) -> Self {
        Self {
            rate,
            start: Instant::now(),
        }
    }

    fn page(&self) -> usize {
        self.rate
            .map_or(PAGE_KEYS, |rate| (rate / 2).clamp(1, PAGE_KEYS)) as usize
    }

    /// Waits out the time that `keys` are due since the last call.
    async fn done(&mut self, keys: u64) {
        if let Some(rate) = self.rate {
            sleep_until(self.start + Duration::from_secs_f64(keys as f64 / rate as f64)).await;
        }
        self.start = Instant::now();
    }
}

/// Rides out errors that may pass, once the DCs have been reached at all.
#[derive(Default)]
struct Retry {
    failing_since: Option<Instant>,
}

impl Retry {
    /// The value, or after a pause `None`, to try again.
    async fn judge<T>(&mut self, result: Result<T>) -> Result<Option<T>> {
        match result {
            Ok(value) => {
                self.failing_since = None;
                Ok(Some(value))
            }
            Err(error) if self.allows(&error) => {
                sleep(Duration::from_millis(200)).await;
                Ok(None)
            }
            Err(error) => Err(error),
        }
    }

    fn allows(&mut self, error: &Error) -> bool {
        error.may_pass()
            && self
                .failing_since
                .get_or_insert_with(Instant::now)
                .elapsed()
                < PATIENCE
    }
}

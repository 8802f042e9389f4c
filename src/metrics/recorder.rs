//! One worker's requests, errors and latencies.

use std::sync::Arc;
use std::time::Duration;

use hdrhistogram::Histogram;
use parking_lot::{Mutex, MutexGuard};

use super::CommandId;

/// Longer waits, which only blocking commands reach, are counted as this long.
const LONGEST_MICROS: u64 = 3_600_000_000;

/// Who answered.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Route {
    Primary,
    Replica,
    Proxy,
}

impl Route {
    pub const ALL: [Route; 3] = [Route::Primary, Route::Replica, Route::Proxy];

    pub fn name(self) -> &'static str {
        match self {
            Route::Primary => "primary",
            Route::Replica => "replica",
            Route::Proxy => "proxy",
        }
    }
}

/// Clones share one tally. Only a scrape ever competes for its lock.
#[derive(Clone, Default)]
pub struct Recorder(Arc<Mutex<Tally>>);

impl Recorder {
    /// Lock once for a whole wave of commands.
    pub fn lock(&self) -> MutexGuard<'_, Tally> {
        self.0.lock()
    }
}

/// Indexed by command, then by route.
#[derive(Default)]
pub struct Tally(Vec<[Option<Box<Series>>; 3]>);

impl Tally {
    /// `count` requests, failed or not, that each took `latency`.
    pub fn record(&mut self, command: CommandId, route: Route, count: u64, latency: Duration) {
        let micros = latency.as_micros().min(LONGEST_MICROS.into()) as u64;
        let series = self.slot(command, route);
        series.latency.saturating_record_n(micros, count);
        series.total_micros = series.total_micros.wrapping_add(micros * count);
    }

    /// A request that was answered with an error. It is passed to `record` as well.
    pub fn error(&mut self, command: CommandId, route: Route) {
        self.slot(command, route).errors += 1;
    }

    fn slot(&mut self, command: CommandId, route: Route) -> &mut Series {
        let index = usize::from(command.0);
        if index >= self.0.len() {
            self.0.resize_with(index + 1, Default::default);
        }
        self.0[index][route as usize].get_or_insert_default()
    }

    pub(super) fn series(&self) -> impl Iterator<Item = ((CommandId, Route), &Series)> {
        (0..).zip(&self.0).flat_map(|(id, routes)| {
            let routes = Route::ALL.into_iter().zip(routes);
            routes.filter_map(move |(route, series)| {
                Some(((CommandId(id), route), series.as_deref()?))
            })
        })
    }
}

/// Requests with their latencies, to within 1%.
#[derive(Clone)]
pub struct Series {
    pub errors: u64,
    latency: Histogram<u64>,
    total_micros: u64,
}

impl Default for Series {
    fn default() -> Series {
        Series {
            errors: 0,
            latency: Histogram::new_with_max(LONGEST_MICROS, 2).expect("the bounds are valid"),
            total_micros: 0,
        }
    }
}

impl Series {
    pub fn requests(&self) -> u64 {
        self.latency.len()
    }

    pub fn total_time(&self) -> Duration {
        Duration::from_micros(self.total_micros)
    }

    pub fn quantile(&self, quantile: f64) -> Duration {
        Duration::from_micros(self.latency.value_at_quantile(quantile))
    }

    /// How many requests took at most `bound`.
    pub fn within(&self, bound: Duration) -> u64 {
        self.latency.count_between(0, bound.as_micros() as u64)
    }

    pub fn add(&mut self, other: &Series) {
        self.errors += other.errors;
        self.total_micros = self.total_micros.wrapping_add(other.total_micros);
        self.latency
            .add(&other.latency)
            .expect("all series have the same bounds");
    }

    /// What was added since this series was `earlier`.
    pub fn since(&self, earlier: &Series) -> Series {
        let mut latency = self.latency.clone();
        latency
            .subtract(&earlier.latency)
            .expect("a series only grows");
        Series {
            errors: self.errors - earlier.errors,
            latency,
            total_micros: self.total_micros.wrapping_sub(earlier.total_micros),
        }
    }
}

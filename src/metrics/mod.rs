//! Counters and histograms for the request path.
//!
//! Everything else is measured by the component that knows it, and read from its `status()`.

mod clients;
mod command_id;
mod recorder;

use std::collections::BTreeMap;

use parking_lot::Mutex;

pub use clients::{ClientCounts, Clients, Held};
pub use command_id::CommandId;
pub use recorder::{Recorder, Route, Series, Tally};

#[derive(Default)]
pub struct Metrics {
    pub clients: Clients,
    recorders: Mutex<Vec<Recorder>>,
}

impl Metrics {
    /// A recorder for one worker.
    pub fn recorder(&self) -> Recorder {
        let recorder = Recorder::default();
        self.recorders.lock().push(recorder.clone());
        recorder
    }

    /// The totals of all workers since the start, for each command and route that was used.
    pub fn requests(&self) -> BTreeMap<(CommandId, Route), Series> {
        let mut totals = BTreeMap::<_, Series>::new();
        for recorder in self.recorders.lock().iter() {
            for (key, series) in recorder.lock().series() {
                totals.entry(key).or_default().add(series);
            }
        }
        totals
    }

    /// The same for all commands together, in the order of [`Route::ALL`].
    pub fn by_route(&self) -> [Series; 3] {
        let mut totals: [Series; 3] = Default::default();
        for recorder in self.recorders.lock().iter() {
            for ((_, route), series) in recorder.lock().series() {
                totals[route as usize].add(series);
            }
        }
        totals
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn workers_add_up() {
        let metrics = Metrics::default();
        let get = CommandId::of("get");
        let (one, two) = (metrics.recorder(), metrics.recorder());
        one.lock()
            .record(get, Route::Replica, 99, Duration::from_micros(100));
        two.lock()
            .record(get, Route::Replica, 1, Duration::from_secs(2));
        two.lock().error(get, Route::Replica);

        let totals = metrics.requests();
        let series = &totals[&(get, Route::Replica)];
        assert_eq!(
            (totals.len(), series.requests(), series.errors),
            (1, 100, 1)
        );
        assert_eq!(series.quantile(0.5), Duration::from_micros(100));
        assert_eq!(series.within(Duration::from_secs(1)), 99);
        assert_eq!(series.total_time(), Duration::from_micros(2_009_900));
    }
}

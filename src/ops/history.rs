//! The last few minutes, a sample a second, so that the status page opens with full plots.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::Serialize;
use tokio::time::MissedTickBehavior;

use super::status::{Components, Status};
use crate::metrics::{Route, Series};
use crate::replicate::clock::unix_ms;

const PERIOD: Duration = Duration::from_secs(1);
const KEPT: usize = 300;

/// Each plot is a map from the name of a line to its value.
#[derive(Clone, Default, Serialize)]
pub struct Sample {
    /// Unix time in seconds.
    time: f64,
    /// Requests a second by route, and errors a second.
    throughput: BTreeMap<String, f64>,
    /// Seconds, by quantile.
    latency: BTreeMap<String, f64>,
    /// Seconds, by link, and for the replica that is furthest behind in each DC.
    lag: BTreeMap<String, f64>,
    /// Bytes, by link.
    backlog: BTreeMap<String, f64>,
}

#[derive(Default)]
pub struct History(Mutex<VecDeque<Sample>>);

impl History {
    pub fn after(&self, time: f64) -> Vec<Sample> {
        self.0
            .lock()
            .iter()
            .filter(|sample| sample.time > time)
            .cloned()
            .collect()
    }

    pub async fn record(self: Arc<Self>, components: Arc<Components>) {
        let mut ticks = tokio::time::interval(PERIOD);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        ticks.tick().await;
        let mut before = (Instant::now(), components.metrics.by_route());
        loop {
            ticks.tick().await;
            let now = (Instant::now(), components.metrics.by_route());
            let recent = [0, 1, 2].map(|route| now.1[route].since(&before.1[route]));
            let sample = Sample::of(&recent, now.0 - before.0, &components.status());
            before = now;
            let mut samples = self.0.lock();
            if samples.len() == KEPT {
                samples.pop_front();
            }
            samples.push_back(sample);
        }
    }
}

impl Sample {
    fn of(recent: &[Series; 3], span: Duration, status: &Status) -> Sample {
        let mut sample = Sample {
            time: unix_ms() as f64 / 1000.0,
            ..Sample::default()
        };
        let rate = |count: u64| count as f64 / span.as_secs_f64();
        let mut all = Series::default();
        for (route, series) in Route::ALL.iter().zip(recent) {
            sample
                .throughput
                .insert(route.name().into(), rate(series.requests()));
            all.add(series);
        }
        sample.throughput.insert("errors".into(), rate(all.errors));
        if all.requests() > 0 {
            for (name, quantile) in [("p50", 0.5), ("p99", 0.99)] {
                sample
                    .latency
                    .insert(name.into(), all.quantile(quantile).as_secs_f64());
            }
        }
        for node in &status.topology.nodes {
            if let Some(lag) = node.lag_seconds {
                let worst = sample
                    .lag
                    .entry(format!("replicas in {}", node.dc))
                    .or_default();
                *worst = lag.max(*worst);
            }
        }
        for link in status.replication.iter().flat_map(|status| &status.links) {
            let name = format!("link to {}", link.dc);
            sample.lag.insert(name.clone(), link.lag_seconds);
            sample.backlog.insert(name, link.backlog_bytes as f64);
        }
        sample
    }
}

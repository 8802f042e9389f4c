//! `dual_write.reconcile`: repair and the background sweep.

use std::time::Duration;

use serde::Deserialize;

use super::values;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default)]
pub struct Reconcile {
    /// The pause between background comparisons of the DCs, or `off`.
    #[serde(deserialize_with = "values::duration_or_off")]
    pub sweep: Option<Duration>,
    /// Keys a second for repairs and background scans.
    #[serde(deserialize_with = "values::positive")]
    pub rate: u64,
    /// The budget in bytes for suspects and for values being copied.
    #[serde(deserialize_with = "values::size")]
    pub memory: usize,
    /// How far the proxies' clocks may be apart.
    #[serde(deserialize_with = "values::duration")]
    pub clock_skew: Duration,
    /// A proxy that has not been heard of for this long is reported, and may be retired.
    #[serde(deserialize_with = "values::period")]
    pub silent_after: Duration,
    /// The size at which the conflict log is moved aside. One older file is kept.
    #[serde(deserialize_with = "values::size")]
    pub log_size: u64,
}

impl Default for Reconcile {
    fn default() -> Reconcile {
        Reconcile {
            sweep: None,
            rate: 10_000,
            memory: 64 << 20,
            clock_skew: Duration::from_millis(100),
            silent_after: Duration::from_secs(10),
            log_size: 256 << 20,
        }
    }
}

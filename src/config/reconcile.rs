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
    /// Keys a second for background scans.
    #[serde(deserialize_with = "values::positive")]
    pub rate: u64,
    /// The budget in bytes for suspects and for values being copied.
    #[serde(deserialize_with = "values::size")]
    pub memory: usize,
    /// How far the proxies' clocks may be apart.
    #[serde(deserialize_with = "values::duration")]
    pub clock_skew: Duration,
}

impl Default for Reconcile {
    fn default() -> Reconcile {
        Reconcile {
            sweep: None,
            rate: 10_000,
            memory: 64 << 20,
            clock_skew: Duration::from_millis(100),
        }
    }
}

//! `read`: which copy answers a read.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::values;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default)]
pub struct Read {
    pub from: ReadFrom,
    pub your_writes: bool,
    /// A replica further behind is passed over.
    #[serde(deserialize_with = "values::duration")]
    pub max_lag: Duration,
}

impl Default for Read {
    fn default() -> Read {
        Read {
            from: ReadFrom::Local,
            your_writes: true,
            max_lag: Duration::from_secs(1),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ReadFrom {
    Local,
    Primary,
    Replica,
    Nearest,
    Any,
}

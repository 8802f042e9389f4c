//! `dual_write`: capture, the journal and shipping.

use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Reconcile, values};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default)]
pub struct DualWrite {
    pub capture: CaptureMode,
    pub conflicts: ConflictPolicy,
    /// Serve from another DC while the write DC is down.
    pub fallback: bool,
    /// Send PUBLISH to the other DCs too.
    pub publish: bool,
    /// How soon another proxy takes over a replication capture.
    #[serde(deserialize_with = "values::period")]
    pub lease: Duration,
    /// DCs that were removed from `datacenters`, whose undelivered writes may be dropped.
    pub discard_backlog: Vec<String>,
    pub journal: JournalSettings,
    pub reconcile: Reconcile,
}

impl Default for DualWrite {
    fn default() -> DualWrite {
        DualWrite {
            capture: CaptureMode::Proxy,
            conflicts: ConflictPolicy::Latest,
            fallback: false,
            publish: false,
            lease: Duration::from_secs(3),
            discard_backlog: Vec::new(),
            journal: JournalSettings::default(),
            reconcile: Reconcile::default(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum CaptureMode {
    Proxy,
    Replication,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub enum ConflictPolicy {
    Latest,
    Report,
    /// Names a key of `datacenters`.
    Prefer(String),
}

impl TryFrom<String> for ConflictPolicy {
    type Error = String;

    fn try_from(text: String) -> Result<ConflictPolicy, String> {
        let (word, dc) = text.split_once(':').unwrap_or((&text, ""));
        match (word.trim().to_ascii_lowercase().as_str(), dc.trim()) {
            ("latest", "") => Ok(ConflictPolicy::Latest),
            ("report", "") => Ok(ConflictPolicy::Report),
            ("prefer", dc) if !dc.is_empty() => Ok(ConflictPolicy::Prefer(dc.into())),
            _ => Err(format!(
                "`{text}` is not a policy; use latest, report or prefer:<dc>"
            )),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default)]
pub struct JournalSettings {
    pub dir: PathBuf,
    #[serde(deserialize_with = "values::size")]
    pub max_size: u64,
    pub fsync: Fsync,
    pub on_full: OnFull,
    /// How long delivered writes are kept, for a remote that loses them in a failover.
    #[serde(deserialize_with = "values::duration")]
    pub retain: Duration,
}

impl Default for JournalSettings {
    fn default() -> JournalSettings {
        JournalSettings {
            dir: "journal".into(),
            max_size: 10 << 30,
            fsync: Fsync::Every(Duration::from_millis(200)),
            on_full: OnFull::Reject,
            retain: Duration::from_secs(60),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub enum Fsync {
    /// Before the client hears of the write.
    Always,
    Every(Duration),
}

impl TryFrom<String> for Fsync {
    type Error = String;

    fn try_from(text: String) -> Result<Fsync, String> {
        if text.eq_ignore_ascii_case("always") {
            return Ok(Fsync::Always);
        }
        match values::parse_duration(&text) {
            Ok(period) if !period.is_zero() => Ok(Fsync::Every(period)),
            _ => Err(format!(
                "`{text}` is neither `always` nor a period such as 200ms"
            )),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum OnFull {
    Reject,
    Resync,
}

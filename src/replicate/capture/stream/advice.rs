//! What `twinspan check --connect` says about a master whose stream is to be captured.

use std::time::Duration;

use super::psync::Trouble;
use crate::backend::Patience;
use crate::backend::{Connection, Error, Profile};
use crate::config::{CaptureMode, Settings};
use crate::topology::Node;
use crate::topology::report::Info;

/// The backlog should cover a restart of the capturing proxy, at the present rate of writes.
const OUTAGE: Duration = Duration::from_secs(60);
/// The rate at the moment of a check says little about the peaks.
const LEAST_BACKLOG: u64 = 64 << 20;
const SAMPLE: Duration = Duration::from_millis(250);

/// One line for the operator.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Advice {
    /// Capture will not work.
    Error(String),
    Warning(String),
}

/// Examines a master of a DC that takes writes. It has nothing to say under `capture: proxy`.
pub async fn advise(settings: &Settings, master: &Node) -> Vec<Advice> {
    if settings.dual_write.capture != CaptureMode::Replication {
        return Vec::new();
    }
    let examined = examine(settings, master).await;
    examined.unwrap_or_else(|error| vec![Advice::Error(format!("{master}: {error}"))])
}

async fn examine(settings: &Settings, master: &Node) -> Result<Vec<Advice>, Error> {
    let profile = Profile::of(master.login.clone());
    let mut connection =
        Connection::open(&master.endpoint, &profile, Patience::of(settings)).await?;
    if let Some(refusal) = psync_refusal(&mut connection).await? {
        return Ok(vec![Advice::Error(format!(
            "{master}: {}",
            Trouble::Refused(refusal)
        ))]);
    }

    let before = connection.call(&["INFO", "replication"]).await?;
    tokio::time::sleep(SAMPLE).await;
    let after = connection.call(&["INFO", "replication"]).await?;
    let [before, after] =
        [&before, &after].map(|reply| Info(reply.view().text().unwrap_or_default()));
    let [first, last] = [before, after].map(|info| info.number("master_repl_offset").unwrap_or(0));
    let wanted = last.saturating_sub(first) * (OUTAGE.as_millis() / SAMPLE.as_millis()) as u64;
    let wanted = wanted.max(LEAST_BACKLOG);

    let mut advice = Vec::new();
    if let Some(size) = after
        .number("repl_backlog_size")
        .filter(|&size| size < wanted)
    {
        advice.push(Advice::Warning(format!(
            "{master}: repl-backlog-size is {} KiB; set it to {}mb or more, or a restart or \
             takeover of the capturing proxy may miss writes and need a full comparison",
            size >> 10,
            wanted.div_ceil(1 << 20),
        )));
    }
    if after.get("min_slaves_good_slaves").is_some() {
        advice.push(Advice::Warning(format!(
            "{master}: min-replicas-to-write counts the capturing proxy as a replica; raise it by one"
        )));
    }
    Ok(advice)
}

/// Inside a transaction, `PSYNC` is checked against the user's rights and never run.
async fn psync_refusal(connection: &mut Connection) -> Result<Option<String>, Error> {
    match connection.call(&["REPLCONF", "rdb-filter-only", ""]).await {
        Err(refused @ Error::Refused(_)) => return Ok(Some(refused.to_string())),
        other => other?,
    };
    connection.call(&["MULTI"]).await?;
    let queued = connection.call(&["PSYNC", "?", "-1"]).await;
    connection.call(&["DISCARD"]).await?;
    let refusal = queued.err().map(|error| error.to_string());
    Ok(refusal.filter(|refusal| !refusal.contains("inside a transaction")))
}

//! In dual-write, stopping every proxy's writes until the next primary has all earlier ones.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail};

use super::clients::proxies;
use super::execute::{Executor, poll};
use crate::topology::Node;
use crate::topology::markers::{HOLD_KEY, Hold, Presence};

/// By how much the hold outlasts the wait. If this process dies, writes go on when it expires.
const MARGIN: Duration = Duration::from_secs(1);

pub async fn hold(
    executor: &Executor<'_>,
    keepers: &[Arc<Node>],
    to: &str,
    expected: &[Presence],
    rounds: u32,
    timeout: Duration,
) -> Result<()> {
    for _ in 0..rounds {
        if let Err(error) = round(executor, keepers, to, expected, timeout).await {
            release(executor, keepers).await;
            return Err(error);
        }
    }
    Ok(())
}

pub async fn release(executor: &Executor<'_>, keepers: &[Arc<Node>]) -> Vec<String> {
    let advice = "the hold will expire by itself";
    executor.try_on(keepers, &["DEL", HOLD_KEY], advice).await
}

async fn round(
    executor: &Executor<'_>,
    keepers: &[Arc<Node>],
    to: &str,
    expected: &[Presence],
    timeout: Duration,
) -> Result<()> {
    let token = fastrand::u64(..);
    let value = Hold {
        token,
        to: to.into(),
    }
    .to_string();
    let life = (timeout + MARGIN).as_millis().to_string();
    let mut connections = Vec::new();
    for keeper in keepers {
        connections.push(executor.open(keeper).await?);
    }
    for connection in &mut connections {
        let set = ["SET", HOLD_KEY, &value, "PX", &life];
        connection.call(&set).await?;
    }

    let mut seen: BTreeMap<u64, Presence> = expected.iter().map(|p| (p.id, p.clone())).collect();
    let all_held = async || {
        for connection in &mut connections {
            let list = ["CLIENT", "LIST", "TYPE", "normal"];
            let list = connection.call(&list).await?;
            for proxy in proxies(list.view().text().unwrap_or_default()) {
                if proxy.held == Some(token) || !seen.contains_key(&proxy.id) {
                    seen.insert(proxy.id, proxy);
                }
            }
        }
        Ok(seen.values().all(|proxy| proxy.held == Some(token)))
    };
    poll(timeout, all_held).await?;
    if let Some(proxy) = seen.values().find(|proxy| proxy.held != Some(token)) {
        bail!(
            "a proxy in DC {} did not deliver its backlog to DC {to} within {timeout:?}; the \
             primary has not moved",
            proxy.dc
        );
    }
    Ok(())
}

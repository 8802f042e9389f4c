//! A failover by Sentinel, to a replica of our choice and without losing a write.
//!
//! `SENTINEL FAILOVER` alone lets the old master go on taking writes, and picks the replica by
//! priority. So the target is given the best priority, and the old master is paused meanwhile.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use super::execute::{Executor, GRACE, poll};
use super::step::SentinelFailover;
use crate::topology::Node;
use crate::topology::sentinel::address_of;

const PRIORITY: &str = "replica-priority";
/// If this process dies before Sentinel is asked, writes go on this long after the timeout.
const PROMOTION: Duration = Duration::from_secs(10);

pub async fn run(executor: &Executor<'_>, failover: &SentinelFailover) -> Result<()> {
    let mut changed = Vec::new();
    let result = async {
        prefer_target(executor, failover, &mut changed).await?;
        promote(executor, failover).await
    }
    .await;
    for (node, priority) in changed {
        let restore = ["CONFIG", "SET", PRIORITY, &priority.to_string()];
        let restored = executor.call(&node, &restore).await;
        if result.is_ok() {
            restored?;
        }
        // Sentinel has saved the passing priority with the new role, where there is a file.
        let _ = executor.call(&node, &["CONFIG", "REWRITE"]).await;
    }
    result
}

/// Adds each priority that it changes to `changed`, and returns when the sentinel knows of them.
async fn prefer_target(
    executor: &Executor<'_>,
    failover: &SentinelFailover,
    changed: &mut Vec<(Arc<Node>, i64)>,
) -> Result<()> {
    let target = &failover.target;
    for node in [target].into_iter().chain(&failover.others) {
        let reply = executor.call(node, &["CONFIG", "GET", PRIORITY]).await?;
        let priority = reply.view().item(1).and_then(|value| value.int());
        let priority = priority.with_context(|| format!("{node} tells no {PRIORITY}"))?;
        let wanted = match (node == target, priority) {
            (true, 0) => bail!("{target} has {PRIORITY} 0, so it must not be promoted"),
            (true, _) if !failover.others.is_empty() => "1",
            (false, 1) => "2",
            _ => continue,
        };
        let command = ["CONFIG", "SET", PRIORITY, wanted];
        executor.call(node, &command).await?;
        changed.push((node.clone(), priority));
    }

    let is_first_choice = async || {
        let command = ["SENTINEL", "REPLICAS", &failover.name];
        let replicas = executor.call(&failover.sentinels[0], &command).await?;
        let ranked = replicas.view().items().filter_map(|replica| {
            let flags = replica.field("flags")?.text()?;
            let priority = replica.field("slave-priority")?.int()?;
            let is_eligible =
                priority != 0 && !flags.contains("down") && !flags.contains("disconnected");
            // Of two with the same priority, the target must not count as the first.
            let is_target = address_of(replica)? == *target.address();
            is_eligible.then_some((priority, is_target))
        });
        Ok(ranked.min().is_some_and(|(_, is_target)| is_target))
    };
    ensure!(
        poll(GRACE, is_first_choice).await?,
        "{} would not choose {target}",
        failover.sentinels[0]
    );
    Ok(())
}

async fn promote(executor: &Executor<'_>, failover: &SentinelFailover) -> Result<()> {
    let target = &failover.target;
    if let Err(error) = pause_and_ask(executor, failover).await {
        if let Some(master) = &failover.master {
            // The pause ends by itself too.
            let _ = executor.call(master, &["CLIENT", "UNPAUSE"]).await;
        }
        return Err(error);
    }
    executor.wait_until_master(target).await?;
    if let Some(master) = &failover.master {
        // The paused writes now get READONLY, and the proxies send them to the new master.
        executor.repoint(master, target).await?;
        let _ = executor.call(master, &["CONFIG", "REWRITE"]).await;
    }
    for sentinel in &failover.sentinels {
        let has_switched = async || {
            let command = ["SENTINEL", "MASTER", &failover.name];
            let master = executor.call(sentinel, &command).await?;
            Ok(address_of(master.view()).as_ref() == Some(target.address()))
        };
        ensure!(
            poll(GRACE, has_switched).await?,
            "{target} is the master, but {sentinel} has not finished the failover"
        );
    }
    Ok(())
}

async fn pause_and_ask(executor: &Executor<'_>, failover: &SentinelFailover) -> Result<()> {
    let SentinelFailover {
        target, timeout, ..
    } = failover;
    if let Some(master) = &failover.master {
        let catch_up = async || {
            let end = executor.replication(master).await?.position.offset;
            let reached = async || Ok(executor.replication(target).await?.position.offset >= end);
            let caught_up = poll(*timeout, reached).await?;
            ensure!(caught_up, "{target} is more than {timeout:?} behind");
            Ok(())
        };
        catch_up().await?;
        let millis = (*timeout + PROMOTION).as_millis().to_string();
        let pause = ["CLIENT", "PAUSE", &millis, "WRITE"];
        executor.call(master, &pause).await?;
        catch_up().await?;
    }
    let command = ["SENTINEL", "FAILOVER", &failover.name];
    match executor
        .open(&failover.sentinels[0])
        .await?
        .call(&command)
        .await
    {
        // An interrupted run has asked already.
        Err(error) if error.code() != Some(b"INPROG") => Err(error).context("SENTINEL FAILOVER"),
        _ => Ok(()),
    }
}

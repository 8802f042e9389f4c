//! Swapping a master and its replica with Redis's `FAILOVER`, which pauses writes, waits for the
//! replica, and finishes or gives up by itself even if this process dies.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use super::execute::{Executor, poll, replication};
use super::survey::Server;
use crate::config::Address;
use crate::resp::Requests;
use crate::topology::Node;

/// For the swap itself, after the replica has caught up.
const SWAP: Duration = Duration::from_secs(5);

pub async fn run(
    executor: &mut Executor<'_>,
    master: &Arc<Node>,
    target: &Arc<Node>,
    address: Option<&Address>,
    timeout: Duration,
) -> Result<()> {
    let address = match address {
        Some(address) => address.clone(),
        None => find_announced(executor, master, target).await?,
    };
    let Address::Tcp { host, port } = &address else {
        bail!("{target} announces no host and port");
    };
    let mut on_master = executor.open(master).await?;
    let mut on_target = executor.open(target).await?;
    let (mut nudge, _unanswered) = executor.open(target).await?.split();

    let state = replication(&mut on_master).await?;
    if state.is_master() && !state.handing_over {
        let reached = async || {
            Ok(replication(&mut on_target).await?.position.offset >= state.position.offset)
        };
        ensure!(
            poll(timeout, reached).await?,
            "{target} is more than {timeout:?} behind; nothing was changed"
        );
        let (port, millis) = (port.to_string(), timeout.as_millis().max(1).to_string());
        let failover = ["FAILOVER", "TO", host, &port, "TIMEOUT", &millis];
        // After a full sync, a replica is ready before its master takes it for online.
        let begun = async || match on_master.call(&failover).await {
            Ok(_) => Ok(true),
            Err(error) if error.to_string().contains("replica is not online") => Ok(false),
            Err(error) => Err(error).with_context(|| format!("FAILOVER on {master}")),
        };
        ensure!(
            poll(timeout, begun).await?,
            "{master} does not have {target} online after {timeout:?}; nothing was changed"
        );
    }

    let over = async || {
        // Left alone, a replica tells its offset once a second, and writes stay paused until it
        // does. This has it tell at once. Redis sends no reply, and it is only a shortcut.
        let _ = (nudge.send(Requests::of(&["REPLCONF", "GETACK", "*"]).bytes())).await;
        Ok(!replication(&mut on_master).await?.handing_over)
    };
    let finished = poll(timeout + SWAP, over).await?;
    if replication(&mut on_target).await?.is_master() {
        executor.announced.insert(target.id, address);
        return Ok(());
    }
    if !finished {
        on_master.call(&["FAILOVER", "ABORT"]).await?;
        bail!("{master} cannot connect to {address}, and stays the master");
    }
    bail!("{target} did not catch up and take over within {timeout:?}; {master} stays the master")
}

/// For a target that has only just become a direct replica.
async fn find_announced(
    executor: &Executor<'_>,
    master: &Arc<Node>,
    target: &Arc<Node>,
) -> Result<Address> {
    let master = Server::ask(master, executor.settings).await?;
    let target = Server::ask(target, executor.settings).await?;
    master.announced(&target, &[]).with_context(|| {
        let (master, target) = (&master.node, &target.node);
        format!(
            "cannot tell which replica of {master} is {target}; set `replica-announce-ip` on it"
        )
    })
}

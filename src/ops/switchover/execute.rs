//! Carries out the steps of a plan.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};

use super::step::Step;
use super::{handover, hold, rescue, sentinel};
use crate::backend::Connection;
use crate::config::{Address, Settings};
use crate::replicate::clock::unix_ms;
use crate::resp::{OwnedReply, Requests};
use crate::topology::markers::{EPOCH_KEY, Epoch};
use crate::topology::report::{Info, Replication};
use crate::topology::{Node, patience};

/// How long a server may take to act on a command, such as to connect to its new master.
pub const GRACE: Duration = Duration::from_secs(20);

pub struct Executor<'a> {
    pub settings: &'a Settings,
    /// By node id, where a master said that its replica can be reached.
    pub announced: BTreeMap<u32, Address>,
}

impl<'a> Executor<'a> {
    pub fn new(settings: &'a Settings) -> Executor<'a> {
        Executor {
            settings,
            announced: BTreeMap::new(),
        }
    }

    /// Returns remarks for the operator.
    pub async fn run(&mut self, step: &Step) -> Result<Vec<String>> {
        match step {
            Step::HandOver {
                master,
                target,
                address,
                timeout,
            } => handover::run(self, master, target, address.as_ref(), *timeout).await?,
            Step::Abort { master } => drop(self.call(master, &["FAILOVER", "ABORT"]).await?),
            Step::Promote { target, above } => {
                // An interrupted rejoin leaves an old master paused.
                let mut promotion = Requests::of(&["CLIENT", "UNPAUSE"]);
                promotion.push_args(&["REPLICAOF", "NO", "ONE"]);
                let epoch = next_epoch(*above, &target.dc);
                return self.write_epoch(target, promotion, &epoch).await;
            }
            Step::RecordEpoch { nodes, dc, above } => {
                let epoch = next_epoch(*above, dc);
                let (first, others) = nodes.split_first().context("no node to record it on")?;
                let mut remarks = self.write_epoch(first, Requests::new(), &epoch).await?;
                let command = ["SET", EPOCH_KEY, &epoch];
                remarks.extend(
                    self.try_on(others, &command, "the proxies will copy it")
                        .await,
                );
                return Ok(remarks);
            }
            Step::Follow { node, master } => self.follow(node, master).await?,
            Step::Persist { nodes } => {
                let advice = "set `replicaof` to match wherever its configuration is kept";
                return Ok(self.try_on(nodes, &["CONFIG", "REWRITE"], advice).await);
            }
            Step::ClusterFailover { target, takeover } => {
                let command = ["CLUSTER", "FAILOVER", "TAKEOVER"];
                let words = if *takeover { 3 } else { 2 };
                self.call(target, &command[..words]).await?;
                self.wait_until_master(target).await?;
            }
            Step::Sentinel(failover) => sentinel::run(self, failover).await?,
            Step::Hold {
                keepers,
                to,
                proxies,
                rounds,
                timeout,
            } => hold::hold(self, keepers, to, proxies, *rounds, *timeout).await?,
            Step::Release { keepers } => return Ok(hold::release(self, keepers).await),
            Step::Rescue { node, primary, dir } => {
                let saved = rescue::run(self, node, primary, dir).await;
                if saved.is_err() {
                    // No resync follows that would end the pause.
                    let _ = self.call(node, &["CLIENT", "UNPAUSE"]).await;
                }
                return Ok(vec![saved?]);
            }
        }
        Ok(Vec::new())
    }

    /// Sends `lead` and the epoch together. A new master may lack the replicas or the memory to
    /// take a write; that limit is then lifted and put back in one packet, around this one.
    async fn write_epoch(
        &self,
        node: &Node,
        mut lead: Requests,
        epoch: &str,
    ) -> Result<Vec<String>> {
        let set = ["SET", EPOCH_KEY, epoch];
        lead.push_args(&set);
        let mut connection = self.open(node).await?;
        let Err(refusal) = connection.pipeline_checked(&lead).await else {
            return Ok(Vec::new());
        };
        if !matches!(refusal.code(), Some(b"NOREPLICAS" | b"OOM")) {
            return Err(refusal).with_context(|| node.to_string());
        }
        let get = ["CONFIG", "GET", "min-replicas-to-write", "maxmemory"];
        let limits = connection.call(&get).await?;
        let (mut requests, mut restore) = (Requests::new(), Requests::new());
        for (name, value) in limits.view().pairs() {
            let (name, value) = name.text().zip(value.text()).context("CONFIG GET")?;
            requests.push_args(&["CONFIG", "SET", name, "0"]);
            restore.push_args(&["CONFIG", "SET", name, value]);
        }
        requests.push_args(&set);
        requests.extend_from(&restore, 0..restore.len());
        connection.pipeline_checked(&requests).await?;
        Ok(vec![format!(
            "for now, {node} refuses clients' writes: {refusal}"
        )])
    }

    pub async fn open(&self, node: &Node) -> Result<Connection> {
        let connection = node.connect(patience(self.settings)).await;
        let mut connection = connection.with_context(|| format!("cannot reach {node}"))?;
        connection.set_silence(self.settings.timeouts.request);
        Ok(connection)
    }

    /// On a connection of its own, since Sentinel closes those of a node that it reconfigures.
    pub async fn call(&self, node: &Node, args: &[&str]) -> Result<OwnedReply> {
        let reply = self.open(node).await?.call(args).await;
        reply.with_context(|| format!("{} on {node}", args[..args.len().min(2)].join(" ")))
    }

    /// Runs a command that may fail, and returns a remark for each node where it did.
    pub async fn try_on(&self, nodes: &[Arc<Node>], args: &[&str], advice: &str) -> Vec<String> {
        let mut remarks = Vec::new();
        for node in nodes {
            if let Err(error) = self.call(node, args).await {
                remarks.push(format!("{error:#}; {advice}"));
            }
        }
        remarks
    }

    pub async fn replication(&self, node: &Node) -> Result<Replication> {
        replication(&mut self.open(node).await?).await
    }

    pub async fn wait_until_master(&self, node: &Node) -> Result<()> {
        let is_master = async || Ok(self.replication(node).await.is_ok_and(|r| r.is_master()));
        let promoted = poll(GRACE, is_master).await?;
        promoted
            .then_some(())
            .with_context(|| format!("{node} was not promoted; see its log"))
    }

    /// Sends `REPLICAOF`, and ends a pause that was to keep writes from an old master.
    pub async fn repoint(&self, node: &Node, master: &Node) -> Result<()> {
        let address = self.announced.get(&master.id).unwrap_or(master.address());
        let Address::Tcp { host, port } = address else {
            bail!("a replica cannot follow {master}; list it by host and port");
        };
        let command = ["REPLICAOF", host, &port.to_string()];
        self.call(node, &command).await?;
        self.call(node, &["CLIENT", "UNPAUSE"]).await?;
        Ok(())
    }

    async fn follow(&self, node: &Node, master: &Node) -> Result<()> {
        self.repoint(node, master).await?;
        // A full sync takes as long as it takes, so only time without one counts.
        let mut deadline = Instant::now() + GRACE;
        let mut pause = Duration::from_millis(5);
        while Instant::now() < deadline {
            if let Ok(reply) = self.call(node, &["INFO", "replication"]).await {
                let info = Info(reply.view().text().unwrap_or_default());
                if info.get("master_link_status") == Some("up") {
                    return Ok(());
                }
                if info.number("master_sync_in_progress") == Some(1) {
                    deadline = Instant::now() + GRACE;
                }
            }
            tokio::time::sleep(pause).await;
            pause = (pause * 2).min(Duration::from_millis(200));
        }
        bail!("{node} cannot connect to {master}; see its log, and check `masterauth`")
    }
}

pub async fn replication(connection: &mut Connection) -> Result<Replication> {
    let reply = connection.call(&["INFO", "replication"]).await?;
    let info = Info(reply.view().text().unwrap_or_default());
    Replication::parse(info).context("its INFO tells no role")
}

/// Returns whether `condition` came to hold within `limit`. It is asked often at first, because
/// clients may be waiting.
pub async fn poll(
    limit: Duration,
    mut condition: impl AsyncFnMut() -> Result<bool>,
) -> Result<bool> {
    let start = Instant::now();
    while !condition().await? {
        if start.elapsed() >= limit {
            return Ok(false);
        }
        tokio::time::sleep(Duration::from_millis(3) + start.elapsed() / 20).await;
    }
    Ok(true)
}

fn next_epoch(above: u64, dc: &str) -> String {
    let epoch = Epoch {
        number: unix_ms().max(above.saturating_add(1)),
        dc: dc.into(),
    };
    epoch.to_string()
}

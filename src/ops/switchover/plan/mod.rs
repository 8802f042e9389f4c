//! From a survey to the steps of a switchover. Whatever forbids one is found here, before anything
//! changes.

mod listed;
mod standby;

use std::cmp::Reverse;
use std::time::Duration;

use anyhow::{Context, Result, bail};

use super::step::{Plan, SentinelFailover, Step};
use super::survey::{Server, Survey};
use crate::config::{Discovery, Mode, Settings};

const USE_FORCE: &str = "if it is gone for good, use --force";

struct Planner<'a> {
    settings: &'a Settings,
    survey: &'a Survey,
    to: &'a str,
    force: bool,
    timeout: Duration,
    plan: Plan,
}

pub fn switch(
    settings: &Settings,
    survey: &Survey,
    to: &str,
    force: bool,
    timeout: Duration,
) -> Result<Plan> {
    let mut planner = Planner {
        settings,
        survey,
        to,
        force,
        timeout,
        plan: Plan::default(),
    };
    match (settings.mode, discovery(settings)) {
        (Mode::DualWrite, _) => planner.standby(),
        (Mode::Split, Discovery::Nodes(_)) => planner.listed(),
        (Mode::Split, Discovery::Sentinel(_)) => planner.sentinel(),
        (Mode::Split, Discovery::Cluster(_)) => planner.cluster(),
    }?;
    Ok(planner.plan)
}

/// How a `split` deployment is found: by listing only if every DC is listed.
pub fn discovery(settings: &Settings) -> &Discovery {
    let mut all = settings.datacenters.values().map(|dc| &dc.discovery);
    all.find(|discovery| !matches!(discovery, Discovery::Nodes(_)))
        .unwrap_or(&settings.local().discovery)
}

impl<'a> Planner<'a> {
    fn epoch_number(&self) -> u64 {
        self.survey.epoch().map_or(0, |epoch| epoch.number)
    }

    fn check_pins(&self) -> Result<()> {
        let to = self.to;
        let advice =
            format!("it would refuse writes in DC {to}; remove the key, or set it to {to}");
        if let Some(pin) = self.settings.primary_dc.as_ref().filter(|pin| *pin != to) {
            bail!("this file pins `primary_dc: {pin}`, so {advice}");
        }
        for proxy in self.survey.proxies() {
            if let Some(pin) = proxy.primary_dc.as_ref().filter(|pin| *pin != to) {
                let dc = &proxy.dc;
                bail!("a proxy in DC {dc} pins `primary_dc: {pin}`, so {advice}");
            }
        }
        Ok(())
    }

    /// The best of `candidates` in the target DC, and whether `master` can hand over to it. If it
    /// cannot, that is an error, or with `force` a loss.
    fn successor(
        &mut self,
        candidates: &[&'a Server],
        master: Option<&Server>,
    ) -> Result<(&'a Server, bool)> {
        let to = self.to;
        let in_sync = |server: &Server| {
            master.is_some_and(|m| server.replication.follows(&m.replication.position))
        };
        let target = (candidates.iter().copied())
            .filter(|server| server.node.dc == to)
            .max_by_key(|server| {
                // Offsets of servers in sync differ only by when they were asked.
                let offset = (!in_sync(server)).then_some(server.replication.position.offset);
                let is_master = server.replication.is_master();
                (
                    in_sync(server),
                    &server.epoch,
                    is_master,
                    offset,
                    Reverse(server.node.address()),
                )
            })
            .with_context(|| format!("DC {to} has no reachable node that could take over"))?;
        if in_sync(target) {
            return Ok((target, true));
        }
        let (node, offset) = (&target.node, target.replication.position.offset);
        match master {
            _ if self.force => {}
            Some(master) => bail!(
                "{node} is not in sync with {}; wait for it, or run `twinspan rejoin {to}`",
                master.node
            ),
            None => bail!("no single, current master is reachable; {USE_FORCE}"),
        }
        let mut loss = match offset {
            0 => format!("{node} has replicated nothing, so all of the old master's data is lost."),
            _ => format!("Writes that had not reached {node} (at offset {offset}) are lost."),
        };
        for other in candidates {
            let position = &other.replication.position;
            if position.id == target.replication.position.id && position.offset > offset {
                loss += &format!(
                    " {} is {} bytes ahead.",
                    other.node,
                    position.offset - offset
                );
            }
        }
        let losses = self.plan.loss.take().into_iter().chain([loss]);
        self.plan.loss = Some(losses.collect::<Vec<_>>().join("\n"));
        Ok((target, false))
    }

    fn cluster(&mut self) -> Result<()> {
        self.check_pins()?;
        let survey = self.survey;
        for shard in &survey.routes.write.shards {
            if let (Err(unavailable), []) = (&shard.primary, &shard.nodes[..]) {
                bail!("{unavailable}");
            }
            let servers: Vec<&Server> = shard
                .nodes
                .iter()
                .filter_map(|n| survey.server(n))
                .collect();
            let master = servers.iter().copied().find(|s| s.replication.is_master());
            if master.is_none_or(|master| master.node.dc != self.to) {
                let (target, in_sync) = self.successor(&servers, master)?;
                self.plan.steps.push(Step::ClusterFailover {
                    target: target.node.clone(),
                    takeover: !in_sync,
                });
            }
        }
        Ok(())
    }

    fn sentinel(&mut self) -> Result<()> {
        self.check_pins()?;
        let survey = self.survey;
        let mut sentinels = survey.sentinels.clone();
        sentinels.sort_by_key(|(node, _)| node.dc != self.to);
        let (_, name) = sentinels.first().context("no sentinel answers")?;
        let servers: Vec<&Server> = survey.servers.iter().collect();
        let master = match &survey.routes.write.shards[0].primary {
            Ok(primary) => survey.server(primary),
            Err(_) => survey.master(None),
        };
        if let Some(master) = master.filter(|master| master.node.dc == self.to) {
            // An interrupted run leaves the old master paused. Sentinel would demote it, but late.
            for old in servers.iter().filter(|server| server.node != master.node) {
                if old.replication.is_master() {
                    self.plan.steps.push(Step::Follow {
                        node: old.node.clone(),
                        master: master.node.clone(),
                    });
                }
            }
            return Ok(());
        }
        let (target, in_sync) = self.successor(&servers, master)?;
        let is_other = |s: &&Server| s.node != target.node && !s.replication.is_master();
        self.plan.steps.push(Step::Sentinel(SentinelFailover {
            name: name.clone(),
            sentinels: sentinels.iter().map(|(node, _)| node.clone()).collect(),
            master: master.filter(|_| in_sync).map(|m| m.node.clone()),
            target: target.node.clone(),
            others: (servers.into_iter().filter(is_other).map(|s| s.node.clone())).collect(),
            timeout: self.timeout,
        }));
        Ok(())
    }
}

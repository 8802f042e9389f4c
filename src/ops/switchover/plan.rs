//! From a survey to the steps of a switchover. Whatever forbids one is found here, before anything
//! changes.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use super::step::{Plan, SentinelFailover, Step};
use super::survey::{Server, Survey};
use crate::config::{CaptureMode, Discovery, Mode, Settings};
use crate::topology::Node;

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
            .max_by_key(|s| (in_sync(s), &s.epoch, s.replication.position.offset))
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

    fn listed(&mut self) -> Result<()> {
        self.check_pins()?;
        let (survey, to, above) = (self.survey, self.to, self.epoch_number());
        let servers: Vec<&Server> = survey.servers.iter().collect();
        let record = |node: &Arc<Node>| Step::RecordEpoch {
            nodes: vec![node.clone()],
            dc: to.into(),
            above,
        };
        // In the midst of a FAILOVER the master may already call itself a replica.
        let handing_over = servers.iter().find(|s| s.replication.handing_over);
        let master = handing_over.copied().or(survey.master(None));
        let is_recorded = survey.epoch().map(|epoch| epoch.dc == to);

        let (primary, source) = match master {
            Some(master) if master.node.dc == to && handing_over.is_none() => {
                let leads_others = (servers.iter()).any(|s| {
                    s.node.dc != to && s.replication.follows(&master.replication.position)
                });
                let was_promoted = master.replication.previous.offset > 0;
                if is_recorded == Some(false) && !leads_others && !survey.unreachable.is_empty() {
                    let (node, other) = (&master.node, &survey.unreachable[0]);
                    ensure!(self.force, "{other} may be the master; {USE_FORCE}");
                    self.plan.loss = Some(format!("Writes that had not reached {node} are lost."));
                }
                if !is_recorded.unwrap_or(!(self.force || (was_promoted && leads_others))) {
                    self.plan.steps.push(record(&master.node));
                }
                (master, master)
            }
            _ => match (self.successor(&servers, master)?, master) {
                ((target, true), Some(master)) => {
                    self.hand_over(master, target)?;
                    self.plan.steps.push(record(&target.node));
                    (target, master)
                }
                ((target, _), _) => {
                    let node = target.node.clone();
                    self.plan.steps.push(Step::Promote {
                        target: node,
                        above,
                    });
                    (target, target)
                }
            },
        };
        self.repoint(primary, source);
        Ok(())
    }

    fn hand_over(&mut self, master: &Server, target: &Server) -> Result<()> {
        ensure!(
            (master.has_master_password, target.has_master_password) != (Some(false), Some(true)),
            "{} has no `masterauth`, so it could not follow {}; set it first",
            master.node,
            target.node
        );
        let address = master.announced(target, &self.survey.servers);
        if address.is_none() {
            self.plan.steps.push(Step::Follow {
                node: target.node.clone(),
                master: master.node.clone(),
            });
        }
        self.plan.steps.push(Step::HandOver {
            master: master.node.clone(),
            target: target.node.clone(),
            address,
            timeout: self.timeout,
        });
        Ok(())
    }

    /// Repoints the replicas that can go on from where they are. `source` has the data that
    /// `primary` will have.
    fn repoint(&mut self, primary: &Server, source: &Server) {
        let survey = self.survey;
        let is_planned =
            |server: &Server| server.node == primary.node || server.node == source.node;
        let mut moved = vec![primary.node.clone()];
        moved.extend((source.node != primary.node).then(|| source.node.clone()));
        for server in survey.servers.iter().filter(|server| !is_planned(server)) {
            let (node, replication) = (&server.node, &server.replication);
            let is_ahead = self.plan.loss.is_some()
                && replication.position.offset > source.replication.position.offset;
            if replication.is_master()
                || is_ahead
                || !source.replication.includes(&replication.position)
            {
                let dc = &node.dc;
                (self.plan.notes).push(format!("{node} has other data: `twinspan rejoin {dc}`"));
                continue;
            }
            moved.push(node.clone());
            if primary.announced(server, &survey.servers).is_none() {
                self.plan.steps.push(Step::Follow {
                    node: node.clone(),
                    master: primary.node.clone(),
                });
            }
        }
        for node in &survey.unreachable {
            let note = format!(
                "{node} is down; when it is back: `twinspan rejoin {}`",
                node.dc
            );
            self.plan.notes.push(note);
        }
        if !self.plan.steps.is_empty() || survey.epoch().is_some() {
            self.plan.steps.push(Step::Persist { nodes: moved });
        }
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
        if master.is_some_and(|master| master.node.dc == self.to) {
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

    fn standby(&mut self) -> Result<()> {
        let (survey, to) = (self.survey, self.to);
        let configured = (self.settings.primary_dc.as_ref())
            .context("without `primary_dc` every DC takes writes, so there is nothing to move")?;
        if let Some(proxy) = survey.proxies().find(|proxy| proxy.primary_dc.is_none()) {
            let dc = &proxy.dc;
            bail!("a proxy in DC {dc} has no `primary_dc`, and would go on writing there");
        }
        survey.routes.deployments[to].primaries()?;
        let mut keepers = vec![survey.routes.keeper(to)?];
        let others = self.settings.datacenters.keys().filter(|dc| *dc != to);
        keepers.extend(others.filter_map(|dc| survey.routes.keeper(dc).ok()));

        let from = survey.epoch().map_or(configured, |epoch| &epoch.dc);
        let agreed = survey.epoch().is_some()
            || survey
                .proxies()
                .all(|p| p.primary_dc.as_ref() == Some(from));
        if from == to && agreed {
            let is_behind = |node: &Arc<Node>| {
                (survey.server(node)).is_some_and(|s| s.epoch.as_ref() != survey.epoch())
            };
            if !keepers.iter().any(is_behind) {
                return Ok(());
            }
        } else if self.force {
            self.plan.loss = Some(format!(
                "Writes that DC {from}'s proxies had not delivered are missing in DC {to} until \
                 those proxies return, and are lost if their journals are."
            ));
        } else {
            if let Some(Err(trouble)) = survey.routes.deployments.get(from).map(|d| d.primaries()) {
                bail!("{trouble}; {USE_FORCE}");
            }
            // The proxy that captures the stream may finish before another has stopped writing.
            let shared = self.settings.dual_write.capture == CaptureMode::Replication;
            self.plan.steps.push(Step::Hold {
                keepers: keepers.clone(),
                to: to.into(),
                rounds: if shared { 2 } else { 1 },
                timeout: self.timeout,
            });
        }
        self.plan.steps.push(Step::RecordEpoch {
            nodes: keepers.clone(),
            dc: to.into(),
            above: self.epoch_number(),
        });
        self.plan.steps.push(Step::Release { keepers });
        Ok(())
    }
}

//! A switchover in `split` over listed nodes.

use std::sync::Arc;

use anyhow::{Result, ensure};

use super::{Planner, Server, Step, USE_FORCE};
use crate::topology::Node;

impl<'a> Planner<'a> {
    pub(super) fn listed(&mut self) -> Result<()> {
        self.check_pins()?;
        let servers: Vec<&Server> = self.survey.servers.iter().collect();
        // In the midst of a FAILOVER the master may already call itself a replica.
        let handing_over = servers.iter().find(|s| s.replication.handing_over);
        let master = handing_over.copied().or(self.survey.master(None));
        if let Some(master) = master.filter(|master| master.node.dc == self.to) {
            self.keep(master)?;
            self.repoint(master, master);
            return Ok(());
        }
        match (self.successor(&servers, master)?, master) {
            ((target, true), Some(master)) => {
                self.doubt(master, self.lost_dc())?;
                self.hand_over(master, target)?;
                self.record_epoch(target);
                self.repoint(target, master);
            }
            ((target, _), _) => {
                self.promote(target);
                self.repoint(target, target);
            }
        }
        Ok(())
    }

    /// The master is where it should be, perhaps through a run that was interrupted.
    fn keep(&mut self, master: &Server) -> Result<()> {
        let (survey, node) = (self.survey, &master.node);
        if master.replication.handing_over {
            let master = node.clone();
            self.plan.steps.push(Step::Abort { master });
        }
        let leads_other_dcs = survey.servers.iter().any(|server| {
            server.node.dc != self.to && server.replication.follows(&master.replication.position)
        });
        let is_recorded = match survey.epoch() {
            Some(epoch) => epoch.dc == self.to,
            None => master.replication.previous.offset == 0 || !leads_other_dcs,
        };
        // An unreachable DC may have a later epoch, which `force` is to outrank.
        if is_recorded && !self.force {
            return Ok(());
        }
        // Alone, it may just as well be an old master that has come back.
        let unheard = survey.unreachable.first().filter(|_| !leads_other_dcs);
        self.doubt(master, unheard.or(self.lost_dc()))?;
        match self.force {
            true => self.promote(master),
            false => self.record_epoch(master),
        }
        Ok(())
    }

    /// A node of a DC in which none answers. A forced switchover may have gone there.
    fn lost_dc(&self) -> Option<&'a Arc<Node>> {
        let answers = |dc: &str| self.survey.servers.iter().any(|s| s.node.dc == dc);
        self.survey
            .unreachable
            .iter()
            .find(|node| !answers(&node.dc))
    }

    /// A new epoch would outrank `rival`, which may be the true master. That takes consent.
    fn doubt(&mut self, master: &Server, rival: Option<&Arc<Node>>) -> Result<()> {
        if let Some(rival) = rival {
            ensure!(
                self.force,
                "{rival} is down, and may be the master; {USE_FORCE}"
            );
            self.plan.loss = Some(format!(
                "If {rival} is the master, writes that had not reached {} are lost.",
                master.node
            ));
        }
        Ok(())
    }

    fn promote(&mut self, target: &Server) {
        self.plan.steps.push(Step::Promote {
            target: target.node.clone(),
            above: self.epoch_number(),
        });
    }

    fn record_epoch(&mut self, primary: &Server) {
        self.plan.steps.push(Step::RecordEpoch {
            nodes: vec![primary.node.clone()],
            dc: self.to.into(),
            above: self.epoch_number(),
        });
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
            let is_ahead = !source.replication.is_master()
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
}

//! A switchover in `dual-write` with `primary_dc`.

use std::sync::Arc;

use anyhow::{Context, Result, bail};

use super::{Planner, Step, USE_FORCE};
use crate::config::CaptureMode;
use crate::topology::Node;

impl Planner<'_> {
    pub(super) fn standby(&mut self) -> Result<()> {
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
                proxies: survey.proxies().cloned().collect(),
                rounds: if shared { 2 } else { 1 },
                timeout: self.timeout,
            });
        }
        self.plan.source_dc = (from != to).then(|| from.clone());
        self.plan.steps.push(Step::RecordEpoch {
            nodes: keepers.clone(),
            dc: to.into(),
            above: self.epoch_number(),
        });
        self.plan.steps.push(Step::Release { keepers });
        Ok(())
    }
}

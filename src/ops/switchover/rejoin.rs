//! From a survey to the steps that bring a DC's nodes back under the primary.

use std::path::Path;

use anyhow::{Context, Result, bail};

use super::plan::discovery;
use super::step::{Plan, Step};
use super::survey::{Server, Survey};
use crate::config::{Discovery, Mode, Settings};

pub fn plan(settings: &Settings, survey: &Survey, dc: &str, save_dir: &Path) -> Result<Plan> {
    let note = match (settings.mode, discovery(settings)) {
        (Mode::Split, Discovery::Nodes(_)) => return listed(settings, survey, dc, save_dir),
        (Mode::Split, _) => "Sentinel and Cluster take a returning node back in by themselves",
        (Mode::DualWrite, _) => {
            "in dual-write the journals bring a DC up to date; check it with `twinspan verify`"
        }
    };
    Ok(Plan {
        notes: vec![note.into()],
        ..Plan::default()
    })
}

fn listed(settings: &Settings, survey: &Survey, dc: &str, save_dir: &Path) -> Result<Plan> {
    let primary = survey.master(settings.primary_dc.as_deref()).context(
        "no single, current master is reachable; choose one with `twinspan switchover --force`",
    )?;
    let in_dc = || survey.servers.iter().filter(|server| server.node.dc == dc);
    if in_dc().next().is_none() {
        bail!("no node in DC {dc} answers");
    }
    let mut strays: Vec<&Server> = in_dc().collect();
    strays.retain(|server| {
        server.node != primary.node && !server.replication.follows(&primary.replication.position)
    });
    // A master goes last: when it resyncs, its replicas would all have to at once.
    strays.sort_by_key(|server| server.replication.is_master());

    let mut plan = Plan::default();
    for stray in &strays {
        let replication = &stray.replication;
        let is_copy = |other: &&Server| {
            other.replication.is_master() && replication.follows(&other.replication.position)
        };
        let is_covered = primary.replication.includes(&replication.position);
        if replication.is_master() || !(is_covered || strays.iter().any(is_copy)) {
            plan.steps.push(Step::Rescue {
                node: stray.node.clone(),
                primary: primary.node.clone(),
                dir: save_dir.into(),
            });
        }
    }
    plan.steps.extend(strays.iter().map(|stray| Step::Follow {
        node: stray.node.clone(),
        master: primary.node.clone(),
    }));
    plan.steps.push(Step::Persist {
        nodes: in_dc().map(|server| server.node.clone()).collect(),
    });
    let down = survey.unreachable.iter().filter(|node| node.dc == dc);
    plan.notes = down
        .map(|node| format!("{node} is down; run this again when it is back"))
        .collect();
    Ok(plan)
}

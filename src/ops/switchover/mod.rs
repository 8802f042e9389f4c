//! Moving the primary to another DC, and taking the old one back in.
//!
//! Both work alike: take the `lock`, `survey` the servers, make a [`Plan`] of steps from what they
//! say, and `execute` it. No progress is stored. A run that was interrupted leaves a state from
//! which the next survey plans what remains.

mod clients;
mod execute;
mod handover;
mod hold;
mod lock;
mod plan;
mod rejoin;
mod rescue;
mod sentinel;
mod step;
mod survey;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};

use crate::config::Settings;
use crate::replicate::reconcile::standby;
use crate::topology::Topology;
use execute::Executor;
use lock::Lock;
pub use step::Plan;
use survey::Survey;

#[derive(Clone, Debug)]
pub enum Goal {
    Switch {
        to: String,
        /// Go ahead although the primary cannot hand over.
        force: bool,
        /// The longest that writes are held while the new primary catches up.
        timeout: Duration,
    },
    Rejoin {
        dc: String,
        /// Where to save what only the old master had.
        save_dir: PathBuf,
    },
}

pub struct Operation {
    settings: Arc<Settings>,
    topology: Arc<Topology>,
    goal: Goal,
    lock: Option<Lock>,
}

impl Operation {
    pub async fn new(settings: Arc<Settings>, goal: Goal) -> Result<Operation> {
        let (Goal::Switch { to: dc, .. } | Goal::Rejoin { dc, .. }) = &goal;
        let known: Vec<&str> = settings.datacenters.keys().map(String::as_str).collect();
        ensure!(
            known.contains(&dc.as_str()),
            "there is no DC {dc}; the file has {}",
            known.join(", ")
        );
        Ok(Operation {
            topology: Topology::settled(settings.clone()).await,
            settings,
            goal,
            lock: None,
        })
    }

    /// Keeps other switchovers and rejoins out until this one is dropped or its process ends.
    pub async fn lock(&mut self) -> Result<()> {
        self.lock = Some(Lock::take(&self.settings, &self.topology).await?);
        Ok(())
    }

    /// Changes no role and no data.
    pub async fn plan(&self) -> Result<Plan> {
        let survey = Survey::take(&self.settings, &self.topology).await;
        match &self.goal {
            Goal::Switch { to, force, timeout } => {
                let mut plan = plan::switch(&self.settings, &survey, to, *force, *timeout)?;
                self.check_standby(&mut plan, to, *timeout).await?;
                Ok(plan)
            }
            Goal::Rejoin { dc, save_dir } => rejoin::plan(&self.settings, &survey, dc, save_dir),
        }
    }

    /// Asks the reconciler what the servers cannot tell: whether `to` was ever synced, and whether
    /// a proxy that is not running has a backlog for it.
    async fn check_standby(&self, plan: &mut Plan, to: &str, timeout: Duration) -> Result<()> {
        let Some(from) = &plan.source_dc else {
            return Ok(());
        };
        let (topology, settings, dcs) = (&self.topology, &self.settings, [from.as_str(), to]);
        if let Some(loss) = &mut plan.loss {
            let missing = standby::missing_data(topology, settings, dcs, Duration::ZERO).await?;
            loss.extend(missing.map(|missing| format!("\n{missing}.")));
            return Ok(());
        }
        (standby::await_deliveries(topology, settings, dcs, timeout).await).with_context(|| {
            format!("a proxy did not deliver its backlog to DC {to} (--force goes without it)")
        })?;
        let missing = standby::missing_data(topology, settings, dcs, timeout).await?;
        missing.map_or(Ok(()), |missing| Err(anyhow!(missing)))
    }

    /// `tell` gets each step as it begins, and whatever else the operator should know.
    pub async fn execute(&self, plan: &Plan, mut tell: impl FnMut(&str)) -> Result<()> {
        ensure!(self.lock.is_some(), "the lock is not held");
        let mut executor = Executor::new(&self.settings);
        for (number, step) in (1..).zip(&plan.steps) {
            tell(&format!("{number}. {step}"));
            let remarks = executor.run(step).await.with_context(|| {
                format!("step {number} failed; it is safe to run the command again")
            })?;
            for remark in remarks {
                tell(&format!("   {remark}"));
            }
        }
        Ok(())
    }
}

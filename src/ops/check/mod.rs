//! `twinspan check --connect`: does the deployment fit the file?

mod judge;
mod permissions;
mod survey;

use std::sync::Arc;

use futures_util::future::join_all;
use serde::Serialize;

use crate::config::{Mode, Settings};
use crate::replicate::capture::{Advice, advise};
use crate::topology::Topology;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Severity {
    Ok,
    /// It works, with a risk.
    Warning,
    Error,
}

#[derive(Debug, Serialize)]
pub struct Finding {
    pub severity: Severity,
    /// A server, a DC or the deployment; empty for the file.
    pub subject: String,
    pub message: String,
}

impl Finding {
    pub fn new(
        severity: Severity,
        subject: impl Into<String>,
        message: impl Into<String>,
    ) -> Finding {
        Finding {
            severity,
            subject: subject.into(),
            message: message.into(),
        }
    }
}

/// Asks every server, listed or discovered. It changes nothing on any of them.
pub async fn deployment(settings: Arc<Settings>) -> Vec<Finding> {
    let topology = Topology::settled(settings.clone()).await;
    let mut status = topology.status();
    status.nodes.sort_by(|one, other| one.dc.cmp(&other.dc));
    let visits = status
        .nodes
        .iter()
        .map(|node| survey::visit(&settings, node));
    let servers = join_all(visits).await;
    let mut findings = judge::servers(&settings, &servers);
    // Once a server is at fault, what the topology makes of it would only repeat that.
    if findings
        .iter()
        .all(|finding| finding.severity != Severity::Error)
    {
        let severity = if status.writable {
            Severity::Warning
        } else {
            Severity::Error
        };
        let problems = status.problems.iter();
        findings.extend(problems.map(|problem| Finding::new(severity, "deployment", problem)));
        findings.extend(topology.placement().into_iter().map(|verdict| {
            let severity = if verdict.survives {
                Severity::Ok
            } else {
                Severity::Warning
            };
            Finding::new(
                severity,
                "placement",
                format!("losing DC {} {}", verdict.dc, verdict.detail),
            )
        }));
        findings.extend(capture_advice(&settings, &topology).await);
    }
    findings
}

/// Only the DC that takes this proxy's writes is asked: another DC's proxies may capture otherwise.
async fn capture_advice(settings: &Settings, topology: &Topology) -> Vec<Finding> {
    let masters = match settings.mode {
        Mode::DualWrite => topology.routes().write.primaries().unwrap_or_default(),
        Mode::Split => Vec::new(),
    };
    let advice = join_all(masters.iter().map(|master| advise(settings, master))).await;
    let findings = advice.into_iter().flatten().map(|advice| match advice {
        Advice::Error(message) => Finding::new(Severity::Error, "capture", message),
        Advice::Warning(message) => Finding::new(Severity::Warning, "capture", message),
    });
    findings.collect()
}

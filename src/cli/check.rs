//! `twinspan check`.

use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;

use crate::ops::check::{self, Finding, Severity};

#[derive(clap::Args)]
pub struct Args {
    /// Also ask every server: reachability, passwords, permissions, eviction, placement
    #[arg(long)]
    connect: bool,
    /// Print the findings as JSON
    #[arg(long)]
    json: bool,
}

pub async fn run(args: Args, config: &Path) -> anyhow::Result<ExitCode> {
    let findings = match super::load(config) {
        Err(error) => vec![Finding::new(Severity::Error, "", error.to_string())],
        Ok(settings) => {
            let dcs: Vec<&str> = settings.datacenters.keys().map(String::as_str).collect();
            let summary = format!(
                "{} is valid: {} in DC {}, of {}",
                config.display(),
                settings.mode,
                settings.local_dc,
                dcs.join(", ")
            );
            let mut findings = vec![Finding::new(Severity::Ok, "", summary)];
            if args.connect {
                findings.extend(check::deployment(settings).await);
            }
            findings
        }
    };
    let mut out = io::stdout().lock();
    if args.json {
        writeln!(out, "{}", serde_json::to_string_pretty(&findings)?)?;
    } else {
        for Finding {
            severity,
            subject,
            message,
        } in &findings
        {
            let severity = format!("{severity:?}").to_lowercase();
            let colon = if subject.is_empty() { "" } else { ": " };
            writeln!(out, "{severity:8}{subject}{colon}{message}")?;
        }
    }
    let failed = findings
        .iter()
        .any(|finding| finding.severity == Severity::Error);
    Ok(u8::from(failed).into())
}
